"""The native recursions give what the torch code gives."""

import pytest
import torch
from helpers import assert_near, needs_kernels, random_model, random_parts, seeded
from hypothesis import given, strategies

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.statespace.recursion import CovarianceMap, sweep
from pkf_torch.statespace.schedule import at, unroll

pytestmark = needs_kernels
counts = strategies.integers
KINDS = [pkf.KalmanFilter, pkf.PerceptualKalmanFilter, pkf.RecursivePerceptualFilter]


@given(counts(1, 16), counts(1, 40), strategies.booleans(), counts(0, 99))
def test_a_sweep_is_its_maps_in_turn(size, varying, informed, seed):
    parts = random_parts(size, size, seed=seed, batch=(varying,))
    maps = CovarianceMap(parts["transition"], parts["process_cov"][:1], parts["observation_cov"] if informed else None)
    expected = [parts["initial_cov"][0]]
    for step in range(60):
        expected.append(CovarianceMap(*(part if part is None else at(part, step) for part in maps)).act(expected[-1]))
    covs, converged = sweep(maps, expected[0], 60)
    assert converged or len(covs) == 60
    torch.testing.assert_close(unroll(covs, 60), torch.stack(expected[1:]), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [(), (3, 15)])
def test_a_stream_is_filtered_alike_in_any_pieces(kind, batch, monkeypatch):
    extras = {"control": torch.ones(3, 1), "transition_offset": torch.ones(3), "observation_offset": torch.ones(2)}
    model = pkf.LinearGaussianModel(**random_parts(3, 2), **extras).float()
    controls = torch.randn(1100, 1, generator=seeded(1))
    y = model.sample(1100, batch, controls=controls, generator=seeded())[1]
    y[..., 40:43, 0] = torch.nan

    def filtered(lengths):
        # An optimal plan for so long a horizon would take too long.
        filter = kind(model, horizon=None if kind is pkf.RecursivePerceptualFilter else 1100)
        state, generator, outputs = filter.initial_state(batch), seeded(), []
        for piece, pushes in zip(y.split(lengths, -2), controls.split(lengths), strict=True):
            output, state = filter.run(piece, state, controls=pushes, generator=generator)
            outputs.append(output)
        return torch.cat(outputs, -2)

    fused = filtered([3, 30, 1, 1066]), filtered([1100])
    monkeypatch.setenv("PKF_NATIVE", "0")
    expected = filtered([1100])
    assert_near(fused[0], expected, 1e-4)
    assert_near(fused[1], expected, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_planned_filter_leaves_its_products_to_the_kernel(kind):
    filter, y = kind(random_model().float()), torch.randn(4, 200, 2, generator=seeded()) / 2
    filter(y)
    with Operations() as operations:
        filter(y)
    assert operations.counts["addmm"] == 0


@pytest.mark.parametrize("count", [15, 16, 48, 50])
def test_draws_that_are_stacked_are_those_made_in_turn(count):
    generator = seeded()
    expected = torch.stack([torch.randn(count, generator=generator) for _ in range(5)])
    assert torch.equal(draw_normal((count,), expected, seeded(), times=5), expected)

"""The native recursions give what the torch code gives."""

import pytest
import torch
from helpers import assert_near, needs_kernels, random_model, random_parts, seeded
from hypothesis import given, strategies

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.statespace.recursion import CovarianceMap, recur, sweep
from pkf_torch.statespace.schedule import apply, at, unroll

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


def assert_same_gradients(found, expected, inputs):
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)
    weights = torch.randn(expected.shape[::-1], generator=seeded(), dtype=torch.float64).permute(2, 1, 0)
    with Operations() as operations:
        gradients = torch.autograd.grad(found, inputs, weights, retain_graph=True)
    assert not operations.counts["bmm"] + operations.counts["mm"]
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, inputs, weights), rtol=1e-7, atol=1e-8)


@given(counts(1, 16), counts(1, 16), counts(1, 12), counts(1, 5), strategies.booleans())
def test_vectors_and_their_gradients_are_those_of_steps(rows, columns, length, count, is_recursion):
    rows = columns if is_recursion else rows
    shapes = [(length, rows, columns), (columns, 9, count), (count, columns)]
    inputs = [(torch.randn(shape, generator=seeded()) / 2).double().requires_grad_() for shape in shapes]
    schedule, vectors, start = inputs[0], inputs[1].permute(2, 1, 0), inputs[2]
    if is_recursion:
        points = [start]
        for step in range(9):
            points.append(points[-1] @ at(schedule, step).T + vectors[:, step])
        assert_same_gradients(recur(schedule, vectors, start), torch.stack(points, 1), inputs)
    elif not vectors.is_contiguous():
        products = [vectors[:, step] @ at(schedule, step).T for step in range(9)]
        assert_same_gradients(apply(schedule, vectors), torch.stack(products, 1), inputs[:2])


@given(counts(1, 6), counts(1, 12), strategies.booleans(), counts(0, 99))
def test_a_sweeps_gradients_are_those_of_its_maps(size, varying, informed, seed):
    parts = random_parts(size, size, seed=seed, batch=(varying,))
    start, source, information = parts["initial_cov"][0], parts["process_cov"][:2], parts["observation_cov"]
    inputs = [part.requires_grad_() for part in (parts["transition"], start, source, information)][: 3 + informed]
    start, *covs = ((cov + cov.mT) / 2 for cov in inputs[1:])
    maps, expected = CovarianceMap(inputs[0], *covs), [start]
    for step in range(10):
        expected.append(CovarianceMap(*(part if part is None else at(part, step) for part in maps)).act(expected[-1]))
    assert_same_gradients(unroll(sweep(maps, start, 10)[0], 10), torch.stack(expected[1:]), inputs)


@pytest.mark.parametrize("way", ["second", "batched", "mapped", "forward"])
def test_derivatives_that_the_kernels_lack_come_from_torch(way, monkeypatch):
    model, y = random_model(2, 2), torch.randn(3, 120, 2, generator=seeded()).double()

    def likelihood(transition):
        return pkf.KalmanFilter(model.replace(transition=transition)).log_likelihood(y)

    def derivative():
        if way == "second":
            return torch.autograd.functional.hessian(lambda given: likelihood(given).sum(), model.transition)
        if way == "batched":
            return torch.autograd.functional.jacobian(likelihood, model.transition, vectorize=True)
        if way == "mapped":
            transition = model.transition.clone().requires_grad_()
            mapped = torch.func.vmap(pkf.KalmanFilter(model.replace(transition=transition)).log_likelihood)
            return torch.autograd.grad(mapped(y).sum(), transition)[0]
        with torch.autograd.forward_ad.dual_level():
            dual = torch.autograd.forward_ad.make_dual(model.transition, torch.ones_like(model.transition))
            return torch.autograd.forward_ad.unpack_dual(likelihood(dual)).tangent

    found = derivative()
    monkeypatch.setenv("PKF_NATIVE", "0")
    assert_near(found, derivative(), 1e-8)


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

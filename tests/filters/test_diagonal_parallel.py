"""The diagonal filters give in rounds what they give step by step."""

import pytest
import torch
from catalogue import DIAGONAL
from helpers import seeded

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.filters.diagonal import span

STEPS = 24
# Each is a, c, q, r and the first variance.
MODELS = {
    "plain": ([0.9, -0.5, 1.05], [1, 2, -0.5], [1, 0.3, 2], 0.5, 2),
    "complex": ([0.6 + 0.7j, -0.5j, 1], [1, 2 - 1j, 0.5j], [1, 0.3, 2], 0.5, 2),
    "batched": ([[0.9, 0.5, 0.1], [1, -1, 0.7]], 1, 0.3, 0.5, 2),
    "exact": ([0.9, 1, 0], 1, [1, 0, 0], 0, 1),
    "blind or still": ([0.9, 0.8, 0], [0, 1, 1], [1, 0, 1], [0, 1, 1], [1, 0, 1]),
    "stiff": ([1, 0.999, -1], 1, 1e-8, 1e-2, 1e4),
    "odd units": ([0.9, 0.5, 1], 1e6, 1e-18, 1e-6, 1e-16),
}


def both_ways(results, monkeypatch, numbers=6 * 11):
    """In spans of 11 steps, and then of one."""
    monkeypatch.setattr(span, "_ON_CPU", span._Limits(2, 2**10, numbers))
    in_rounds = results()
    monkeypatch.setattr(span, "_ON_CPU", span._Limits(2, 0, 0))
    return zip(in_rounds, results(), strict=True)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_rounds_agree_with_steps(name, gaps, monkeypatch):
    model = pkf.DiagonalGaussianModel(*MODELS[name], mean=0.5, observation_offset=-1).trainable()
    y = model.sample(STEPS, (2,), generator=seeded())[1].detach()
    noise, options, given = torch.randn_like(y), {}, {}
    if gaps:
        y[0, 5:9] = y[1, 20, 0] = torch.nan
        options = {"observed": [step % 7 != 0 for step in range(STEPS)]}
        given = {"observation_var": model.observation_var.detach() * torch.rand(STEPS, 1)}
    filters = [kind(model, **options) for kind in DIAGONAL.values()]

    def results():
        outputs = [filter(y, noise=noise, **given) for filter in filters]
        outputs += [filter.expected_mse(STEPS) for filter in filters]
        outputs += [filters[0].log_likelihood(y, **given), *pkf.DiagonalKalmanSmoother(model).posterior(y, **given)]
        _, state = filters[2].run(y[:, :3], filters[2].initial_state(), noise=noise[:, :3])
        state = filters[2].reset(state, [True, False])
        outputs.append(filters[2].run(y[:, 3:], state, noise=noise[:, 3:])[0])
        total = sum(output.abs().square().sum() for output in outputs)
        return *outputs, *torch.autograd.grad(total, list(model.parameters()))

    for found, expected in both_ways(results, monkeypatch):
        scale = expected.detach().abs().amax(tuple(range(expected.ndim - 1))) if expected.ndim > 1 else expected.abs()
        assert ((found - expected).abs() <= 1e-6 * scale + 1e-12).all()


def test_an_unstable_state_with_no_noise_does_not_overflow(monkeypatch):
    model = pkf.DiagonalGaussianModel(30.0, [1, 0], 0.0, 1.0, [1, 0])
    y = torch.randn(600, 2, generator=seeded()).double()
    for found, expected in both_ways(lambda: [pkf.DiagonalKalmanFilter(model)(y)], monkeypatch, 2**17):
        torch.testing.assert_close(found, expected)


def test_a_slow_filter_keeps_its_digits_in_single_precision():
    filter = pkf.DiagonalKalmanFilter(pkf.DiagonalGaussianModel(1.0, 1.0, 1e-6, 1.0, 1e8))
    y = 5000 + torch.randn(20_000, 1, generator=seeded())
    assert (filter(y) - filter(y.double())).abs().max() < 2e-3


@pytest.mark.parametrize("name", DIAGONAL)
def test_calls_grow_as_the_logarithm_of_the_steps(name):
    filter = DIAGONAL[name](pkf.DiagonalGaussianModel(*MODELS["plain"]))

    def calls(steps):
        y = torch.randn(2, steps, 3)
        with Operations() as operations:
            filter(y, noise=y)
            filter.log_likelihood(y)
            filter.expected_mse(steps)
            pkf.DiagonalKalmanSmoother(filter.model)(y)
        return operations.counts.total()

    assert calls(2048) < 3 * calls(32)

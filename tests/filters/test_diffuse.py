"""The diffuse start, against a very wide prior."""

import math

import pytest
import torch
from catalogue import DENSE
from helpers import assert_near, condition, random_parts, seeded

import pkf_torch as pkf
from pkf_torch import estimators

WIDE = 1e7


def models(parts):
    return [pkf.LinearGaussianModel(**parts | {"initial_cov": start}) for start in ("diffuse", WIDE)]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("states", "sensors", "noise_rank"), [(3, 1, None), (3, 2, None), (2, 5, None), (3, 2, 1)])
def test_it_is_the_limit_of_a_wide_prior(states, sensors, noise_rank, gaps):
    parts = random_parts(states, sensors, ranks=(None, noise_rank, None))
    diffuse, wide = models(parts)
    y = pkf.LinearGaussianModel(**parts).sample(12, (2,), generator=seeded())[1]
    if gaps:
        y[0, 0] = y[0, 2, 0] = y[1, 0, 1:] = torch.nan
    ours, theirs = (pkf.KalmanFilter(model).posterior(y) for model in (diffuse, wide))
    assert_near(ours.mean, theirs.mean, 1e-3)
    assert_near(ours.log_likelihood.sum(-1), theirs.log_likelihood.sum(-1) + states * math.log(WIDE) / 2, 1e-4)
    assert torch.equal(ours.cov.isinf().flatten(-2).any(-1), (theirs.cov > 1e4).flatten(-2).any(-1))
    smoothed = pkf.KalmanSmoother(diffuse).posterior(y)
    assert_near(smoothed.mean[0], condition(wide, y[0], 12)[0], 1e-3)
    assert_near(smoothed.cov, pkf.KalmanSmoother(wide).posterior(y).cov, 1e-3)
    assert_near(pkf.FixedLagSmoother(diffuse, lag=11)(y)[:, -1], smoothed.mean[:, 0], 1e-6)


@pytest.mark.parametrize("sensors", [1, 2, 4])
def test_its_likelihood_has_gradients(sensors):
    parts = random_parts(3, sensors)
    y = torch.randn(10, sensors).double()

    def likelihood(transition, observation, noise):
        return pkf.KalmanFilter(pkf.LinearGaussianModel(transition, observation, 1, noise, "diffuse")).log_likelihood(y)

    inputs = (parts["transition"], parts["observation"], torch.ones(sensors).double())
    assert torch.autograd.gradcheck(likelihood, [part.requires_grad_() for part in inputs], fast_mode=True)


def test_a_state_that_is_never_seen_keeps_an_infinite_variance():
    model = pkf.LinearGaussianModel(torch.eye(2), [[1.0, 0]], 1, 1, "diffuse")
    y = torch.randn(20, 1)
    kalman, smoother = pkf.KalmanFilter(model), pkf.KalmanSmoother(model)
    for cov in (kalman.posterior(y).cov, smoother.posterior(y).cov):
        assert (cov.isinf() == torch.tensor([[False, False], [False, True]])).all()
    assert kalman.expected_mse(3).isinf().all()
    assert kalman.forecast_observations(kalman.initial_state(), 1).cov.isinf().all()
    assert kalman.forecast_observations(kalman.run(y, kalman.initial_state())[1], 3).cov.isfinite().all()
    with pytest.raises(ValueError, match="no posterior"):
        smoother.sample(y)


def test_what_needs_a_distribution_refuses_it():
    model = models(random_parts())[0]
    perceptual = [make for name, make in DENSE.items() if name not in ("kalman", "fixed lag")]
    uses = [lambda make=make: make(model, 5) for make in perceptual]
    uses += [
        lambda: pkf.FullHistoryFilter(model, horizon=3),
        lambda: model.sample(3),
        lambda: estimators.ExtendedKalmanFilter(**random_parts() | {"initial_cov": "diffuse"}),
    ]
    for use in uses:
        with pytest.raises(ValueError, match="a diffuse start has none"):
            use()
    with pytest.raises(ValueError, match='or "diffuse"'):
        pkf.LinearGaussianModel([[1]], [[1]], 1, 1, "vague")

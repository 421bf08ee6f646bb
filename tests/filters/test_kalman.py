"""The Kalman filter and the smoothers, against conditioning one dense joint Gaussian."""

import pytest
import torch
from helpers import assert_near, condition, joint_gaussian, random_model, random_parts, seeded
from scipy.stats import multivariate_normal

import pkf_torch as pkf

STEPS = 7


def varying(sensors):
    parts = random_parts(3, sensors, batch=(STEPS,))
    parts |= {name: parts[name][0] for name in ("initial_cov", "initial_mean")}
    parts |= {
        "control": torch.randn(STEPS, 3, 2).double(),
        "transition_offset": torch.randn(STEPS, 3).double(),
        "observation_offset": torch.randn(STEPS, sensors).double(),
    }
    return pkf.LinearGaussianModel(**parts, time_varying=[name for name in parts if "initial" not in name])


MODELS = {
    "few sensors": lambda: random_model(3, 2),
    "many sensors": lambda: random_model(2, 6),
    "diagonal noise": lambda: pkf.LinearGaussianModel(**random_parts(2, 6) | {"observation_cov": [1, 2, 3, 4, 5, 6]}),
    "rank-one process": lambda: random_model(3, 2, ranks=(1, None, 0)),
    "singular noise": lambda: random_model(2, 5, ranks=(None, 3, None)),
    "varying": lambda: varying(2),
    "varying, many sensors": lambda: varying(5),
}


@pytest.fixture(params=[(name, gaps) for name in MODELS for gaps in (False, True)], ids=str)
def case(request):
    name, gaps = request.param
    model = MODELS[name]()
    controls = None if model.control is None else torch.randn(STEPS, 2).double()
    _, y = model.sample(STEPS, (2,), generator=seeded(), controls=controls)
    if gaps:
        y[0, 3, 0] = y[0, 5] = y[1, 0] = y[1, 2, 1:] = torch.nan
    return model, y, controls


def block(cov, step, size):
    return cov[step * size : (step + 1) * size, step * size : (step + 1) * size]


def test_filtering(case):
    model, y, controls = case
    kalman = pkf.KalmanFilter(model)
    posterior = kalman.posterior(y, controls=controls)
    assert_near(kalman(y, controls=controls), posterior.mean)
    assert torch.equal(posterior.innovation.isnan(), y.isnan())
    beliefs = (posterior.predicted_mean, posterior.predicted_cov), (posterior.mean, posterior.cov)
    for item in range(2):
        for step in range(STEPS):
            for after, (means, covs) in enumerate(beliefs):
                mean, cov = condition(model, y[item], step + after, controls)
                assert_near(means[item, step], mean[step], 1e-6)
                assert_near(covs.expand(2, -1, -1, -1)[item, step] + 1, block(cov, step, model.state_size) + 1, 1e-6)


def test_likelihood_counts_what_was_seen(case):
    model, y, controls = case
    mean, cov = joint_gaussian(model, STEPS, controls)
    for values, actual in zip(y.flatten(1), pkf.KalmanFilter(model).log_likelihood(y, controls=controls), strict=True):
        seen = (~values.isnan()).nonzero()[:, 0]
        index = seen + STEPS * model.state_size
        expected = multivariate_normal(mean[index], cov[index][:, index]).logpdf(values[seen])
        assert float(actual) == pytest.approx(expected, rel=1e-7)


def test_smoothing(case):
    model, y, controls = case
    smoothed = pkf.KalmanSmoother(model).posterior(y, controls=controls)
    lagged = pkf.FixedLagSmoother(model, lag=2)(y, controls=controls)
    assert_near(pkf.KalmanSmoother(model)(y, controls=controls), smoothed.mean)
    for item in range(2):
        mean, cov = condition(model, y[item], STEPS, controls)
        assert_near(smoothed.mean[item], mean, 1e-6)
        for step in range(STEPS):
            assert_near(
                smoothed.cov.expand(2, -1, -1, -1)[item, step] + 1, block(cov, step, model.state_size) + 1, 1e-6
            )
            assert_near(lagged[item, step], condition(model, y[item], step + 1, controls)[0][max(step - 2, 0)], 1e-6)


def test_posterior_samples_have_the_joint_posterior(case):
    model, y, controls = case
    size = STEPS * model.state_size
    probes = torch.eye(size + 1, size).double().view(size + 1, STEPS, -1)
    paths = pkf.KalmanSmoother(model).sample(y[0].expand(size + 1, -1, -1), noise=probes, controls=controls).flatten(1)
    mean, cov = condition(model, y[0], STEPS, controls)
    assert_near(paths[-1], mean.flatten(), 1e-6)
    assert_near((paths[:-1] - paths[-1]).T @ (paths[:-1] - paths[-1]) + 1, cov + 1, 1e-6)


def test_forecast(case):
    model, y, controls = case
    kalman = pkf.KalmanFilter(model, missing="detect")
    before, after = (None, None) if controls is None else (controls[:4], controls[4:])
    _, state = kalman.run(y[0, :4], kalman.initial_state(), controls=before)
    forecast = kalman.forecast(state, 3, controls=after)
    mean, cov = condition(model, y[0], 4, controls)
    assert_near(forecast.mean, mean[4:], 1e-6)
    assert_near(forecast.cov[-1], block(cov, 6, model.state_size), 1e-6)


def test_planned_gaps_equal_nan():
    model = random_model()
    _, y = model.sample(STEPS, generator=seeded())
    observed = torch.tensor([False, True, True, False, False, True, True])
    planned = pkf.KalmanFilter(model, observed=observed).posterior(torch.where(observed[:, None], y, torch.inf))
    found = pkf.KalmanFilter(model).posterior(torch.where(observed[:, None], y, torch.nan))
    torch.testing.assert_close(tuple(planned), tuple(found), equal_nan=True)


def test_the_likelihood_of_singular_observations_is_on_their_support():
    model = pkf.LinearGaussianModel([[0.5]], [[1.0], [2.0]], 1.0, 0.0, 3.0)
    expected = multivariate_normal([0, 0], [[3, 6], [6, 12]], allow_singular=True).logpdf([1, 2])
    assert float(pkf.KalmanFilter(model).log_likelihood([[1, 2]])) == pytest.approx(expected)


def test_covariances_stay_valid_when_the_prior_is_vague_and_the_sensor_sharp():
    parts = [[1, 1], [0, 1]], [[1, 0]], 1e-8, 1e-4, 1e6
    model = pkf.LinearGaussianModel(*(torch.tensor(part, dtype=torch.float32) for part in parts))
    cov = pkf.KalmanFilter(model).posterior(torch.randn(1000, 1)).cov
    assert torch.equal(cov, cov.mT)
    assert (torch.linalg.eigvalsh(cov.double()) > 0).all()

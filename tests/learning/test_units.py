"""Results do not depend on the units of any state, sensor or regressor."""

import functools
import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers import assert_near, condition, random_parts, seeded
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import pkf_torch as pkf
from pkf_torch import learning

every_fit = pytest.mark.parametrize("fit", [learning.fit_em, learning.fit_likelihood])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeds = st.integers(0, 10**6)


def units(count, generator, decades=9):
    return 10 ** (decades * (2 * torch.rand(count, generator=generator, dtype=torch.float64) - 1))


def in_units(parts, states, sensors):
    """The same model, for states and readings that are multiplied by these."""
    rows_and_columns = {
        "transition": (states, 1 / states),
        "observation": (sensors, 1 / states),
        "process_cov": (states, states),
        "observation_cov": (sensors, sensors),
    }
    return {name: rows[:, None] * parts[name] * columns for name, (rows, columns) in rows_and_columns.items()}


def dense(seed):
    parts = random_parts(1 + seed % 4, 1 + seed % 5, seed=seed)
    # A mode that dies at once is barely determined, in any units.
    return parts | {"transition": torch.linalg.qr(parts["transition"]).Q * 0.9}


def seasonal(seed):
    """A trend and four seasons, read twice. With gaps, many readings repeat what is known."""
    seasons = torch.tensor([[-1.0, -1, -1], [1, 0, 0], [0, 1, 0]])
    transition = torch.block_diag(torch.tensor([[1.0, 1], [0, 1]]), seasons)
    sensor = torch.tensor([1.0, 0, 1, 0, 0]).expand(1 + seed % 7, -1)
    parts = (transition, sensor, torch.tensor([0.5, 0.01, 0.1, 0, 0]).diag(), torch.eye(len(sensor)))
    names = ("transition", "observation", "process_cov", "observation_cov")
    return {name: part.double() for name, part in zip(names, parts, strict=True)}


def regression(seed):
    """A wandering level, two fixed coefficients, and a step that comes late."""
    rows = torch.randn(24, 1, 4, generator=seeded(seed), dtype=torch.float64) + 3
    rows[..., 0] = 1
    rows[..., 3] = (torch.arange(24) > 8)[:, None]
    identity = torch.eye(4, dtype=torch.float64)
    process_cov = identity * identity[0]
    return {
        "transition": identity,
        "observation": rows,
        "process_cov": process_cov,
        "observation_cov": identity[:1, :1],
    }


@pytest.mark.parametrize("make", [dense, seasonal, regression])
@settings(max_examples=8)
@given(seed=seeds)
def test_the_diffuse_filter_and_smoother(make, seed):
    parts, generator = make(seed), seeded(seed)
    sensors, states = (units(size, generator) for size in parts["observation"].shape[-2:])
    y = torch.randn(2, 24, len(sensors), generator=generator, dtype=torch.float64)
    y[:, :12] = y[:, :12].masked_fill(torch.rand(y[:, :12].shape, generator=generator) < 0.3, torch.nan)
    options = {"initial_cov": "diffuse", "time_varying": ["observation"] if make is regression else []}
    plain = pkf.LinearGaussianModel(**{name: parts[name] for name in in_units(parts, states, sensors)}, **options)
    scaled = pkf.LinearGaussianModel(**in_units(parts, states, sensors), **options)

    expected, found = pkf.KalmanFilter(plain).posterior(y), pkf.KalmanFilter(scaled).posterior(y * sensors)
    shift = states.log().sum() - (~y.isnan() * sensors.log()).sum((-2, -1))
    assert_near(found.log_likelihood.sum(-1) - shift, expected.log_likelihood.sum(-1), 1e-7)
    known = expected.cov.diagonal(0, -2, -1).isfinite()
    assert torch.equal(found.cov.diagonal(0, -2, -1).isfinite(), known)
    assert_near(found.mean / states * known, expected.mean * known, 1e-6)

    expected, found = pkf.KalmanSmoother(plain).posterior(y), pkf.KalmanSmoother(scaled).posterior(y * sensors)
    assert expected.cov.isfinite().all()
    assert_near(found.mean / states, expected.mean, 1e-6)
    assert_near(found.cov / states / states[:, None], expected.cov, 1e-5)


def test_what_is_never_determined_is_found_in_any_units():
    """Two coefficients have the same regressor, so only their sum is known."""
    parts = regression(0)
    parts["observation"][..., 2] = parts["observation"][..., 1]
    states = torch.tensor([1e-8, 1e6, 1e-3, 1e9], dtype=torch.float64)
    scaled = in_units(parts, states, states.new_ones(1))
    model = pkf.LinearGaussianModel(**scaled, initial_cov="diffuse", time_varying=["observation"])
    y = torch.randn(24, 1, dtype=torch.float64)
    mean, cov = pkf.KalmanSmoother(model).posterior(y)
    assert (cov.diagonal(0, -2, -1).isinf() == torch.tensor([False, True, True, False])).all()
    wide = pkf.LinearGaussianModel(**parts, initial_cov=1e6, time_varying=["observation"])
    assert_near((mean / states)[:, ::3], condition(wide, y, 24)[0][:, ::3], 1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e12])
def test_scaling_a_regressor_only_subtracts_its_logarithm(scale):
    data = sm.datasets.macrodata.load().data
    y = 100 * np.log(data[["realcons"]].to_numpy())
    regressors = np.stack([100 * np.log(data["realdpi"]), data["pop"]], 1)
    rows = np.column_stack([np.ones(len(y)), regressors])
    # Generalised least squares, in plain units, with the level's walk in the errors.
    steps = np.arange(len(y))
    cov = 0.3 * np.minimum(steps, steps[:, None]) + 0.1 * np.eye(len(y))
    peer = sm.GLS(y, rows, sigma=cov).fit()
    volumes = np.linalg.slogdet(2 * math.pi * cov)[1] - np.linalg.slogdet(peer.normalized_cov_params)[1]
    rows = (rows * [1, 1, scale])[:, None]
    model = pkf.LinearGaussianModel(np.eye(3), rows, [0.3, 0, 0], 0.1, "diffuse", time_varying=["observation"])
    found = float(pkf.KalmanFilter(model).log_likelihood(y))
    assert found == pytest.approx(-(peer.ssr + volumes) / 2 - math.log(scale), abs=1e-4)
    assert_near(pkf.KalmanSmoother(model)(y)[:, 2] * scale, peer.params[2].repeat(len(y)), 1e-4)


def two_sensors(noise=3.0):
    """A wandering level, read twice."""
    level = torch.randn(150, 1, generator=seeded(), dtype=torch.float64).cumsum(0)
    return level + noise * torch.randn(150, 2, generator=seeded(1), dtype=torch.float64)


def fitted_level(fit, y, state, sensors):
    """Every variance is guessed as 1. They come back in plain units."""
    guess = pkf.LinearGaussianModel([[1.0]], sensors[:, None] / state, 1.0, [1.0, 1.0], "diffuse")
    model = fit(guess, y * sensors, fixed=["transition", "observation"])
    return torch.cat([model.process_cov / state**2, model.observation_cov / sensors**2])


@pytest.fixture(scope="module")
def best_level():
    """By another search, on the likelihood of the readings' differences as one Gaussian."""
    y = two_sensors().flatten().numpy()
    steps = np.arange(len(y)) // 2
    contrasts = np.diff(np.eye(len(y)), axis=0)

    def loss(logs):
        cov = np.exp(logs[0]) * np.minimum(steps, steps[:, None]) + np.diag(np.resize(np.exp(logs[1:]), len(y)))
        cov = contrasts @ cov @ contrasts.T
        return np.linalg.slogdet(cov)[1] + contrasts @ y @ np.linalg.solve(cov, contrasts @ y)

    return torch.tensor(np.exp(minimize(loss, [0, 2, 2]).x))


@every_fit
@settings(max_examples=3)
@given(seed=seeds)
@example(seed=None)
def test_a_level_and_its_two_sensors(fit, best_level, seed):
    scales = torch.tensor([1, 1, 1e5]).double() if seed is None else units(3, seeded(seed))
    assert_near(fitted_level(fit, two_sensors(), scales[:1], scales[1:]) / best_level, [1, 1, 1], 0.01)


@every_fit
@settings(max_examples=2)
@given(seed=seeds)
def test_a_fit_of_dynamics_regressors_and_covariances(fit, seed):
    parts = random_parts(2, 2, seed=3) | {"observation": torch.eye(2).double(), "observation_cov": [0.3, 0.2]}
    controls = torch.randn(60, 1, generator=seeded(), dtype=torch.float64)
    truth = pkf.LinearGaussianModel(**parts, control=[[1.0], [-0.5]])
    y = truth.sample(60, (4,), generator=seeded(), controls=controls)[1]

    def likelihood(states, sensors, regressor):
        start = (0.5 * torch.eye(2).double(), (sensors / states).diag(), torch.eye(2).double(), [1.0, 1.0], "diffuse")
        guess = pkf.LinearGaussianModel(*start, control=[[0.0], [0.0]])
        model = fit(guess, y * sensors, controls=controls * regressor, fixed=["observation"])
        total = pkf.KalmanFilter(model).log_likelihood(y * sensors, controls=controls * regressor).sum()
        return float(total + 240 * sensors.log().sum() - 4 * states.log().sum())

    scales = units(5, seeded(seed)).split(2)
    assert likelihood(*scales) == pytest.approx(likelihood(*map(torch.ones_like, scales)), abs=0.02)


@every_fit
def test_loadings_that_are_guessed_as_ones(fit):
    growth = np.diff(np.log(sm.datasets.macrodata.load().data[["realcons", "realinv", "realdpi"]]), axis=0)
    guess = pkf.LinearGaussianModel([[0.5]], [[1.0]] * 3, 1.0, [1.0] * 3, 1.0)

    def loadings(scales):
        model = fit(guess, (growth - growth.mean(0)) * scales, fixed=["process_cov", "initial_cov"])
        return model.observation[:, 0].abs().numpy() / scales

    assert loadings(np.array([1e-5, 1e8, 1e3])) == pytest.approx(loadings(np.full(3, 100.0)), rel=0.01)


def test_em_alone_leaves_a_variance_that_is_far_too_small(monkeypatch, best_level):
    """A large problem is never handed to L-BFGS. This guess is otherwise the best, so it is the start."""
    monkeypatch.setattr("pkf_torch.learning.likelihood._MOST_CLIMBED_VALUES", 0)
    monkeypatch.setattr("pkf_torch.learning.scales._RANGES", ())
    guess = pkf.LinearGaussianModel([[1.0]], [[1.0], [1.0]], 18.0, [16.0, 1e-10], "diffuse")
    model = learning.fit_em(guess, two_sensors(), fixed=["transition", "observation"], iterations=2000)
    assert_near(model.observation_cov, best_level[1:], 0.05)


@every_fit
def test_a_diagonal_fit_with_an_offset(fit):
    truth = pkf.DiagonalGaussianModel([0.9, 0.7], 1.0, 1.0, 0.5, 2.0, observation_offset=[3.0, -2.0]).double()
    y = truth.sample(20, (30,), generator=seeded())[1]

    def fitted(unit):
        guess = pkf.DiagonalGaussianModel([0.5] * 2, 1.0, *[[1.0] * 2] * 3, observation_offset=[0.0] * 2)
        model = fit(guess, y * unit, fixed=["observation"])
        return torch.stack([model.transition, model.observation_offset / unit, model.observation_var / unit**2])

    plain = fitted(1)
    assert_near(plain[:2], [[0.9, 0.7], [3, -2]], 0.15)
    assert_near(fitted(torch.tensor([1e-7, 1e6]).double()), plain, 0.01)


def test_a_fit_that_cannot_reach_a_maximum_warns():
    """Two sensors that agree exactly make the likelihood grow without bound."""
    y = two_sensors(0.0)[:20]
    with pytest.warns(UserWarning, match="still rises|allow it more"):
        fitted_level(functools.partial(learning.fit_likelihood, steps=60), y, torch.ones(1), torch.ones(2))

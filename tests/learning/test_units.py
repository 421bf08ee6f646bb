"""Results do not depend on the units of any state, sensor or regressor."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers import assert_near, condition, random_parts, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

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
@settings(max_examples=15)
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

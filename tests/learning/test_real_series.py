"""Fitting, the diffuse start and forecasts on real series, beside statsmodels and published figures."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from helpers import assert_near

import pkf_torch as pkf
from pkf_torch import estimators, learning

NILE = torch.tensor(sm.datasets.nile.load().data["volume"].to_numpy())[:, None]
# It has months that are missing.
CO2 = torch.tensor(sm.datasets.co2.load().data["co2"].resample("MS").mean().to_numpy()[:120])[:, None]
KNOWN = ["transition", "observation"]
every_fit = pytest.mark.parametrize("fit", [learning.fit_em, learning.fit_likelihood])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def level(process=1.0, noise=1.0, start="diffuse", **parts):
    return pkf.LinearGaussianModel([[1.0]], [[1.0]], process, noise, start, **parts)


@every_fit
@pytest.mark.parametrize("unit", [1, 1e-9, 1e5])
def test_the_nile_gives_durbin_and_koopmans_variances_in_any_units(fit, unit):
    model = fit(level(), NILE * unit, fixed=KNOWN)
    assert float(model.observation_cov) == pytest.approx(15099 * unit**2, rel=0.002, abs=0)
    assert float(model.process_cov) == pytest.approx(1469.1 * unit**2, rel=0.005, abs=0)
    assert model.initial_cov is None


@every_fit
@pytest.mark.parametrize("guess", [(1e8, 1e-3), (1e-3, 1e8)])
def test_a_lopsided_guess_does_as_well(fit, guess):
    assert float(fit(level(*guess), NILE, fixed=KNOWN).process_cov) == pytest.approx(1469.1, rel=0.005)


@every_fit
def test_the_dam_of_1899(fit):
    built = (torch.arange(1871, 1971) == 1899).double()[:, None]
    model = fit(level(control=[[0.0]]), NILE, controls=built, fixed=KNOWN)
    assert float(model.control) == pytest.approx(-247.8, abs=1)


@every_fit
def test_a_fit_that_has_not_converged_warns(fit):
    with pytest.warns(UserWarning, match="allow it more"):
        fit(level(), NILE, fixed=KNOWN, **{"iterations" if fit is learning.fit_em else "steps": 3})


@every_fit
def test_a_prior_that_the_data_rule_out_is_named(fit):
    with pytest.warns(UserWarning, match='"diffuse"'):
        fit(level(start=1.0), NILE, fixed=[*KNOWN, "initial_cov"])


def test_every_call_names_such_a_prior_and_none_a_fair_one():
    kalman = pkf.KalmanFilter(level(1469.1, 15099, 1.0))
    for call in (kalman, kalman, kalman.log_likelihood, pkf.KalmanSmoother(kalman.model)):
        with pytest.warns(UserWarning, match='"diffuse"'):
            call(NILE)
    assert pkf.KalmanFilter(level(1469.1, 15099, 1e6))(NILE).isfinite().all()


def test_a_fit_goes_on_from_its_checkpoint(tmp_path):
    with pytest.warns(UserWarning, match="not converged"):
        early = learning.fit_likelihood(level(), NILE, fixed=KNOWN, steps=2, checkpoint=tmp_path / "fit")
    with pytest.warns(UserWarning, match="finished"):
        again = learning.fit_likelihood(level(), NILE, fixed=KNOWN, steps=2, checkpoint=tmp_path / "fit")
    assert float(again.process_cov) == float(early.process_cov) > 1
    done = learning.fit_likelihood(level(), NILE, fixed=KNOWN, checkpoint=tmp_path / "fit")
    assert float(done.process_cov) == pytest.approx(1469.1, rel=0.005)


def from_statsmodels(peer):
    parts = {name: np.asarray(peer.ssm[name]) for name in ("transition", "design", "selection", "state_cov", "obs_cov")}
    process_cov = parts["selection"] @ parts["state_cov"] @ parts["selection"].T
    return pkf.LinearGaussianModel(parts["transition"], parts["design"], process_cov, parts["obs_cov"], "diffuse")


SERIES = {
    "level": (NILE, {"level": "llevel"}, [15099, 1469.1]),
    "seasonal": (CO2, {"level": "lltrend", "seasonal": 12}, [0.02, 0.05, 1e-4, 1e-3]),
}


@pytest.mark.parametrize("name", SERIES)
def test_the_diffuse_start_agrees_with_statsmodels(name, tmp_path):
    y, form, values = SERIES[name]
    peer = sm.tsa.UnobservedComponents(y.numpy(), **form, use_exact_diffuse=True)
    expected = peer.smooth(values)
    from_statsmodels(peer).save(tmp_path / "model")
    model = pkf.LinearGaussianModel.load(tmp_path / "model")
    kalman, open_steps = pkf.KalmanFilter(model), expected.nobs_diffuse
    posterior = kalman.posterior(y)
    assert_near(posterior.log_likelihood, expected.llf_obs, 1e-7)
    assert_near(posterior.mean, expected.filtered_state.T)
    assert_near(posterior.cov[open_steps:], expected.filtered_state_cov.T[open_steps:], 1e-7)
    assert posterior.predicted_cov.isinf().flatten(1).any(1).tolist() == [step < open_steps for step in range(len(y))]

    smoothed = pkf.KalmanSmoother(model).posterior(y)
    assert_near(smoothed.mean, expected.smoothed_state.T)
    assert_near(smoothed.cov, expected.smoothed_state_cov.T, 1e-6)

    state = kalman.initial_state()
    for chunk in y.split(7):
        _, state = kalman.run(chunk, state)
    forecast, expected = kalman.forecast_observations(state, 15), expected.get_forecast(15)
    assert_near(forecast.mean[:, 0], expected.predicted_mean)
    assert_near(forecast.cov[:, 0, 0], expected.var_pred_mean, 1e-7)


def test_a_seasonal_fit_reaches_statsmodels_likelihood():
    quarters = CO2[::3]
    peer = sm.tsa.UnobservedComponents(quarters.numpy(), "lltrend", seasonal=4, use_exact_diffuse=True)
    best = peer.fit(disp=False, maxiter=300).llf
    known = from_statsmodels(peer)
    guess = pkf.LinearGaussianModel(known.transition, known.observation, [1.0] * 3 + [0.0] * 2, 1.0, "diffuse")
    assert (
        pkf.KalmanFilter(learning.fit_likelihood(guess, quarters, fixed=KNOWN)).log_likelihood(quarters) > best - 0.01
    )


def test_the_checks_leave_out_the_diffuse_steps():
    model = level(1469.1, 15099)
    assert float(estimators.nis(model, NILE).value) == pytest.approx(1, abs=0.001)
    assert estimators.whiteness(model, NILE).passed
    assert estimators.whiteness(model, NILE, confidence=0.4).high < 1

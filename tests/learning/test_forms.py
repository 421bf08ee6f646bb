"""Fits that keep a model's form: masks, a stationary start and ARMA, beside statsmodels."""

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
import torch
from helpers import assert_near, random_parts

import pkf_torch as pkf
from pkf_torch import estimators, learning
from pkf_torch.learning.arma_peaks import peaks

every_fit = pytest.mark.parametrize("fit", [learning.fit_em, learning.fit_likelihood])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@every_fit
def test_the_sunspots_arma(fit, tmp_path):
    y = sm.datasets.sunspots.load().data[["SUNACTIVITY"]].to_numpy()
    peer = sm.tsa.ARIMA(y, order=(2, 0, 1)).fit()
    fit(estimators.ArmaFilter([1, 0.1], [1, -1.2, 0.5]).state_space(mean=0.0), y).save(tmp_path / "model")
    model = estimators.ArmaModel.load(tmp_path / "model")
    assert float(pkf.KalmanFilter(model).log_likelihood(y)) == pytest.approx(peer.llf, abs=1e-3)
    assert_near(model.denominator, peer.polynomial_ar, 1e-3)
    assert_near(model.numerator, peer.polynomial_ma, 1e-3)
    assert_near(torch.cat([model.observation_offset, model.input_var[None]]), peer.params[[0, -1]], 1e-3)
    assert torch.equal(pkf.LinearGaussianModel.load(tmp_path / "model").initial_cov, model.initial_cov)
    assert model.transition[:, 1:].tolist() == [[1, 0], [0, 1], [0, 0]]


def el_nino():
    return sm.datasets.elnino.load().data.iloc[:, 1:].to_numpy().reshape(-1, 1)


def fitted_likelihood(numerator, denominator, y, **options):
    model = learning.fit_likelihood(estimators.ArmaFilter(numerator, denominator).state_space(mean=0.0), y, **options)
    return model, float(pkf.KalmanFilter(model).log_likelihood(y))


@pytest.mark.parametrize(("denominator", "highest"), [([1], -970.05), ([1, -0.1], -787.07)])
def test_an_arma_fit_does_not_stop_on_a_double_root(denominator, highest):
    assert fitted_likelihood([1, 0.1, 0.1], denominator, el_nino())[1] == pytest.approx(highest, abs=0.01)


def test_a_climb_goes_on_from_zeros_that_mirror_each_other(monkeypatch):
    monkeypatch.setattr("pkf_torch.learning.arma.peaks", lambda *arguments, **options: [])
    assert fitted_likelihood([1, 0.1, 0.1], [1], el_nino())[1] == pytest.approx(-970.05, abs=0.01)


def test_an_arma_fit_with_gaps_and_a_fixed_coefficient():
    y = el_nino()[:120]
    y[:2] = y[40:44] = np.nan
    model, found = fitted_likelihood([1, 0.1], [1, -0.5], y, fixed={"transition": [[True], [False]]})
    assert model.denominator.tolist() == [1, -0.5]
    assert found == pytest.approx(sm.tsa.ARIMA(y, order=(1, 0, 1)).fit_constrained({"ar.L1": 0.5}).llf, abs=0.01)


def test_the_search_for_peaks_has_the_exact_likelihood():
    y = el_nino()[:60, 0]
    y[[0, 7, 8, 59]] = np.nan
    peak = peaks(y[None], (1, 1), has_mean=True)[0]
    found = [peak.mean, *-peak.denominator[1:], *peak.numerator[1:], peak.input_var]
    assert peak.log_likelihood == pytest.approx(sm.tsa.ARIMA(y, order=(1, 0, 1)).loglike(found), abs=1e-5)


def test_a_faint_cycle_is_found_without_the_evenly_spread_starts(monkeypatch):
    monkeypatch.setattr("pkf_torch.learning.arma_peaks._STARTS", 0)
    y = np.random.default_rng(0).normal(size=200) + 0.6 * np.cos(2.0 * np.arange(200))
    poles = np.roots(peaks(y[None], (2, 2), has_mean=False)[0].denominator)
    assert abs(np.angle(poles[0])) == pytest.approx(2.0, abs=0.02)


def test_a_numerator_is_read_in_its_invertible_form():
    model = estimators.ArmaFilter([2.0, 4.0], [1, -0.5]).state_space()
    assert_near(model.numerator, [1, 0.5])
    assert float(model.input_var) == pytest.approx(16)


def test_an_arma_models_state_dict_from_release_0_1_opens():
    model = estimators.ArmaFilter([1, 0.3], [1, -0.5]).state_space(observation_cov=1.0)
    old = model.state_dict() | {"initial_cov": model.initial_cov}
    other = pkf.KalmanFilter(estimators.ArmaFilter([1, 0.0], [1, 0.0]).state_space(observation_cov=2.0))
    other.load_state_dict({f"model.{name}": value for name, value in old.items()})
    assert_near(other.model.initial_cov, old["initial_cov"])


@every_fit
def test_a_factor_of_macrodata_with_two_lags(fit):
    growth = 100 * np.diff(np.log(sm.datasets.macrodata.load().data[["realcons", "realinv", "realdpi"]]), axis=0)
    y = growth - growth.mean(0)
    peer = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2).fit(disp=False, maxiter=500)
    guess = pkf.LinearGaussianModel([[0.5, 0], [1, 0]], [[1.0, 0]] * 3, [1.0, 0], [1.0] * 3, "stationary")
    fixed = {"transition": [[False], [True]], "observation": [False, True], "process_cov": True}
    model = fit(guess, y, fixed=fixed)
    assert float(pkf.KalmanFilter(model).log_likelihood(y)) == pytest.approx(peer.llf, abs=1e-3)
    assert_near(model.observation[:, 0].abs() / torch.tensor(peer.params[:3]).abs(), [1] * 3, 5e-3)
    assert_near(model.observation_cov / torch.tensor(peer.params[3:6]), [1] * 3, 5e-3)
    assert_near(model.transition, np.stack([peer.params[6:], [1, 0]]), 2e-3)
    assert not model.observation[:, 1].any()


def test_a_stationary_start_follows_the_model(tmp_path):
    parts = random_parts(batch=(2,)) | {"initial_cov": "stationary", "initial_mean": None}
    model = pkf.LinearGaussianModel(**parts, transition_offset=[1.0, 2, 3]).trainable()
    with torch.no_grad():
        model.transition.mul_(0.5)
    model.save(tmp_path / "model")
    for found in (model, pkf.LinearGaussianModel.load(tmp_path / "model")):
        expected = scipy.linalg.solve_discrete_lyapunov(0.5 * parts["transition"][1], parts["process_cov"][1])
        assert_near(found.initial_cov[1], expected)
        blind = pkf.KalmanFilter(found).posterior(torch.full((2, 4, 2), torch.nan).double())
        assert_near(blind.mean[:, 0], blind.mean[:, 3])
        assert_near(blind.cov[1, 3], expected)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transition": [[1.0]]}, "eigenvalue of size 1"),
        ({"transition": [[[0.5]]] * 3, "time_varying": ["transition"]}, "vary in time"),
    ],
)
def test_a_model_with_no_stationary_start_is_refused(changes, cause):
    with pytest.raises(pkf.InputError, match=cause):
        pkf.LinearGaussianModel([[0.5]], [[1.0]], 1.0, 1.0, "stationary").replace(**changes)


def test_masked_entries_stay_and_covariances_stay_valid():
    process_cov = torch.tensor([[1.0, 0.5, 0], [0.5, 2, 0], [0, 0, 3]]).double()
    guess = pkf.LinearGaussianModel(**random_parts() | {"process_cov": process_cov, "observation_cov": [1.0, 2]})
    fixed = {
        "transition": torch.eye(3) > 0,
        "process_cov": torch.tensor([[1, 0, 1], [0, 0, 1], [1, 1, 0]]) > 0,
        "observation_cov": torch.tensor([True, False]),
    }
    model = guess.trainable(fixed=fixed)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=2)
    for name, mask in fixed.items():
        assert torch.equal(getattr(model, name) == getattr(guess, name), mask)
    assert torch.linalg.eigvalsh(model.process_cov).min() > 0


@pytest.mark.parametrize(
    ("fixed", "cause"),
    [
        ({"transition": torch.ones(2, 2) > 0}, "broadcast to"),
        ({"transition": torch.eye(3)}, "pass bools"),
        ({"process_cov": torch.eye(3) == 0}, "whole blocks"),
        ({"speed": True}, "choose among"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(fixed, cause):
    with pytest.raises(pkf.InputError, match=cause):
        pkf.LinearGaussianModel(**random_parts()).trainable(fixed=fixed)


@every_fit
def test_a_diagonal_fit_keeps_masked_entries(fit):
    y = pkf.DiagonalGaussianModel([0.9, 0.9], 1.0, 1.0, 0.1, 5.0).sample(20, (20,))[1]
    fixed = {"transition": [True, False], "observation": True, "observation_var": True}
    model = fit(pkf.DiagonalGaussianModel([0.5, 0.5], 1.0, [1.0, 1.0], 0.1, 5.0), y, fixed=fixed)
    assert model.transition.tolist() == [0.5, pytest.approx(0.9, abs=0.06)]

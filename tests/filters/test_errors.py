"""Expected errors, against independent values and against simulation."""

import pytest
import torch
from helpers import REFERENCE, assert_near, random_model, reference, seeded

import pkf_torch as pkf
from pkf_torch.statespace import examples

FILTERS = {
    "kalman": lambda model, steps, **options: pkf.KalmanFilter(model, **options),
    "tic": lambda model, steps, **options: pkf.TicFilter(model, **options),
    "pkf_total": lambda model, steps, **options: pkf.PerceptualKalmanFilter(model, horizon=steps, **options),
    "pkf_terminal": lambda model, steps, **options: pkf.PerceptualKalmanFilter(
        model, horizon=steps, cost="terminal", **options
    ),
}


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("name", REFERENCE)
def test_expected_error_matches_the_reference_and_simulation(name, kind):
    model, steps, observed = reference(name)
    filter = FILTERS[kind](model, steps, observed=observed)
    expected = filter.expected_mse(steps)
    for measure, value in REFERENCE[name]["mse"][kind].items():
        assert float(expected[-1] if measure == "last" else expected.sum()) == pytest.approx(value, rel=1e-6)
    count = 2000 if steps < 1000 else 500
    x, y = model.sample(steps, (count,), generator=seeded())
    errors = (filter(y.float(), generator=seeded(1)) - x).square().sum(-1)
    assert ((errors.mean(0) - expected).abs() < 4.5 * errors.std(0) / count**0.5).all()


@pytest.mark.parametrize(
    ("name", "make"), [("oscillator", examples.oscillator), ("pendulums", examples.coupled_pendulums)]
)
def test_the_example_systems_are_the_reference_ones(name, make):
    assert_near(pkf.TicFilter(make()).expected_mse(50), pkf.TicFilter(reference(name)[0]).expected_mse(50))


def test_each_cost_is_least_for_its_own_filter():
    model, weights = random_model(4, 2), torch.tensor([0, 0, 5.0, 0, 0, 1, 0, 0]).double()
    costs = {"total": torch.ones(8).double(), "terminal": torch.eye(8)[-1].double(), weights: weights}
    errors = [pkf.PerceptualKalmanFilter(model, horizon=8, cost=cost).expected_mse(8) for cost in costs]
    table = torch.stack(errors) @ torch.stack(list(costs.values())).T
    assert table.argmin(0).tolist() == [0, 1, 2]


def test_an_endless_stream_is_the_limit_of_a_long_horizon():
    model = random_model()
    endless = pkf.PerceptualKalmanFilter(model).expected_mse(100)
    assert_near(endless, pkf.PerceptualKalmanFilter(model, horizon=400).expected_mse(100))


@pytest.mark.parametrize(("radius", "cost"), [(3.0, "total"), (0.1, "terminal"), (0.0, "terminal")])
def test_the_cost_neither_overflows_nor_vanishes_over_a_long_horizon(radius, cost):
    model = pkf.LinearGaussianModel([[radius]], [[1.0]], 1.0, 1.0, 1.0)
    errors = pkf.PerceptualKalmanFilter(model, horizon=1500, cost=cost).expected_mse(5)
    assert_near(errors, pkf.PerceptualKalmanFilter(model, horizon=5).expected_mse(5))

"""Gates for outliers, and the extended filter's controls, beside the textbook loop."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_near, random_model, random_parts, seeded

import pkf_torch as pkf
from pkf_torch import estimators


def textbook(model, y, gate, move=None):
    """The estimates, and the readings that were used. `move` gives a step's prediction and its Jacobian."""
    a, c, q, r, cov, mean = (np.asarray(getattr(model, name)) for name in random_parts())
    estimates, used = [], []
    for step, reading in enumerate(np.asarray(y)):
        if step:
            mean, jacobian = (a @ mean, a) if move is None else move(mean, step)
            cov = jacobian @ cov @ jacobian.T + q
        innovation, spread = reading - c @ mean, c @ cov @ c.T + r
        used.append(kept := abs(innovation) <= gate * np.sqrt(spread.diagonal()))
        gain = cov @ c[kept].T @ np.linalg.inv(spread[kept][:, kept])
        mean, cov = mean + gain @ innovation[kept], cov - gain @ c[kept] @ cov
        estimates.append(mean)
    return torch.tensor(np.array(estimates)), torch.tensor(np.array(used))


@pytest.mark.parametrize("sensors", [2, 5])
def test_a_gate_shuts_out_what_the_textbook_loop_does(sensors):
    model = random_model(3, sensors)
    y = model.sample(140, (2,), generator=seeded())[1]
    y[0, 5::17, 0] += 80
    y[1, 120:135] += 25
    y[1, 7, 1] = torch.nan
    filter = pkf.KalmanFilter(model, gate=3)
    output, posterior = filter(y), filter.posterior(y)
    for item in range(2):
        expected, used = textbook(model, y[item], 3)
        assert 5 < (~used).sum() < used.sum()
        assert_near(output[item], expected)
        assert torch.equal(~posterior.innovation[item].isnan(), used)
        assert_near(
            filter.log_likelihood(y[item]), pkf.KalmanFilter(model).log_likelihood(y[item].where(used, math.nan))
        )
    state = filter.initial_state((2,))
    for step in range(9):
        estimate, state = filter.step(y[:, step], state)
    assert_near(estimate, output[:, 8])
    assert_near(estimators.ExtendedKalmanFilter(**random_parts(3, sensors), gate=3)(y[:, :30]), output[:, :30])


def test_spikes_cost_next_to_nothing_even_from_a_diffuse_start():
    model = pkf.LinearGaussianModel([[1, 1], [0, 1]], [[1, 0]], [0.01, 0.001], 1.0, 1.0, [1e4, 30])
    x, clean = model.sample(200, generator=seeded())
    y = clean.clone()
    y[10::25] += 40
    unknown = model.replace(initial_cov="diffuse", initial_mean=None)

    def error(y, **gate):
        return float((pkf.KalmanFilter(unknown, **gate)(y) - x)[:, 0].square().mean().sqrt())

    assert error(y, gate=4) < 1.1 * error(clean) < error(y) / 4


@pytest.mark.parametrize(
    "options", [{"gate": 0}, {"gate": math.nan}, {"gate": True}, {"gate": 4, "missing": "planned"}]
)
def test_a_gate_that_cannot_work_is_refused(options):
    with pytest.raises(ValueError, match="gate"):
        pkf.KalmanFilter(random_model(), **options)


def test_a_pendulum_with_a_known_torque():
    def swing(x, u):
        return torch.stack([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - x[0].sin())])

    torque = 2 * torch.randn(2, 30, 1, generator=seeded()).double()
    y = torch.randn(30, 1, generator=seeded(1)).double()
    parts = ([[1.0, 0]], 0.01 * np.eye(2), [[0.3]], np.eye(2), [0.5, 0])
    filter = estimators.ExtendedKalmanFilter(swing, *parts)
    output = filter(y, controls=torque)

    def move(mean, step):
        return swing(torch.tensor(mean), torque[1, step]).numpy(), np.array([[1, 0.1], [-0.1 * np.cos(mean[0]), 1]])

    assert_near(output[1], textbook(filter.model, y, math.inf, move)[0])
    _, state = filter.run(y[:4], filter.initial_state(), controls=torque[1, :4])
    assert_near(filter.step(y[4], state, controls=torque[1, 4])[0], output[1, 4])
    with pytest.raises(ValueError, match=r"pass \(\*batch, 30, k\)"):
        filter(y, controls=torque[:, 1:])


def test_the_extended_smoother_takes_controls_and_a_matrix_takes_none():
    parts, control = random_parts(), torch.ones(3, 1).double()
    y, pushes = torch.randn(6, 2).double(), torch.randn(6, 1).double()
    linear = {"transition": lambda x, u: parts["transition"] @ x + control @ u}
    expected = pkf.KalmanSmoother(pkf.LinearGaussianModel(**parts, control=control))(y, controls=pushes)
    assert_near(estimators.ExtendedKalmanFilter(**parts | linear).smooth(y, controls=pushes), expected)
    with pytest.raises(ValueError, match=r"f\(x, u\)"):
        estimators.ExtendedKalmanFilter(**parts)(y, controls=pushes)


def test_lost_controls_are_refused():
    y, controls = torch.zeros(5, 1), torch.tensor([[0.0], [1], [torch.nan], [1], [1]])
    linear = pkf.KalmanFilter(pkf.LinearGaussianModel([[0.9]], [[1.0]], 0.1, 0.1, 1.0, control=[[1.0]]))
    extended = estimators.ExtendedKalmanFilter(torch.add, [[1.0]], 0.1, 0.1, 1.0, [0.0])
    for run in (linear, linear.log_likelihood, extended, extended.smooth):
        with pytest.raises(pkf.InputError, match="controls has NaN"):
            run(y, controls=controls)


def test_a_mask_for_reset_cannot_enlarge_the_batch():
    filter = pkf.KalmanFilter(pkf.LinearGaussianModel([[0.9]], [[1.0]], 0.1, 0.1, 1.0))
    _, state = filter.run(torch.ones(2, 5, 1), filter.initial_state())
    with pytest.raises(pkf.InputError, match="one bool for each"):
        filter.reset(state, torch.tensor([[True], [False]]))

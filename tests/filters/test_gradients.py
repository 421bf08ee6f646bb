"""Gradients with respect to the model, against finite differences."""

import pytest
import torch
from helpers import assert_near, random_parts, seeded

import pkf_torch as pkf

STEPS = 6
OUTPUTS = {
    "kalman": lambda model, y, noise, u: pkf.KalmanFilter(model)(y, controls=u),
    "likelihood": lambda model, y, noise, u: pkf.KalmanFilter(model).log_likelihood(y, controls=u),
    "tic": lambda model, y, noise, u: pkf.TicFilter(model)(y, noise=noise, controls=u),
    "endless pkf": lambda model, y, noise, u: pkf.PerceptualKalmanFilter(model)(y, noise=noise, controls=u),
    "pkf": lambda model, y, noise, u: pkf.PerceptualKalmanFilter(model, horizon=9)(y, noise=noise, controls=u),
    "expected error": lambda model, y, noise, u: pkf.PerceptualKalmanFilter(model, horizon=9).expected_mse(STEPS),
    "smoother": lambda model, y, noise, u: pkf.KalmanSmoother(model)(y, controls=u),
    "samples": lambda model, y, noise, u: pkf.KalmanSmoother(model).sample(y, noise=noise, controls=u),
    "fixed lag": lambda model, y, noise, u: pkf.FixedLagSmoother(model, lag=2)(y, controls=u),
}


def isotropic():
    identity = torch.eye(3).double()
    parts = dict.fromkeys(("observation", "process_cov", "observation_cov", "initial_cov"), identity)
    return parts | {"transition": 0.9 * identity}


def blind_spot():
    parts = random_parts(3, 5)
    parts["observation"][:, 2] = 0
    return parts


MODELS = {"few": lambda: random_parts(3, 2), "many": lambda: random_parts(3, 5), "isotropic": isotropic}


def check(output, parts, gaps):
    sensors = len(parts["observation"])
    extras = {"control": (3, 1), "transition_offset": (3,), "observation_offset": (sensors,), "y": (2, STEPS, sensors)}
    inputs = parts | {name: torch.randn(shape).double() for name, shape in extras.items()}
    noise, controls, mask = (
        torch.randn(2, STEPS, 3).double(),
        torch.randn(STEPS, 1).double(),
        torch.zeros(2, STEPS, sensors),
    )
    if gaps:
        mask[0, 3, 0] = mask[0, 5] = mask[1, 0] = mask[1, 2, 1:] = torch.nan

    def loss(y, **parts):
        result = OUTPUTS[output](pkf.LinearGaussianModel(**parts), y + mask, noise, controls)
        return (result * torch.randn(result.shape, generator=seeded())).sum()

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    gradients = torch.autograd.grad(loss(**leaves), list(leaves.values()), materialize_grads=True)
    for (name, value), gradient in zip(inputs.items(), gradients, strict=True):
        step = 1e-6 * torch.randn_like(value)
        difference = (loss(**inputs | {name: value + step}) - loss(**inputs | {name: value - step})) / 2
        assert float((gradient * step).sum()) == pytest.approx(float(difference), rel=1e-3, abs=1e-10), name


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("output", OUTPUTS)
def test_gradients_reach_every_part(output, model, gaps):
    check(output, MODELS[model](), gaps)


@pytest.mark.parametrize("output", ["kalman", "likelihood"])
def test_many_sensors_that_miss_a_direction(output):
    check(output, blind_spot(), gaps=False)


def test_a_trainable_model_learns_and_stays_valid():
    truth = pkf.LinearGaussianModel(
        [[0.8, 0.2], [0, 0.6]], torch.eye(2), [[1e-4, 8e-5], [8e-5, 1e-4]], [2e-5, 2e-5], 1e-4
    )
    _, y = truth.sample(20, (200,), generator=seeded())
    start = pkf.LinearGaussianModel(**truth.state_dict() | {"process_cov": 1e-3 * torch.eye(2)})
    model = start.trainable(fixed=["transition", "observation", "initial_cov"])
    assert_near(model.process_cov, start.process_cov, 1e-6)
    kalman, optimiser = pkf.KalmanFilter(model), torch.optim.Adam(model.parameters(), 0.15, (0.8, 0.9), fused=True)
    for step in range(80):
        optimiser.param_groups[0]["lr"] = 0.15 * (1 - step / 80)
        optimiser.zero_grad()
        (-kalman.log_likelihood(y).mean()).backward()
        optimiser.step()
        assert (torch.linalg.eigvalsh(model.process_cov) > 0).all()
    assert_near(model.process_cov, truth.process_cov, 0.1)
    assert torch.equal(model.transition, truth.transition)

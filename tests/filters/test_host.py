"""A small model is planned on the CPU, wherever it is."""

import pytest
import torch
from catalogue import DENSE, noise_for
from helpers import assert_near, random_parts, seeded
from pretend_device import DEVICE, PretendDevice

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations

STEPS = 8
STEP_BY_STEP = {
    "recursive": DENSE["recursive"],
    "endless recursive": DENSE["endless recursive"],
    "coefficients": lambda model, steps: pkf.RecursivePerceptualFilter(model, coefficients=[torch.eye(2) / 2] * 2),
    "full history": lambda model, steps: pkf.FullHistoryFilter(model, horizon=steps),
}
KINDS = {name: DENSE[name] for name in ("tic", "pkf")} | STEP_BY_STEP


def filter_on(device, name):
    parts = {part: value.to(device) for part, value in random_parts(2, 2).items()}
    return KINDS[name](pkf.LinearGaussianModel(**parts), STEPS)


@pytest.mark.parametrize("name", KINDS)
def test_planning_seldom_waits_for_the_device(name):
    filter, y = filter_on("cpu", name), torch.randn(2, STEPS, 2, generator=seeded()).double()
    noise, gappy = noise_for(filter, y, y), y.clone()
    gappy[0, 3] = torch.nan
    with Operations() as operations:
        expected = filter(y, noise=noise)
    if name in STEP_BY_STEP:
        # Each of these would be a wait, if the plan were made on the device.
        assert operations.syncs / 2 > 16
    with PretendDevice() as device:
        moved, moved_y, moved_noise = filter_on(DEVICE, name), y.to(DEVICE), noise.to(DEVICE)
        before = device.waits
        output = moved(moved_y, noise=moved_noise)
        assert device.waits - before <= (10 if name == "coefficients" else 4)
        outputs = [output, moved(gappy.to(DEVICE), noise=moved_noise), moved.expected_mse(STEPS)]
        assert {part.device for part in outputs} == {DEVICE}
        outputs = [part.cpu() for part in outputs]
    for found, wanted in zip(outputs, [expected, filter(gappy, noise=noise), filter.expected_mse(STEPS)], strict=True):
        assert_near(found, wanted, 1e-5)


@pytest.mark.parametrize("kind", [pkf.TicFilter, pkf.PerceptualKalmanFilter])
def test_planning_on_the_host_makes_nothing_on_the_default_device(kind):
    model = pkf.LinearGaussianModel(**random_parts(2, 3) | {"initial_cov": "stationary"})
    y, mask = torch.randn(2, STEPS, 3, generator=seeded()).double(), torch.tensor([True, False])
    y[:, 3, 0] = torch.nan

    def filtered(filter):
        _, state = filter.run(y, filter.initial_state((2,)), generator=seeded())
        return filter.run(y, filter.reset(state, mask), generator=seeded())[0]

    filter = kind(model, horizon=2 * STEPS)
    with torch.device("meta"):
        found = filtered(filter)
    assert_near(found, filtered(kind(model, horizon=2 * STEPS)))


def test_gradients_cross_with_the_plan():
    y, noise = torch.randn(2, STEPS, 2, generator=seeded()).double()

    def gradient(device):
        filter = filter_on(device, "recursive")
        transition = filter.model.transition.requires_grad_()
        return torch.autograd.grad(filter(y.to(device), noise=noise.to(device)).sum(), transition)[0].cpu()

    with PretendDevice(), torch.autograd.set_multithreading_enabled(False):
        found = gradient(DEVICE)
    assert_near(found, gradient("cpu"), 1e-5)

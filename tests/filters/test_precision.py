"""The filters keep their precision when the user has turned TF32 on, and leave that setting as it was."""

import subprocess
import sys

import pytest
import torch
from catalogue import DENSE, DIAGONAL, STEPWISE, build, noise_for
from helpers import assert_near, seeded
from torch.utils._python_dispatch import TorchDispatchMode

import pkf_torch as pkf
from pkf_torch import estimators

FILTERS = [*DENSE, *DIAGONAL, *STEPWISE, "full history"]


class Tf32(TorchDispatchMode):
    """Rounds the factors of float32 products to 11 bits, as CUDA does while its setting says so."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        is_product = func.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and args[-1].dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision == "tf32":
            rounded = [((part.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for part in args[-2:]]
            args = (*args[:-2], *rounded)
        return func(*args, **kwargs or {})


@pytest.fixture
def high():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def far_tracker():
    parts = (torch.tensor([[1.0, 1], [0, 1]]), [[1.0, 0]], [1e-4, 1e-4], 1.0, 1.0, [5000.0, 0])
    model = pkf.LinearGaussianModel(*parts)
    return model, *model.sample(200, (8,), generator=seeded())


def streamed(step, state, y):
    outputs = []
    for reading in y.unbind(-2):
        output, state = step(reading, state)
        outputs.append(output)
    return torch.stack(outputs, -2)


@pytest.mark.usefixtures("high")
def test_a_tracker_far_from_the_origin():
    with Tf32():
        assert float(torch.full((1, 1), 5001.0) @ torch.ones(1, 1)) == 5000
        model, x, y = far_tracker()
        kalman = pkf.KalmanFilter(model)
        estimates = streamed(kalman.step, kalman.initial_state(), y), kalman(y.requires_grad_()).detach()
    assert float((y.detach() - x[..., :1]).std()) == pytest.approx(1, abs=0.06)
    for estimate in estimates:
        assert (estimate - x)[:, 50:, 0].square().mean().sqrt() < 0.42
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.usefixtures("high")
def test_a_compiled_step_keeps_its_precision_too():
    def emulating(graph, inputs):
        def run(*values):
            with Tf32():
                return graph(*values)

        return run

    model, _, y = far_tracker()
    kalman = pkf.KalmanFilter(model, missing="planned")
    step = torch.compile(kalman.step, fullgraph=True, backend=emulating)
    assert_near(streamed(step, kalman.initial_state((8,)), y[:, :2]), kalman(y[:, :2]), 1e-6)


@pytest.mark.usefixtures("high")
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_gives_what_it_gave(name):
    filter, y = build(name, 4)
    filter = filter.float()
    noise = noise_for(filter, y, filter(y))
    with Tf32():
        output = filter(y.clone().requires_grad_(), noise=noise)
    assert_near(output, filter(y, noise=noise), 2e-5)


@pytest.mark.usefixtures("high")
def test_least_squares_does_too():
    rows, y = torch.randn(3, 20, 2), 5000 + torch.randn(3, 20)
    with Tf32():
        found = estimators.least_squares(rows, y).mean, estimators.pseudo_inverse(rows, y)
    for mean in found:
        assert_near(mean, torch.linalg.lstsq(rows.double(), y.double()).solution, 1e-5)


def test_the_newer_settings_are_left_as_they_were():
    """They cannot be undone, so this has a process of its own."""
    script = """
import torch
from pkf_torch.learning import NeuralFilter
filter = NeuralFilter([[1.0]], 1.0, hidden=4).eval()
torch.backends.fp32_precision = "tf32"
torch.backends.cudnn.conv.fp32_precision = "ieee"
filter(torch.randn(5, 1)).sum().backward()
assert torch.backends.cuda.matmul.fp32_precision == "tf32"
torch.backends.fp32_precision = "ieee"
assert torch.backends.cuda.matmul.fp32_precision == "ieee"
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", FILTERS)
def test_noise_of_the_wrong_shape_is_refused(name):
    filter, y = build(name, 4)
    with pytest.raises(pkf.InputError, match="noise has shape"):
        filter(y, noise=torch.randn(2, 4, 7))

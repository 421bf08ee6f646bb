"""A step as a module over plain tensors: in torch, exported, and in ONNX Runtime."""

import onnxruntime
import pytest
import torch
from catalogue import PLANNED, build, noise_for
from helpers import assert_near, random_parts

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.export import step_modules
from pkf_torch.video import Restorer

STEPS = 40


def stream(name, **options):
    filter, y = build(name, STEPS, frames=8, **options)
    noise = noise_for(filter, y, filter(y))
    return filter, y, noise, filter(y, noise=noise)


@pytest.mark.parametrize("name", [name for name in [*PLANNED, "steadier"] if name != "fixed lag"])
def test_the_modules_follow_the_filter_with_a_state_that_a_cuda_graph_can_replay(name):
    filter, y, noise, expected = stream(name)
    first, later = step_modules(filter, y[:, 0])
    output, state = first(y[:, 0], noise[:, 0])
    forms = [(part.shape, part.dtype) for part in state]
    outputs = [output]
    with Operations() as operations:
        for step in range(1, y.shape[1]):
            output, state = later(y[:, step], state, noise[:, step])
            outputs.append(output)
            assert [(part.shape, part.dtype) for part in state] == forms
    assert_near(torch.stack(outputs, 1), expected, 1e-4)
    # The second is a tensor that was made from numbers on the host.
    assert operations.syncs == operations.counts["lift_fresh"] == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["pkf", "fast restorer"])
def test_a_whole_stream_in_onnx_runtime(name, tmp_path):
    filter, y, noise, expected = stream(name)
    first, later = step_modules(filter, y[:, 0])

    def draws(step):
        return [noise[:, step]] if filter.noise_size else []

    def session(module, *example):
        torch.onnx.export(torch.export.export(module, example), f=tmp_path / "step.onnx", verbose=False, optimize=False)
        loaded = onnxruntime.InferenceSession(tmp_path / "step.onnx")
        names = [entry.name for entry in loaded.get_inputs()]
        return lambda *inputs: loaded.run(
            None, {key: torch.as_tensor(part).numpy() for key, part in zip(names, inputs, strict=True)}
        )

    state = first(y[:, 0], *draws(0))[1]
    # A network's first step is left to torch, since converting takes long.
    if "restorer" not in name:
        output, *state = session(first, y[:, 0], *draws(0))(y[:, 0], *draws(0))
        assert_near(torch.tensor(output), expected[:, 0], 1e-4)
    run = session(later, y[:, 1], tuple(torch.as_tensor(part).clone() for part in state), *draws(1))
    for step in range(1, y.shape[1]):
        output, *state = run(y[:, step], *state, *draws(step))
        assert_near(torch.tensor(output), expected[:, step], 1e-3)


def test_controls_gaps_and_a_diffuse_start_are_exported():
    model = pkf.LinearGaussianModel(**random_parts() | {"initial_cov": "diffuse"}, control=torch.randn(3, 1).double())
    filter = pkf.KalmanFilter(model, observed=[True, False, True, True, False, True])
    y, controls = torch.randn(6, 2), torch.randn(6, 1)
    first, later = step_modules(filter, y[0], controls=controls[0])
    output, state = first(y[0], controls=controls[0])
    later = torch.export.export(later, (y[1], state), {"controls": controls[1]}).module()
    for step in range(1, 6):
        output, state = later(y[step], state, controls=controls[step])
    assert_near(output, filter(y, controls=controls)[-1], 1e-4)


def test_what_cannot_be_exported_says_why():
    unsettled = pkf.KalmanFilter(pkf.LinearGaussianModel([[1.0]], [[1.0]], 0, 1, 1))
    frame = torch.rand(3, 16, 16)
    for filter, y, cause in (
        (unsettled, torch.ones(1), "pass a horizon"),
        (Restorer.pretrained(lookahead=1), frame, "looks ahead"),
        (Restorer.pretrained(fill_gaps=True), frame, "branches"),
        (build("extended", 2)[0], torch.ones(2), "from the data"),
    ):
        with pytest.raises(ValueError, match=cause):
            step_modules(filter, y)


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_a_large_frame_on_a_gpu_takes_no_more_calls_than_a_small_one(preset):
    restorer = Restorer.pretrained(preset=preset, missing="planned").to("meta")
    calls = []
    for size in ((368, 640), (2160, 3840)):
        with Operations() as operations:
            restorer(torch.empty(1, 3, *size, device="meta"))
        calls.append(operations.counts.total())
    assert calls[1] < 1.05 * calls[0]

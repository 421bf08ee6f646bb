"""What the command does on a GPU: graphs, half precision and copies. This file loads without PyAV."""

from contextlib import contextmanager, nullcontext
from functools import partial

import pytest
import torch
from footage import decoded, make_video, moving_picture, run
from helpers import assert_near, seeded
from networks import tiny_best
from pretend_cuda import pretend_cuda
from pretend_device import DEVICE
from torch.utils._python_dispatch import TorchDispatchMode

from pkf_torch.runtime.replay import Obstacles, Replay
from pkf_torch.video import Noise, Restorer, TemporalConsistency
from pkf_torch.video.models.spectral.model import convolve_in_float16
from pkf_torch.video.stages.stream import REPLAYS

CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))


@pytest.fixture(params=["pretend", CUDA])
def device(request):
    with pretend_cuda() if request.param == "pretend" else torch.inference_mode():
        yield DEVICE if request.param == "pretend" else torch.device("cuda", 0)


def delayed_sum(y, state):
    """Its state grows for two steps, and then passes its tensors along."""
    total, waiting = state or (0 * y, ())
    waiting = (*waiting, y)
    return waiting[0], (total + y, waiting[-2:])


def test_a_step_is_replayed_once_its_state_keeps_its_form_and_survives_a_new_start(device):
    replay, plain, state = Replay(), None, None
    outputs, expected = [], []
    for step, y in enumerate(torch.rand(14, 3)):
        if step == 6:
            plain = state = None
        if step == 11:
            plain, state = ((1 + total, waiting[::-1]) for total, waiting in (plain, state))
        output, state = replay(delayed_sum, y.to(device), state)
        outputs.append(output)
        output, plain = delayed_sum(y, plain)
        expected.append(output)
        assert torch.equal(state[0].cpu(), plain[0])
    assert torch.equal(torch.stack(outputs).cpu(), torch.stack(expected))
    assert replay.replays == 3 + 6


@pytest.mark.parametrize(
    "step",
    [
        lambda y, state: (y if y[0] > 0.5 else -y, state),
        lambda y, state: (y + y[y > 0.5].sum(), state),
        lambda y, state: (y + torch.ones(3).to(y), state),
        lambda y, state: (y + 0 * torch.rand_like(y), state),
        lambda y, state: (y * state, state + 1),
        lambda y, state: (y, [object()]),
    ],
    ids=["branch", "mask", "upload", "random", "count", "opaque"],
)
def test_a_step_that_may_not_repeat_itself_is_only_called(device, step):
    replay, state = Replay(), 0
    for y in torch.rand(5, 3):
        expected = step(y, state)[0]
        output, state = replay(step, y.to(device), state)
        assert torch.equal(output.cpu(), expected)
    assert replay.replays == 0


@pytest.mark.parametrize(
    ("make", "replays"),
    [
        (partial(Restorer.pretrained, realism=0.5, scale=2, blur=1.0), 4),
        (partial(Restorer.pretrained, preset="fast", realism=0, lookahead=1, strength=0.8, missing="planned"), 3),
        (partial(tiny_best, scale=2, strength=1.5), 4),
        (TemporalConsistency, 4),
    ],
)
def test_a_replayed_filter_gives_the_same_through_a_repeat_a_reset_and_a_flush(device, make, replays):
    clip = Noise(0.05)(moving_picture(7, 16, 32, speed=2), generator=seeded())
    clip[4] = clip[3]
    results = []
    for where in (torch.device("cpu"), device):
        filter = make().to(where)
        state, outputs = filter.initial_state(), []
        for index, frame in enumerate(clip.to(where)):
            output, state = filter.step(frame, filter.reset(state, True) if index == 6 else state)
            outputs.append(output)
        results.append(torch.cat([torch.stack(outputs), filter.flush(state)]).cpu())
    assert REPLAYS.of(filter).replays == replays
    assert_near(*results, 2e-3 if device.type == "cuda" else 1e-4)


def test_a_replay_hands_out_nothing_that_it_writes_over_and_follows_the_options(device):
    clip = Noise(0.05)(moving_picture(7, 16, 16, speed=1), generator=seeded())
    results = []
    for where in (torch.device("cpu"), device):
        restorer = Restorer.pretrained(preset="fast", realism=0).to(where)
        first, kept = restorer.run(clip[:4].to(where), restorer.initial_state())
        restorer.run(clip[:2].flip(2).to(where), kept)
        again, _ = restorer.step(clip[4].to(where), kept)
        restorer.strength = 0.3
        weaker, _ = restorer.step(clip[4].to(where), kept)
        results.append(torch.cat([first, again[None], weaker[None]]).cpu())
    assert REPLAYS.of(restorer).replays == 5
    assert_near(*results, 2e-3 if device.type == "cuda" else 1e-4)


def test_dust_is_removed_in_a_graph_with_the_default_options(device):
    clip = Noise(0.01)(moving_picture(10, 16, 32, speed=1), generator=seeded())
    clip[8, :, 6:9, 14:17] = 1
    restorer = Restorer.pretrained(preset="fast", realism=0, dust=True)
    expected = restorer(clip.cpu())
    found = restorer.to(device)(clip.to(device)).cpu()
    assert REPLAYS.of(restorer).replays == 3
    assert_near(found, expected, 2e-3 if device.type == "cuda" else 1e-4)


class Counting(TorchDispatchMode):
    operators = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operators += 1
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("options", [{}, {"preset": "fast", "fill_masks": True}])
def test_a_replayed_step_asks_little_of_the_host(options):
    clip = Noise(0.05)(moving_picture(4, 16, 16, speed=1), generator=seeded())
    clip[..., 4:7, 4:7] = torch.nan if options else 0
    with pretend_cuda() as device:
        restorer = Restorer.pretrained(missing="planned", **options).to(DEVICE)
        frames = clip.to(DEVICE)
        _, state = restorer.run(frames[:3], restorer.initial_state())
        frame, waits = frames[3], device.waits
        with Counting() as counted:
            output, _ = restorer.step(frame, state)
        assert device.waits == waits
        assert output.cpu().isfinite().all()
    assert counted.operators <= 60


@pytest.mark.parametrize(
    "options",
    [{"blur": 1.0, "sigma": 0.1, "chroma_strength": 2}, {"scale": 4, "strength": 0.5}, {"interlaced": True}],
)
@pytest.mark.parametrize("preset", ["default", "fast"])
def test_nothing_keeps_an_exported_step_out_of_a_graph(preset, options):
    restorer = Restorer.pretrained(preset=preset, missing="planned", **options)
    frame = torch.rand(3, 16, 16)
    _, state = restorer.step(frame, restorer.initial_state())
    with Obstacles(frame.device) as obstacles, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PKF_NATIVE", "0")
        restorer.step(frame, state)
    assert not obstacles.found


@pytest.mark.parametrize("where", ["cpu", CUDA])
@pytest.mark.parametrize("scale", [1, 2])
def test_half_precision_costs_under_a_fiftieth_of_a_decibel(where, scale):
    truth = moving_picture(3, 32 * scale, 32 * scale).to(where)
    clip = Noise(0.02)(torch.nn.functional.avg_pool2d(truth, scale), generator=seeded())
    restorer = Restorer.pretrained(realism=0.5, scale=scale).to(where)
    full = restorer(clip)
    convolve_in_float16(restorer)
    half = restorer(clip)
    assert half.dtype == torch.float32
    assert not torch.equal(half, full)
    assert abs(10 * ((half - truth).square().mean() / (full - truth).square().mean()).log10()) < 0.02


class HostGenerator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)


@contextmanager
def on_one_thread(frames, write, overlap):
    """A dispatch mode sees only its own thread."""
    yield frames, write


@pytest.mark.parametrize("where", ["pretend", CUDA])
@pytest.mark.parametrize(("pixels", "dtype"), [("yuv420p", torch.uint8), ("yuv422p10le", torch.uint16)])
def test_the_command_moves_the_files_own_samples_and_waits_only_for_finished_frames(
    capsys, tmp_path, monkeypatch, where, pixels, dtype
):
    pytest.importorskip("av")
    clip = Noise(0.05)(moving_picture(8, 16, 32), generator=seeded())
    source = make_video(tmp_path / "in.mkv", clip, codec="ffv1", pixels=pixels)

    def restored(name, *options):
        arguments = ("-o", tmp_path / name, "--preset", "fast", "--lossless", *options)
        code, _, messages = run(capsys, "restore", source, *arguments)
        assert code == 0, messages
        frames = [frame.to_ndarray(format="yuv444p") for frame in decoded(tmp_path / name)]
        return torch.stack(list(map(torch.tensor, frames))).float(), messages[-1].split(":")[-1]

    expected, words = restored("cpu.mkv", "--device", "cpu")
    waits, copies = [], []
    if where == "pretend":
        from pkf_torch.video.files.coding import FrameEncoder

        add = FrameEncoder.add

        def counted(*arguments):
            waits.append(device.waits)
            copies.append(len(device.copies))
            return add(*arguments)

        monkeypatch.setattr(FrameEncoder, "add", counted)
        monkeypatch.setattr("pkf_torch.cli.restore.choose_device", lambda *_, **__: DEVICE)
        monkeypatch.setattr(torch, "Generator", HostGenerator)
        monkeypatch.setattr("pkf_torch.video.pipeline.overlapped", on_one_thread)
    with pretend_cuda() if where == "pretend" else nullcontext() as device:
        found, same_words = restored("device.mkv")
    assert same_words == words
    assert (found - expected).abs().max() <= 1
    assert (found != expected).float().mean() < 0.01
    if where == "pretend":
        # The first frames are also searched for dust.
        assert torch.tensor(waits).diff()[3:].tolist() == [1] * 4
        assert device.replays == 6
        assert {kind for _, kind, _ in device.copies[copies[3] : copies[-1]]} == {dtype}

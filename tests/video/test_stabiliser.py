"""Shake goes, and what was meant stays."""

import math

import numpy as np
import pytest
import torch
from footage import make_video, photograph, restore_to
from helpers import assert_near, seeded
from pretend_cuda import pretend_cuda
from pretend_device import DEVICE
from scipy import ndimage
from torch.nn import functional

from pkf_torch import InputError
from pkf_torch.metrics import psnr
from pkf_torch.ops.camera_path import smoother_matrices, steady_pose
from pkf_torch.runtime.records import tensors_in
from pkf_torch.video import Noise, Stabiliser, read_video
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.files.reader import VideoReader

HEIGHT, WIDTH = 72, 96
TIME = torch.arange(30.0)


def filmed(places, name="motorcycle"):
    """Views from a camera at these places, (time, 2), to the nearest quarter of a pixel."""
    picture = photograph(name)
    corners = (4 * places).round().long() + torch.tensor([60, 100])
    views = [picture[:, top : top + 4 * HEIGHT, left : left + 4 * WIDTH] for left, top in corners]
    return functional.avg_pool2d(torch.stack(views), 4)


def shake(frames, pixels=3, seed=0):
    """With no drift of its own, which would be a pan."""
    jolts = torch.randn(frames, 2, generator=seeded(seed))
    lines = torch.linalg.qr(torch.stack([torch.ones(frames), torch.arange(frames)], 1)).Q
    jolts = jolts - lines @ lines.T @ jolts
    return pixels * jolts / jolts.std(0)


def offsets(clip, truth, part=(slice(10, -10), slice(10, -10))):
    """How far each frame is from the truth, in pixels, by least squares on the truth's slopes: (time, 2)."""
    ours, true = (ndimage.gaussian_filter(each[:, :3].mean(1).numpy(), (0, 1.5, 1.5)) for each in (clip, truth))
    change, *slopes = (
        torch.tensor(each[:, *part]).flatten(1) for each in (ours - true, *np.gradient(true, axis=(2, 1)))
    )
    return torch.linalg.lstsq(torch.stack(slopes, 2), change[..., None]).solution[..., 0]


PAN = torch.stack([1.5 * TIME, 0 * TIME], 1)
SHAKE = shake(30)
STEADY, SHAKY = filmed(PAN), filmed(PAN + SHAKE)


def test_a_twentieth_of_the_shake_is_left_the_pan_is_kept_and_the_border_is_real():
    output = Stabiliser()(Noise(2 / 255)(SHAKY, generator=seeded()))
    assert offsets(output, STEADY).square().mean().sqrt() < 0.05 * 3
    rim = torch.ones(HEIGHT, WIDTH, dtype=torch.bool)
    rim[4:-4, 4:-4] = False
    assert (output - STEADY)[3:-3, :, rim].square().mean() < 10**-2.8


@pytest.mark.parametrize("aspect", [1, 1.5])
def test_a_camera_that_turns_is_steadied(aspect):
    grey = ndimage.gaussian_filter(photograph().mean(0).numpy(), 2.5)[100:400:2, 100:500:2]
    views = []
    for angle in (0, *(0.02 * shake(12, 1)[:, 0]).tolist()):
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]) * [1, aspect]
        views.append(ndimage.affine_transform(grey, turn, [75, 100] - turn @ [35.5, 47.5], (HEIGHT, WIDTH)))
    upright, *turning = torch.tensor(np.stack(views))[:, None]
    errors = Stabiliser(pixel_aspect=aspect)(torch.stack(turning)) - upright
    assert errors[..., 4:-4, 4:-4].square().mean() < 10**-4.3


def test_something_large_that_moves_by_itself_does_not_take_the_camera_along():
    clip = SHAKY.clone()
    thing = photograph("astronaut")[:, 40:280:4, 150:294:4]
    for time, (frame, (x, y)) in enumerate(zip(clip, SHAKE.round().long(), strict=True)):
        part = frame[:, 26 - y + time % 4 :, 54 - x - time :][..., :36]
        part[:] = thing[:, : part.shape[1], : part.shape[2]]
    above = (slice(4, 16), slice(10, -10))
    assert offsets(Stabiliser()(clip), STEADY, above).diff(dim=0).std(0).max() < 0.2


def test_a_pan_that_starts_and_stops_is_followed():
    places = torch.stack([20 * (1 - (math.pi * ((torch.arange(60) - 20) / 20).clamp(0, 1)).cos()), torch.zeros(60)], 1)
    steps = functional.pad((places + shake(60, 0.5)).diff(dim=0), (0, 2, 1, 0)).double() / 200
    in_shot = functional.pad(torch.ones(60, dtype=torch.bool), (60, 60)).unfold(0, 121, 1)
    windows = functional.pad(steps, (0, 0, 60, 60)).unfold(0, 121, 1).mT
    path = 200 * (steps.cumsum(0) + steady_pose(windows, 0 * windows, in_shot, smoother_matrices(60, 30)))[:, 0]
    # One straight line would be 12 pixels out.
    assert (path - path.mean() - places[:, 0] + 20).abs().max() < 8
    assert path.diff(n=2).abs().max() < 0.2


def test_each_shot_is_steadied_by_itself():
    other = filmed(shake(6, seed=1), "astronaut")
    together = Stabiliser()(torch.cat([SHAKY[:6], other]))
    assert_near(together, torch.cat([Stabiliser()(SHAKY[:6]), Stabiliser()(other)]), 1e-3)


@pytest.mark.parametrize(
    "clip",
    [STEADY[:1].expand(10, -1, -1, -1), filmed(2 * PAN[:10]), torch.stack(list(water_frames(10, 64)))],
    ids=["fixed", "even pan", "water"],
)
def test_a_steady_camera_is_left_exactly_alone(clip):
    clip = Noise(2 / 255)(clip, generator=seeded())
    assert torch.equal(Stabiliser()(clip), clip)


def test_bars_stay_and_a_gate_is_not_repeated():
    clip = (0.4 + 0.6 * SHAKY[:12]).clone()
    clip[..., :10, :] = 0
    clip[..., -3:] *= 0.3
    output = Stabiliser()(clip)
    assert output[..., :10, :].max() < 1e-4
    assert output[..., 10:, :-3].min() > 0.3


def test_a_stream_in_batches_gives_the_same_and_its_memory_stays_flat():
    stabiliser, clips = Stabiliser(lookahead=4), torch.stack([SHAKY[:14], SHAKY[16:].flip(3)])
    early, state = stabiliser.run(clips[:, :10], stabiliser.initial_state((2,)))
    late, after = stabiliser.run(clips[:, 10:], state)
    assert len({sum(part.nbytes for part in tensors_in(each)) for each in (state, after)}) == 1
    streamed = torch.cat([early, late, stabiliser.flush(after)], 1)[:, stabiliser.delay :]
    assert_near(streamed[1], stabiliser(clips[1]), 1e-3)
    _, state = stabiliser.run(clips[:, 10:], stabiliser.reset(state, [True, False]))
    assert_near(stabiliser.flush(state)[0], stabiliser(clips[0, 10:]), 1e-3)


@pytest.mark.parametrize("size", [(1, 1), (3, 50), (37, 5), (40, 40)])
def test_any_size_what_is_lost_and_gradients(size):
    clip = SHAKY[:5, :1, : size[0], : size[1]].clone()
    clip[1, :, 0, 0] = clip[3] = torch.nan
    output = Stabiliser(lookahead=4)(clip.requires_grad_())
    assert output.isfinite().all()
    assert torch.autograd.grad(output.sum(), clip)[0].isfinite().all()


def test_it_works_where_the_frames_are():
    stabiliser = Stabiliser(lookahead=4)
    expected = stabiliser(SHAKY[:3])
    with pretend_cuda():
        assert_near(stabiliser(SHAKY[:3].to(DEVICE)).cpu(), expected, 1e-3)


@pytest.mark.parametrize("options", [{"lookahead": 0}, {"lookahead": 1000}, {"rate": 0}, {"pixel_aspect": math.nan}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Stabiliser(**options)


def woven(fields):
    frames = fields[0::2].clone()
    frames[:, :, 1::2] = fields[1::2, :, 1::2]
    return frames


@pytest.mark.parametrize(
    ("clip", "options", "frames"),
    [
        (woven(SHAKY), ("--field-order", "tff", "--strength", 0), slice(None)),
        (SHAKY, ("--fps", 15, "--start", 0.4), slice(12, None, 2)),
    ],
    ids=["fields", "a new rate, from a later start"],
)
def test_the_command_steadies(capsys, tmp_path, clip, options, frames):
    source = make_video(tmp_path / "in.mkv", clip)
    restore_to(capsys, source, tmp_path / "out.mkv", "--stabilize", "--lossless", *options)
    assert offsets(read_video(tmp_path / "out.mkv"), STEADY[frames]).square().mean().sqrt() < 0.05 * 3


def test_alpha_moves_with_an_enlarged_picture(capsys, tmp_path):
    clip = filmed(shake(8))
    source = make_video(
        tmp_path / "in.mkv", torch.cat([clip, 0.2 + 0.8 * clip[:, 1:2]], 1), codec="ffv1", pixels="bgra"
    )
    restore_to(capsys, source, tmp_path / "out.mkv", "--stabilise", "--lossless", "--scale", 2)
    with VideoReader(tmp_path / "out.mkv") as reader:
        output = functional.avg_pool2d(torch.stack([frame.picture for frame in reader]), 2)
    assert psnr(output[:, 3:], 0.2 + 0.8 * filmed(torch.zeros(8, 2))[:, 1:2]) > 30


def test_the_command_gives_a_fixed_camera_what_it_would_without(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", Noise(0.02)(STEADY[:1].expand(6, -1, -1, -1), generator=seeded()))
    restore_to(capsys, source, tmp_path / "plain.mkv", "--lossless")
    restore_to(capsys, source, tmp_path / "steadied.mkv", "--lossless", "--stabilise")
    assert torch.equal(read_video(tmp_path / "steadied.mkv"), read_video(tmp_path / "plain.mkv"))

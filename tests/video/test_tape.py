"""Lines that wander, and colour that is late and smeared."""

import numpy as np
import pytest
import torch
from footage import make_video, moving_picture, photograph, restore_to
from helpers import assert_near, seeded
from pretend_cuda import pretend_cuda
from pretend_device import DEVICE
from scipy import ndimage

from pkf_torch.metrics import psnr
from pkf_torch.ops.imaging import mix_channels
from pkf_torch.ops.yuv import BT601, yuv_matrix
from pkf_torch.video import Noise, Restorer, read_video
from pkf_torch.video.stages.dejitter import Dejitter
from pkf_torch.video.stages.recolour import Recolour

PAN = moving_picture(12, 64, 160, speed=3)
STILL = PAN[:1].expand_as(PAN)
YUV = yuv_matrix(BT601)


def wandering(clip, lines=0.01):
    """Each line is moved by 1 pixel RMS, which is alike over so many `lines`. SciPy's splines sample it."""
    shifts = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(len(clip), clip.shape[2])), lines)
    moved = torch.empty_like(clip)
    for (time, row), shift in np.ndenumerate(shifts / shifts.std()):
        moved[time, :, row] = torch.tensor(ndimage.shift(clip[time, :, row].numpy(), (0, shift), mode="nearest"))
    return Noise(3 / 255)(moved, generator=seeded()).clamp(0, 1)


def smeared(clip, delay, droop=0):
    planes = mix_channels(YUV, clip).numpy()
    chroma = ndimage.gaussian_filter1d(planes[:, 1:], 3)
    planes[:, 1:] = ndimage.shift(chroma, (0, 0, droop, delay), order=1, mode="nearest")
    return mix_channels(YUV.inverse(), torch.tensor(planes))


def error(clip, truth):
    return float((clip - truth).square().mean().sqrt())


def test_the_command_puts_a_still_scenes_lines_back(capsys, tmp_path):
    seen = wandering(STILL)
    source = make_video(tmp_path / "in.mkv", seen, codec="ffv1", pixels="bgr0")
    restore_to(capsys, source, tmp_path / "out.mkv", "--tape", "--lossless")
    assert error(read_video(tmp_path / "out.mkv"), STILL) < 0.4 * error(seen, STILL)


@pytest.mark.parametrize(("lines", "most"), [(0.01, 0.45), (2, 0.65)], ids=["jitter", "wobble"])
def test_lines_go_back_in_a_pan_and_after_a_cut(lines, most):
    clean = torch.cat([PAN[:8], PAN[:8].flip(2, 3)])
    seen = wandering(clean, lines)
    output = Dejitter()(seen)
    for shot in (slice(8), slice(8, None)):
        assert error(output[shot], clean[shot]) < most * error(seen[shot], clean[shot])


def test_a_stream_of_tape_in_batches_gives_the_same_through_a_reset():
    restorer = Restorer.pretrained(preset="fast", realism=0, tape=True)
    clips = torch.stack([smeared(wandering(PAN[:8, :, :32]), 3), PAN[:8, :, 32:]])
    early, state = restorer.run(clips[:, :4], restorer.initial_state((2,)))
    late, state = restorer.run(clips[:, 4:], restorer.reset(state, [True, False]))
    streamed = torch.cat([early, late, restorer.flush(state)], 1)[:, restorer.delay :]
    assert_near(streamed[0], torch.cat([restorer(clips[0, :4]), restorer(clips[0, 4:])]), 2e-3)
    assert_near(streamed[1], restorer(clips[1]), 2e-3)


@pytest.mark.parametrize(("delay", "droop", "gain"), [(0, 0, 0.5), (3, 0, 6), (-2, 0, 3), (2, 2, 5)])
def test_colour_is_moved_back_and_sharpened_and_the_luma_stays(delay, droop, gain):
    clean = photograph("coffee")[None, :, 100:260, 150:406]
    seen = smeared(clean, delay, droop)
    output = Recolour()(seen)
    assert psnr(output, clean) > psnr(seen, clean) + gain
    assert_near(*(mix_channels(YUV[:1], each) for each in (output, seen)), 1e-5)


@pytest.mark.parametrize("clean", [STILL[:6], PAN[:6]], ids=["fixed", "pan"])
def test_a_clean_clip_is_left_alone(clean):
    seen = Noise(3 / 255)(clean, generator=seeded())
    assert psnr(Recolour()(Dejitter()(seen)), seen) > 50


def test_the_colour_fringes_of_a_lens_are_no_delay():
    seen = PAN[:2].clone()
    seen[:, 0] = seen[:, 0].roll(1, 2)
    assert psnr(Recolour()(seen), seen) > 50


def test_a_device_is_never_waited_for_when_planned():
    seen = smeared(wandering(PAN[:2, :, :32]), 3)
    restorer = Restorer.pretrained(preset="fast", tape=True, missing="planned")
    expected = restorer(seen)
    with pretend_cuda() as device:
        restorer, seen = restorer.to(DEVICE), seen.to(DEVICE)
        waits = device.waits
        output = restorer(seen)
        assert device.waits == waits
        assert_near(output.cpu(), expected, 2e-3)


def test_a_tape_by_fields_with_dropouts_gains():
    clean = moving_picture(8, 96, 160, speed=3)
    seen = wandering(smeared(clean, 3))
    for time, frame in enumerate(seen):
        frame[:, 11 * time + 4, 15 * time :][:, :40] = 0.9
    without, with_it = (
        Restorer.pretrained(preset="fast", realism=0, interlaced=True, dust=True, tape=tape)(seen)
        for tape in (False, True)
    )
    assert psnr(with_it, clean) > psnr(without, clean) + 1.5


def test_deinterlaced_tape_is_sharpened_without_stripes(capsys, tmp_path):
    fields = wandering(torch.tensor(ndimage.gaussian_filter1d(PAN[:8].numpy(), 0.8)))
    frames = torch.stack([fields[0::2, :, 0::2], fields[1::2, :, 1::2]], 3).flatten(2, 3)
    source = make_video(tmp_path / "in.mkv", frames)
    along, across = [], []
    for blur in (0, 0.8):
        restore_to(capsys, source, tmp_path / "out.mkv", "--field-order", "tff", "--blur", blur, "--lossless")
        grey = read_video(tmp_path / "out.mkv").mean(1)
        along.append(grey.diff(dim=2).std())
        across.append(grey.diff(n=4, dim=1).std())
    assert along[1] > 1.25 * along[0]
    assert across[1] / across[0] < along[1] / along[0]

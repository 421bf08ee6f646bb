"""Dust, flicker and fields."""

import math

import pytest
import torch
from footage import analysed, moving_picture
from helpers import assert_near, seeded

from pkf_torch.benchmark.operations import Operations
from pkf_torch.metrics import psnr
from pkf_torch.ops.imaging import blur, upsample
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.stages.deflicker import Deflicker
from pkf_torch.video.stages.dust import Dust

PAN = 0.15 + 0.55 * moving_picture(30, 96, 128, speed=2)
OTHER = 0.8 * moving_picture(15, 96, 128).flip(2, 3)
EVERYTHING = dict.fromkeys(["dust", "scratches", "deflicker", "tape", "fill_masks", "fill_gaps"], True)
EVERYTHING["fill_lookahead"] = 2


def fast(**options):
    return Restorer.pretrained(preset="fast", realism=0, **options)


def test_streaks_and_specks_go_only_when_asked():
    marks = torch.zeros_like(PAN[:10])
    for time in range(0, 10, 3):
        marks[time, :, 20 + 5 * time, 30:70] = 100 / 255
        marks[time, :, 80:83, 10 * time : 10 * time + 3] = -80 / 255
    seen = Noise(5 / 255)(PAN[:10] + marks, generator=seeded())
    kept = [((fast(dust=dust)(seen) - PAN[:10]) * marks).sum() / marks.square().sum() for dust in (True, False)]
    assert kept[0] < 0.25
    assert kept[1] > 0.7


def test_a_hot_pixel_goes_though_it_never_moves():
    seen = torch.full((3, 3, 32, 32), 0.2)
    seen[:, 0, 9, 20] = 0.9
    assert_near(analysed(Dust())(seen), torch.full_like(seen, 0.2), 1e-5)


def test_motion_and_a_cut_are_not_dust():
    clip = torch.cat([PAN[:6], OTHER[:6]])
    assert (analysed(Dust())(clip) != clip).any(1).float().mean() < 0.001


def kept_share(marks, output, clean):
    return float(((output - clean) * marks).sum() / marks.square().sum())


def grainy(clip, level=2):
    return Noise(level / 255)(clip, generator=seeded())


@pytest.mark.parametrize("missing", ["detect", "planned"])
@pytest.mark.parametrize("coding_error", [0, 1])
def test_a_speck_goes_from_a_picture_that_is_shown_again(missing, coding_error):
    marks = torch.zeros_like(PAN[:6])
    marks[3, :, 40:45, 60:65] = 0.4
    orders = torch.tensor([[0, 1, 2, 2, 3, 3, 4, 5], [0, 1, 2, 3, 3, 3, 4, 5]])
    seen = grainy(grainy(PAN[:6] + marks)[orders], coding_error / 2)
    output = analysed(Dust(), missing=missing)(seen)
    assert kept_share(marks[orders], output, PAN[orders]) < 0.15
    assert torch.equal(output[:, 4], output[:, 5])


def test_a_soft_speck_leaves_no_outline():
    clean = torch.full((3, 3, 96, 96), 0.6)
    marks = torch.zeros_like(clean)
    marks[1, :, 20:25, 20:25] = -0.4
    rim = blur(marks) * (blur(marks) > -0.04)
    assert kept_share(rim, analysed(Dust())(grainy(clean + blur(marks), 4)), clean) < 0.3


def test_calm_frames_after_a_flash_are_not_repeats():
    clip = (0.4 + 0.04 * PAN[:8]).clone()
    clip[3] += 0.5
    assert torch.equal(analysed(Dust())(grainy(clip, 0.5)), grainy(clip, 0.5))


def test_black_after_a_lost_frame_is_not_a_repeat():
    clip = torch.cat([PAN[:2], torch.nan * PAN[:1], 0 * PAN[:1]])
    assert fast()(clip)[-1].mean() < 0.02


def test_the_film_options_ask_nothing_of_the_host_when_planned():
    restorer = fast(dust=True, scratches=True, deflicker=True, tape=True, missing="planned")
    _, state = restorer.run(PAN[:3, :, :32, :48], restorer.initial_state())
    with Operations() as operations:
        _, state = restorer.step(PAN[3, :, :32, :48], state)
        restorer.flush(state)
        restorer.marks(state)
    assert operations.counts.total()
    assert operations.syncs == 0


def test_gradients_through_the_film_options_are_finite():
    frames = PAN[:4, :, :32, :48].clone()
    frames[:, :, :, 20] = 1
    frames[2, :, 8:11, 8:11] = 0
    frames[:, :, 20:28, 30:40] = torch.nan
    restorer = fast(**EVERYTHING)
    for clip in (torch.cat([frames, frames[:1] * torch.nan, frames[:1]]), torch.zeros_like(frames)):
        (gradient,) = torch.autograd.grad(restorer(clip.requires_grad_()).square().sum(), clip)
        assert gradient.isfinite().all()


@pytest.mark.parametrize("size", [(1, 1), (3, 50), (37, 5)])
def test_the_film_options_take_any_size(size):
    frames = PAN[:5, :1, : size[0], : size[1]].clone()
    frames[1, :, 0, 0] = frames[3] = torch.nan
    restorer = fast(**EVERYTHING)
    assert restorer(frames).isfinite().all()


def test_a_faint_hair_goes_from_a_dark_wall_and_fine_boards_stay():
    rows = torch.arange(96.0)[:, None]
    weave = torch.tensor([0, 1.4, -0.8, 0.5, 2.2])[:, None, None, None]
    wall = (0.2 + 0.012 * torch.sin(1.1 * (rows + weave))).expand(5, 3, 96, 128).clone()
    wall[..., 64:] = 0.7 - 0.4 * torch.sin(0.45 * (rows + weave)) ** 8
    hair = torch.zeros_like(wall)
    hair[2] = -0.1 * (2 - (torch.arange(128) - 20 - rows / 4).abs()).clamp(0, 1) * ((rows > 20) & (rows < 70))
    seen = grainy(wall + hair)
    output = analysed(Dust())(seen)
    assert kept_share(hair, output, wall) < 0.2
    assert torch.equal(output[..., 64:], seen[..., 64:])


@pytest.mark.parametrize("speed", [8, 14])
def test_a_small_fast_ball_is_not_dust(speed):
    time = torch.arange(7.0)[:, None, None, None]
    distance = torch.hypot(torch.arange(128) - 15 - speed * time, torch.arange(96)[:, None] - 40 - time)
    ball = (4 - distance).clamp(0, 1) * (1 - PAN[:7])
    output = analysed(Dust())(grainy(PAN[:7] + ball))
    assert min(map(kept_share, ball, output, PAN[:7])) > 0.8


def test_dust_strength_sets_how_faint_a_speck_may_be():
    clean = torch.full((3, 3, 48, 48), 0.5)
    marks = torch.zeros_like(clean)
    marks[1, :, 20:24, 20:24] = 0.07
    seen = grainy(clean + marks, 1)
    kept = [kept_share(marks, fast(dust=True, dust_strength=s, strength=0)(seen), clean) for s in (0.5, 1.5)]
    assert kept[0] > 0.9
    assert kept[1] < 0.2


def test_the_dots_of_rolling_credits_are_not_hot_pixels():
    page = torch.zeros(3, 96, 64)
    page[:, 4::16, 8:40] = 1
    page[:, 10::16, 50] = 1
    credits = torch.stack([page[:, 3 * time : 3 * time + 64] for time in range(5)])
    assert torch.equal(analysed(Dust())(credits)[..., 8:-8, :], credits[..., 8:-8, :])


TIME = torch.arange(30.0)[:, None, None, None]
HEIGHT = torch.linspace(0, 1, 96)[:, None]
FLICKERS = {
    "every other frame": (1 - 0.1 * (TIME % 2), 0.2),
    "a cycle of three": (1 - 0.1 * (TIME % 3 == 0), 0.2),
    "every ninth": (1 - 0.5 * (TIME % 9 == 4), 0.2),
    "bands at 24 a second": (1 + 0.08 * torch.sin(2 * math.pi * (100 * TIME / 24 + 3 * HEIGHT)), 0.25),
    "bands at 30 a second": (1 + 0.08 * torch.sin(2 * math.pi * (100 * TIME / 30 + 3 * HEIGHT)), 0.25),
}


@pytest.mark.parametrize("kind", FLICKERS)
def test_flicker_that_is_periodic_rare_or_in_bands(kind):
    gain, most = FLICKERS[kind]
    before, after = ((clip - PAN).diff(dim=0).norm() for clip in (PAN * gain, analysed(Deflicker())(PAN * gain)))
    assert after < most * before


def test_wandering_flicker_through_repeats_and_a_black_border():
    gain = 1 + 0.1 * torch.randn(21, generator=seeded()).unfold(0, 2, 1).mean(1)
    order = torch.arange(20).repeat_interleave(torch.tensor([1, 2, 3, 1]).repeat(5))
    seen = grainy(PAN[:20] * gain[:, None, None, None])[order] * (torch.arange(128) > 20)
    output = analysed(Deflicker())(seen)
    before, after = (clip.mean((1, 2, 3)).diff(n=2).norm() for clip in (seen, output))
    assert after < 0.25 * before
    assert not output[..., :20].any()


@pytest.mark.parametrize("kind", ["even", "colour", "across the picture"])
def test_flicker_is_evened_out(kind):
    gains = 0.06 * torch.randn(30, 3 if kind == "colour" else 1, 1, 1, generator=seeded())
    seen = PAN * (1 + gains * (torch.linspace(-1.5, 1.5, 128) if kind == "across the picture" else 1))
    assert psnr(analysed(Deflicker())(seen), PAN) > psnr(seen, PAN) + 6


@pytest.mark.parametrize(
    "clip",
    [
        PAN * torch.linspace(1, 0.3, 30)[:, None, None, None],
        torch.cat([PAN[:15], OTHER]),
        torch.cat([0.6 * PAN[:15], PAN[15:]]),
        PAN * (0.6 + 0.1 * (TIME - 13).clamp(0, 4)),
    ],
    ids=["fade", "cut", "light", "slow light"],
)
def test_real_changes_of_light_stay(clip):
    assert psnr(analysed(Deflicker())(clip), clip) > 43


def test_flames_are_not_flicker():
    clip = 0.3 * PAN[:1].repeat(14, 1, 1, 1)
    clip[..., 16:80, 16:112] += 0.6 * upsample(torch.rand(14, 1, 10, 18, generator=seeded()), (64, 96)) ** 2
    assert psnr(analysed(Deflicker())(clip), clip) > 40


def test_uneven_flicker_goes_from_a_picture_of_little_contrast():
    clean = 0.4 + 0.15 * PAN[:14]
    seen = clean * upsample(1 + 0.08 * torch.randn(14, 1, 3, 3, generator=seeded()), (96, 128), "bicubic")
    assert psnr(analysed(Deflicker())(seen), clean) > psnr(seen, clean) + 6


@pytest.mark.parametrize("height", [32, 31])
def test_each_field_is_restored_as_a_video_of_its_own(height):
    seen = Noise(0.05)(PAN[:3, :, :height, :48], generator=seeded())
    output = fast(interlaced=True)(seen)
    assert output.shape == seen.shape
    assert_near(output[:, :, 0::2], fast()(seen[:, :, 0::2]), 1e-5)

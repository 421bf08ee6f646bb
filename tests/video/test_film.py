"""Dust, flicker and fields."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded

from pkf_torch.metrics import psnr
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.stages.deflicker import Deflicker
from pkf_torch.video.stages.dust import Dust

PAN = 0.15 + 0.55 * moving_picture(30, 96, 128, speed=2)
OTHER = 0.8 * moving_picture(15, 96, 128).flip(2, 3)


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
    assert_near(Dust()(seen), torch.full_like(seen, 0.2), 1e-5)


def test_motion_and_a_cut_are_not_dust():
    clip = torch.cat([PAN[:6], OTHER[:6]])
    assert (Dust()(clip) != clip).any(1).float().mean() < 0.001


@pytest.mark.parametrize("kind", ["even", "colour", "across the picture"])
def test_flicker_is_evened_out(kind):
    gains = 0.06 * torch.randn(30, 3 if kind == "colour" else 1, 1, 1, generator=seeded())
    seen = PAN * (1 + gains * (torch.linspace(-1.5, 1.5, 128) if kind == "across the picture" else 1))
    assert psnr(Deflicker()(seen), PAN) > psnr(seen, PAN) + 6


@pytest.mark.parametrize(
    "clip",
    [
        PAN * torch.linspace(1, 0.3, 30)[:, None, None, None],
        torch.cat([PAN[:15], OTHER]),
        torch.cat([0.6 * PAN[:15], PAN[15:]]),
    ],
    ids=["fade", "cut", "light"],
)
def test_real_changes_of_light_stay(clip):
    assert psnr(Deflicker()(clip), clip) > 43


@pytest.mark.parametrize("height", [32, 31])
def test_each_field_is_restored_as_a_video_of_its_own(height):
    seen = Noise(0.05)(PAN[:3, :, :height, :48], generator=seeded())
    output = fast(interlaced=True)(seen)
    assert output.shape == seen.shape
    assert_near(output[:, :, 0::2], fast()(seen[:, :, 0::2]), 1e-5)

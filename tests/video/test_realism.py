"""What the shipped realism adds, and where it adds nothing."""

import pytest
import torch
from footage import moving_picture, photograph
from helpers import assert_near, missed, seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import blur, downsample
from pkf_torch.video import Compression, Noise, Restorer

every_preset = pytest.mark.parametrize("preset", ["default", "fast"])


def offset(seen, **options):
    return Restorer.pretrained(realism=1, **options)(seen) - Restorer.pretrained(realism=0, **options)(seen)


def rms(values):
    return 255 * float(values.square().mean().sqrt())


def pan(speed):
    return torch.stack([photograph()[:, 150:246, 250 + speed * time :][..., :128] for time in range(10)])


@pytest.mark.parametrize("scale", [2, 4])
def test_enlarging_gets_more_of_the_truths_detail(scale):
    clean = pan(1)[:4]
    plain, real = (Restorer.pretrained(scale=scale, realism=realism)(downsample(clean, scale)) for realism in (0, 1))
    assert 1.1 * metrics.detail(plain, clean) < metrics.detail(real, clean) < 1.1
    assert metrics.psnr(real, clean) > metrics.psnr(plain, clean) - 1


@pytest.mark.parametrize("speed", [0, 4])
@pytest.mark.parametrize("scale", [1, 4])
def test_detail_moves_with_the_picture_and_does_not_boil(speed, scale):
    """Detail that was new in each frame would change by 1.4 times its own size."""
    clean = pan(speed)
    seen = Compression(30)(clean) if scale == 1 else downsample(clean, scale)
    added = offset(seen, scale=scale)[6:]
    moved = added[1:, ..., 8:-8] - added[:-1].roll(-speed, -1)[..., 8:-8]
    assert rms(moved) < 0.7 * rms(added)


@every_preset
def test_clean_footage_is_left_alone(preset):
    assert rms(offset(moving_picture(4, 96, 128), preset=preset)) < 0.5


@pytest.mark.parametrize("scale", [1, 2, 4])
def test_a_flat_sky_stays_flat(scale):
    sky = torch.tensor([0.4, 0.6, 0.9])[:, None, None] + torch.linspace(0, 0.05, 64)[:, None]
    sky = sky.expand(8, 3, 64, 64)
    seen = Noise(15 / 255)(sky, generator=seeded()) if scale == 1 else downsample(sky, scale)
    assert rms(offset(seen, scale=scale)[-2:]) < 1


def test_realism_is_a_share_of_one_offset_that_keeps_the_colours():
    seen = Compression(30)(0.2 + 0.6 * pan(1)[:4])
    plain, half, whole = (Restorer.pretrained(realism=realism)(seen) for realism in (0, 0.5, 1))
    assert_near(half, (plain + whole) / 2, 1e-5)
    assert rms((whole - plain).diff(dim=1)) < 1e-3 < rms(whole - plain)
    assert abs(float((whole - plain).mean())) < 0.5 / 255


def test_a_repeated_or_lost_frame_keeps_its_detail():
    seen = Noise(15 / 255)(pan(1)[:3], generator=seeded())[[0, 1, 1, 2, 2]]
    seen[4] = torch.nan
    output = Restorer.pretrained(realism=1)(seen)
    assert_near(output[[2, 4]], output[[1, 3]], 1e-5)


def test_strength_0_leaves_the_picture_alone_with_an_enhancer_too():
    seen = pan(1)[:2, :, :32, :32]
    restorer = Restorer.pretrained(preset="fast", enhancer=lambda picture: 2 * picture - blur(picture), strength=0)
    assert torch.equal(restorer(seen), seen)


def test_a_part_of_a_clip_with_repeats_gets_the_wholes_noise():
    seen = Noise(15 / 255)(pan(1)[:3, :, :32, :32], generator=seeded())[[0, 0, 1, 1, 2]]
    restorer = Restorer.pretrained(preset="fast")
    _, whole = restorer.run(seen, restorer.initial_state())
    _, part = restorer.run(seen[4:], restorer.initial_state()._replace(first=4))
    assert whole.memory[-1].state.number == part.memory[-1].state.number == 5


@missed("9.4 levels, beside highlights and edges")
def test_enlarging_a_compressed_clip_draws_no_dark_dots():
    added = offset(Compression(42)(moving_picture(4, 64, 64)), scale=4)
    assert 255 * added.quantile(0.001) > -9

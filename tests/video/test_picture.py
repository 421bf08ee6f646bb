"""What belongs to the picture is kept, however much it looks like damage."""

import pytest
import torch
from footage import moving_picture, photograph
from helpers import missed, seeded
from PIL import Image, ImageDraw, ImageFont
from torchvision.transforms.functional import to_tensor

from pkf_torch import metrics
from pkf_torch.ops.imaging import gaussian_blur
from pkf_torch.video import Compression, Noise, Restorer

STILL = moving_picture(1, 96, 128).expand(12, -1, -1, -1)
SENTENCE = "A filter that minimises error gives smeared, frozen video. A perceptual one looks and moves like life. "
EACH_PRESET = pytest.mark.parametrize("preset", ["best", "balanced", "fast"])


def restored(clip, preset="balanced"):
    return Restorer.pretrained(preset=preset, realism=0)(clip)


def share_kept(output, base, part):
    """Of `part`, which was added to `base`, in each frame."""
    return ((output - base) * part).sum((1, 2, 3)) / part.expand_as(base).square().sum((1, 2, 3))


@EACH_PRESET
@pytest.mark.parametrize(
    ("paper", "ink"), [("white", "black"), ("#141414", "#464646"), ("grey", "#646464"), ("blue", "red")]
)
def test_small_print(preset, paper, ink):
    page = Image.new("RGB", (192, 128), paper)
    for line in range(13):
        ImageDraw.Draw(page).text((0, 10 * line), (2 * SENTENCE)[7 * line :], ink, ImageFont.load_default(9))
    clip = to_tensor(page).expand(7, -1, -1, -1)
    assert (restored(clip, preset) - clip).square().mean((1, 2, 3)).max() < 10**-3.8


def test_dense_texture_in_a_pan():
    picture = photograph()
    clip = torch.stack([picture[:, 150:278, 250 + 2 * time : 378 + 2 * time] for time in range(10)])
    assert metrics.psnr(restored(clip), clip) > 48


@missed("66% is kept in the first frame, which has nothing to tell it from noise by")
@pytest.mark.parametrize("speed", [0, 2])
def test_the_grain_of_paper(speed):
    drawing = 0.4 + 0.4 * (moving_picture(1, 96, 160)[0] > 0.5)
    grain = 4 / 255 * torch.randn(1, 96, 160, generator=seeded())
    base, part = (torch.stack([each[..., speed * time :][..., :128] for time in range(8)]) for each in (drawing, grain))
    assert share_kept(restored(base + part), base, part).min() > 0.8


@EACH_PRESET
@pytest.mark.parametrize(("cover", "length", "speed"), [(0.01, 1, 3), (0.003, 5, 3), (0.05, 1, 8)])
def test_snow_and_rain(preset, cover, length, speed):
    drops = torch.rand(1, 1, 200, 128, generator=seeded()) < cover
    flakes = 12 / 255 * torch.stack([drops.roll(row, 2) for row in range(length)]).any(0)
    snow = torch.cat([flakes.roll(speed * time, 2)[..., :96, :] for time in range(12)])
    assert share_kept(restored(0.9 * STILL + snow, preset), 0.9 * STILL, snow).mean() > 0.8


FAINT_GRAIN = missed("it is taken for the codec's marks, which realism gives back")


@pytest.mark.parametrize(
    ("preset", "reach", "level", "crf"),
    [("best", 0.7, 3, 15), ("balanced", 0.7, 3, 15), pytest.param("balanced", 1.3, 2.5, 20, marks=FAINT_GRAIN)],
)
def test_grain_under_a_codec_is_halved(preset, reach, level, crf):
    soft = gaussian_blur(STILL.mean(1, keepdim=True), 2)
    grain = gaussian_blur(torch.randn(soft.shape, generator=seeded()), reach)
    clip = Compression(crf)((soft + level / 255 * grain / grain.std()).expand(-1, 3, -1, -1))
    output = Restorer.pretrained(preset=preset)(clip)
    assert output[4:].std(0).mean() < 0.5 * clip[4:].std(0).mean()


@missed("fine chroma has no state, and 30% bleeds")
def test_colour_stays_inside_its_edge():
    clip = torch.full((12, 3, 64, 64), 0.4)
    clip[:, :, 20:44, 20:44] = torch.tensor([0.8, 0.2, 0.2])[:, None, None]
    output = restored(Noise(15 / 255)(clip, generator=seeded()))[4:]
    redness = output[:, 0] - output[:, 1:].mean(1)
    assert redness[:, 24:40, [19, 44]].mean() < 0.1 * 0.6


@missed("the outer columns have several times the error")
def test_the_error_is_even_up_to_the_edges():
    ramp = torch.linspace(0.3, 0.7, 100).expand(40, 3, 70, 100)
    error = (restored(Noise(25 / 255)(ramp, generator=seeded())) - ramp)[4:]
    by_column = error.square().mean((0, 1, 2)).sqrt()
    assert by_column.max() < 1.3 * by_column.min()


def test_noise_that_was_not_clipped():
    clean = (1.6 * moving_picture(8, 96, 128) - 0.25).clamp(0, 1)
    noisy = clean + 30 / 255 * torch.randn(clean.shape, generator=seeded())
    assert metrics.psnr(restored(noisy), clean) > metrics.psnr(restored(noisy.clamp(0, 1)), clean)


@EACH_PRESET
@pytest.mark.parametrize("scale", [2, 4])
def test_an_enlarged_grey_card_has_no_false_colour_and_no_halo(preset, scale):
    rows, columns = torch.meshgrid(torch.arange(48), torch.arange(48), indexing="ij")
    patterns = torch.where(columns < 24, (rows + columns) % 2, (rows % 3 == 0) & (columns % 3 == 0))
    edge = gaussian_blur(0.2 + 0.6 * (columns >= 24), 0.5)
    card = (255 * torch.where(rows < 16, 0.1 + 0.8 * patterns, edge)).round().expand(3, 3, -1, -1)
    output = 255 * Restorer.pretrained(preset=preset, scale=scale, realism=1)(card / 255)
    assert (output.amax(1) - output.amin(1)).max() <= 2
    assert (output[..., 26 * scale :, :] - 127.5).abs().max() <= 76.5 + 10

"""Things that belong to the picture, though they look much like damage."""

import functools
import string
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pkf_torch.ops.imaging import blur
from pkf_torch.video.examples.sampler import Sampler

_LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + ".," + " " * 20)


def snow(sampler: Sampler, length: int, size: int, brightest: float = 0.4) -> Tensor:
    """Bright specks that fall, as snow or as rain: (length, 1, size, size)."""
    specks = sampler.normal(1, 1, 4 * size, size) > sampler.uniform(1.5, 3)
    flakes = specks * sampler.scale(0.02, brightest)
    if sampler.chance(0.4):
        # Rain falls in streaks.
        flakes = torch.stack([flakes.roll(row, 2) for row in range(sampler.index(2, 8))]).amax(0)
    flakes = torch.lerp(flakes, 3 * blur(flakes), sampler.uniform(0, 1) * sampler.chance(0.3))
    step = (sampler.index(1, 11), sampler.index(-2, 3) * sampler.chance(0.6))
    return torch.cat([flakes.roll((step[0] * time, step[1] * time), (2, 3))[..., :size, :] for time in range(length)])


def printed(sampler: Sampler, clip: Tensor) -> Tensor:
    """The clip under small print or one-pixel patterns, of any colours, that stand still or scroll."""
    length, _, size, _ = clip.shape
    cover = _text(sampler, size) if sampler.chance(0.8) else _pattern(sampler, size)
    step = (sampler.index(-3, 4), sampler.index(-3, 4)) if sampler.chance(0.3) else (0, 0)
    cover = torch.stack([cover.roll((step[0] * time, step[1] * time), (0, 1)) for time in range(length)])[:, None]
    is_grey = sampler.chance(0.45)
    paper, ink = (_colour(sampler, is_grey=is_grey) for _ in range(2))
    if sampler.chance(0.35):
        ink = torch.lerp(paper, ink, sampler.scale(0.1, 1))
    return torch.lerp(clip if sampler.chance(0.25) else paper.expand_as(clip), ink, cover)


def _colour(sampler: Sampler, *, is_grey: bool) -> Tensor:
    """Print often has the purest colours that there are."""
    return (0.5 + 0.5 * sampler.normal(1 if is_grey else 3, 1, 1)).clamp(0, 1).expand(3, 1, 1)


def _text(sampler: Sampler, size: int) -> Tensor:
    from PIL import Image, ImageDraw

    page = Image.new("L", (size, size))
    height = round(sampler.scale(7, 16))
    pen = ImageDraw.Draw(page)
    pen.fontmode = "L" if sampler.chance(0.85) else "1"
    for top in range(-sampler.index(0, height), size, height + sampler.index(0, 5)):
        pen.text((0, top), "".join(sampler.numbers.choice(_LETTERS, size // 2)), 255, _font(height))
    return torch.as_tensor(np.array(page), device=sampler.device) / 255


@functools.cache
def _font(height: int) -> Any:
    from PIL import ImageFont

    return ImageFont.load_default(height)


def _pattern(sampler: Sampler, size: int) -> Tensor:
    """Lines, chequers or dots, in a part of the picture."""
    places = torch.arange(size)
    across, down = ((places % period < sampler.index(1, period)) for period in (sampler.index(2, 6) for _ in "xy"))
    choices = [across.expand(size, -1), down[:, None].expand(-1, size), across ^ down[:, None], across & down[:, None]]
    top, left = (sampler.index(0, size // 2) * sampler.chance(0.6) for _ in "xy")
    return (choices[sampler.index(0, 4)] & (places >= left) & (places[:, None] >= top)).float()

"""A lake at sunset, rendered from waves and a painted sky, for when there is no clip."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

_HORIZON = 0.36
_WAVES = 56
_SUN = (0.16, 0.13)
# The painted sky reaches this far, in picture sizes, to each side and upwards.
_SKY_REACH = 1.0


def water_frames(count: int, size: int, *, wind: float = 0.15, seed: int = 0) -> Iterator[Tensor]:
    """Frames of shape (3, size, size), at 30 a second.

    `wind` is the random nudge to each wave's phase, in radians a frame. The lake forgets its past in 1 / wind² frames.
    """
    generator = torch.Generator().manual_seed(seed)
    sky = _paint_sky(2 * size, generator)
    centres = (torch.arange(size) + 0.5) / size
    down, across = torch.meshgrid(centres - _HORIZON, centres - 0.5, indexing="ij")
    shore = int((centres < _HORIZON).sum())
    above = _look_at(sky, across[:shore], -down[:shore])
    down, across = down[shore:], across[shore:]
    slopes, speeds = _wave_slopes(across, down, size, generator)
    phase = torch.zeros(_WAVES)
    for _ in range(count):
        phase = phase + speeds / 30 + wind * torch.randn(_WAVES, generator=generator)
        sideways, forwards = (torch.cat([phase.cos(), phase.sin()]) @ slopes).view(2, *down.shape)
        elevation = (down + 2 * forwards * (0.25 + down).clamp_max(0.6)).abs()
        reflection = _look_at(sky, across + 1.2 * sideways * (0.05 + down), elevation)
        fresnel = 0.22 + 0.7 * torch.exp(-3.2 * (down + forwards).clamp_min(0))
        water = torch.lerp(_colour(0.02, 0.09, 0.14).expand_as(reflection), reflection, fresnel)
        yield torch.cat([above, water], 1).clamp(0, 1)


def _colour(*rgb: float) -> Tensor:
    return torch.tensor(rgb)[:, None, None]


def _look_at(sky: Tensor, across: Tensor, elevation: Tensor) -> Tensor:
    grid = torch.stack([across / _SKY_REACH, 2 * elevation / _SKY_REACH - 1], -1)
    return functional.grid_sample(sky[None], grid[None], "bilinear", "border", False)[0]


def _wave_slopes(across: Tensor, down: Tensor, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The surface's two slopes at each pixel, per cosine and sine of each wave's phase, and the waves' speeds."""
    distance = 1 / (down + 0.03)
    number = torch.logspace(math.log10(3), math.log10(42), _WAVES)
    heading = 0.55 * torch.randn(_WAVES, generator=generator)
    direction = torch.stack([heading.sin(), heading.cos()], 1)
    phase = number[:, None] * (direction @ torch.stack([across * distance, distance]).flatten(1))
    phase = phase + 2 * math.pi * torch.rand(_WAVES, 1, generator=generator)
    # Far waves are smaller than a pixel, and would alias.
    strength = 0.017 * torch.exp(-(number[:, None] * distance.flatten().square() / size / 2.5).square())
    waves = torch.cat([strength * phase.cos(), -strength * phase.sin()])
    return (direction.repeat(2, 1)[:, :, None] * waves[:, None]).flatten(1), 1.6 * number.sqrt()


def _fractal(rows: int, columns: int, coarsest: tuple[int, int], octaves: int, generator: torch.Generator) -> Tensor:
    total = torch.zeros(rows, columns)
    for octave in range(octaves):
        knots = torch.randn(1, 1, coarsest[0] * 2**octave, coarsest[1] * 2**octave, generator=generator)
        total += 0.55**octave * functional.interpolate(knots, (rows, columns), mode="bicubic")[0, 0]
    return total


def _paint_sky(rows: int, generator: torch.Generator) -> Tensor:
    """Sky, sun, clouds and hills, in rows of rising elevation. The sun is brighter than white, so that it glints."""
    columns = 2 * rows
    up = (torch.arange(rows)[:, None] + 0.5) / rows * _SKY_REACH
    across = torch.linspace(-_SKY_REACH, _SKY_REACH, columns)
    sky = torch.lerp(_colour(1.0, 0.62, 0.30), _colour(0.80, 0.50, 0.52), (up / 0.2).clamp_max(1))
    sky = torch.lerp(sky, _colour(0.24, 0.42, 0.70), ((up - 0.12) / 0.3).clamp(0, 1))
    from_sun = torch.hypot(across - _SUN[0], up - _SUN[1])
    sky = sky + _colour(0.7, 0.45, 0.15) * torch.exp(-from_sun / 0.11)
    clouds = torch.sigmoid(3 * _fractal(rows, columns, (20, 6), 5, generator) - 1.5) * ((up - 0.12) / 0.1).clamp(0, 1)
    sky = torch.lerp(sky, _colour(1.0, 0.76, 0.62), 0.65 * clouds)
    sky = sky + _colour(3.0, 2.4, 1.3) * torch.sigmoid((0.024 - from_sun) * 500)
    ranges = (
        (0.075, 0.022, 8, (0.47, 0.33, 0.42)),
        (0.04, 0.014, 12, (0.24, 0.19, 0.29)),
        (0.016, 0.004, 90, (0.06, 0.08, 0.11)),
    )
    for height, roughness, knots, shade in ranges:
        ridge = height * (0.7 + 2.5 * (across - _SUN[0]).abs().clamp_max(0.5))
        ridge = ridge + roughness * _fractal(1, columns, (1, knots), 5, generator)
        sky = torch.lerp(sky, _colour(*shade).expand_as(sky), torch.sigmoid((ridge - up) * 2 * rows))
    return sky

"""Evening out brightness and colour that jump from frame to frame: evenly, in bands, or across the picture.

Each step from one picture to the next is measured along the motion: in tone, as `Tone` does, in the gain of each row,
and in that of each part of the picture. The steps add up to a level, and the flicker is what a smooth line through
that level leaves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit
from pkf_torch.ops.flicker import flicker_at
from pkf_torch.ops.imaging import blur, per_item, upsample
from pkf_torch.ops.motion import warp
from pkf_torch.ops.shots import thumbnail
from pkf_torch.ops.tone import retoned, tone_of
from pkf_torch.video.stages.choosing import choose, unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

_REACH = 12
# Gains are measured in cells of this many of a thumbnail's pixels.
_CELL = 8
# Added before a ratio is taken, since the gain of what is nearly black cannot be seen.
_DARK = 0.02
_FAINT_GAIN = 0.008


class Step(NamedTuple):
    """From the picture before. Gains are logs."""

    tone: Tensor  # (batch, 2, 3)
    bands: Tensor  # (batch, 3, rows, 1)
    cells: Tensor  # (batch, 3, rows, columns)
    shift: Tensor  # (batch, 2, 1, 1): the usual motion
    is_cut: Tensor
    is_repeat: Tensor


class Measured(NamedTuple):
    picture: Picture
    small: Tensor
    step: Step


class Evened(NamedTuple):
    pixels: Tensor
    steps: tuple[Step, ...]  # into this picture, and into those just before


class Deflicker(LookAhead[Measured, Evened]):
    """It needs the motion, repeats and cuts that `Analyse` notes."""

    lag = _REACH

    def enter(self, picture: Picture, newest: Measured | None) -> Measured:
        held = None
        if newest is not None:
            no_step = Step._make(torch.zeros_like(part) for part in newest.step)
            held = newest.small, no_step._replace(is_repeat=~no_step.is_repeat)
        return Measured(picture, *unless_repeated(picture, self.tuning, held, lambda: _measured(picture, newest)))

    def settle(self, waiting: Sequence[Measured], past: Evened | None) -> tuple[Picture, Evened]:
        picture = waiting[0].picture
        last, earlier = past or (None, ())
        steps = (*earlier, *(entry.step for entry in waiting))
        pixels = unless_repeated(picture, self.tuning, last, lambda: _evened(picture, steps, len(earlier)))
        return picture._replace(pixels=pixels), Evened(pixels, steps[: len(earlier) + 1][-_REACH:])


def _measured(picture: Picture, newest: Measured | None) -> tuple[Tensor, Step]:
    motion, _, is_cut = picture.analysis
    assert motion is not None
    assert is_cut is not None
    small = thumbnail(picture.pixels)
    moved = small if newest is None else choose(is_cut, small, warp(newest.small, motion))
    if picture.absent is not None:
        small = torch.where(fit(picture.absent.to(small), small.shape[2:]) > 0, moved, small)
    shift = motion.detach().flatten(2).median(2).values[..., None, None] * per_item(~is_cut)
    return small, Step(*_step(moved, small), shift, is_cut, torch.zeros_like(is_cut))


def _step(moved: Tensor, small: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Blurring both hides that moving one of them has softened it.
    now, before = blur(small), blur(moved)
    # What is clipped shows no gain, and what moved by itself would be taken for one.
    brightest = torch.maximum(small, moved).amax(1, keepdim=True)
    usable = ((brightest > _DARK) & (brightest < 0.98)).to(small) + 1e-4
    weight = usable
    grid = [-(-side // _CELL) for side in small.shape[2:]]
    lit = now.clamp_min(0) + _DARK
    for is_last in (False, True):
        last_tone = tone_of(before, weight)
        tone = tone_of(now, weight) - last_tone
        expected = retoned(before, last_tone, -tone).clamp_min(0) + _DARK
        # A band crosses the whole picture, as little that really moves does.
        bands = torch.where(usable > 0.5, lit / expected, torch.nan).nanmedian(3, keepdim=True).values.nan_to_num(1)
        expected = expected * bands
        cells = blur(fit(weight * lit, grid)) / blur(fit(weight * expected, grid))
        if not is_last:
            misfit = (lit - expected * upsample(cells, now.shape[2:])).square().mean(1, keepdim=True)
            usual = per_item(misfit.flatten(1).median(1).values) + 1e-6
            weight = usable / (1 + misfit / (12 * usual)).square()
    return tone, bands.log(), cells.log()


def _evened(picture: Picture, steps: Sequence[Step], centre: int) -> Tensor:
    tones, bands, cells, shifts, cuts, repeats = (torch.stack(parts) for parts in zip(*steps, strict=True))
    # The steps follow the picture, so they add up only where the picture's parts are now.
    travelled = shifts.cumsum(0)
    to_then = (travelled[centre] - travelled).flatten(0, 1)
    bands, cells = (warp(part.flatten(0, 1), to_then, "bilinear").view_as(part) for part in (bands, cells))

    def flicker(series: Tensor) -> Tensor:
        return flicker_at(centre, series.flatten(2), cuts, repeats, _REACH).view(series.shape[1:])

    pixels = picture.pixels
    tone = torch.stack([flicker(part) for part in tones.unbind(2)], 1)
    uneven = flicker(bands) + upsample(flicker(cells), (bands.shape[3], cells.shape[4]))
    # Motion that was not followed leaves faint gains in every clip, and those are no flicker.
    power = uneven.square().mean((1, 2, 3), keepdim=True)
    gain = (-uneven * power / (power + _FAINT_GAIN**2)).exp()
    flat = ((pixels + _DARK) * upsample(gain, pixels.shape[2:])).sub_(_DARK)
    sample = pixels[..., ::6, ::6]
    evened = retoned(flat, tone_of(sample, (sample.amax(1, keepdim=True) > _DARK).to(sample) + 1e-4), tone)
    # A black border does not flicker with the picture.
    evened = torch.lerp(pixels, evened, (pixels.amax(1, keepdim=True) / (2 * _DARK)).clamp(0, 1)).clamp(0, 1)
    return evened if picture.absent is None else evened * ~picture.absent

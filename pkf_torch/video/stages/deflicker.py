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
from pkf_torch.ops.light import DARK, LightChange, evenly_lit, light_change
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.shots import thumbnail
from pkf_torch.ops.specks import in_view
from pkf_torch.ops.tone import retoned, tone_of
from pkf_torch.video.stages.choosing import choose, unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

_REACH = 12
_FAINT_GAIN = 0.008


class Step(NamedTuple):
    """From the picture before."""

    light: LightChange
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
            light, shift, is_cut, _ = newest.step
            no_change = LightChange._make(map(torch.zeros_like, light))
            held = newest.small, Step(no_change, 0 * shift, torch.zeros_like(is_cut), torch.ones_like(is_cut))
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
    last = small if newest is None else choose(is_cut, small, newest.small)
    if picture.absent is not None:
        small = torch.where(fit(picture.absent.to(small), small.shape[2:]) > 0, warp(last, motion), small)
    # Uneven flicker would be taken for motion, and the misfit of that motion for flicker.
    motion = motion_between(evenly_lit(last), evenly_lit(small))
    shift = motion.detach().flatten(2).median(2).values[..., None, None] * per_item(~is_cut)
    light = light_change(warp(last, motion), small, in_view([motion], small.shape[2:]))
    return small, Step(light, shift, is_cut, torch.zeros_like(is_cut))


def _flicker(steps: Sequence[Step], centre: int) -> tuple[Tensor, Tensor]:
    """One picture's error of tone, and the log of its uneven gain."""
    changes, *others = zip(*steps, strict=True)
    tones, bands, cells = map(torch.stack, zip(*changes, strict=True))
    shifts, cuts, repeats = map(torch.stack, others)
    # The steps follow the picture, so they add up only where the picture's parts are now.
    travelled = shifts.cumsum(0)
    to_then = (travelled[centre] - travelled).flatten(0, 1)
    bands, cells = (warp(part.flatten(0, 1), to_then, "bilinear").view_as(part) for part in (bands, cells))
    rows = bands.shape[3]
    grid = cells.shape[3:]
    groups = [1, 1, rows, grid.numel()]
    colours, doubts = torch.cat([part.flatten(3) for part in (tones, bands, cells)], 3).split([3, 1], 2)
    flicker = flicker_at(centre, colours, doubts, groups, cuts, repeats, _REACH)
    tone, bands, cells = flicker.split([2, rows, grid.numel()], 2)
    # Each row is judged by itself, and blurring keeps that from leaving lines.
    uneven = blur(bands[..., None]) + upsample(cells.unflatten(2, grid), (rows, grid[1]))
    # Motion that was not followed leaves faint gains in every clip, and those are no flicker.
    power = uneven.square().mean((1, 2, 3), keepdim=True)
    return tone.mT, uneven * power / (power + _FAINT_GAIN**2)


def _evened(picture: Picture, steps: Sequence[Step], centre: int) -> Tensor:
    tone, uneven = _flicker(steps, centre)
    pixels = picture.pixels
    sample = pixels[..., ::6, ::6]
    own_tone = tone_of(sample, (sample.amax(1, keepdim=True) > DARK).to(sample) + 1e-4)
    # Both corrections are made in one pass: as a gain, about the level that gains are measured from.
    gain = upsample((-uneven - tone[:, 1, :, None, None]).exp(), pixels.shape[2:])
    evened = torch.addcmul(retoned(pixels.new_full((), -DARK), own_tone, tone), pixels + DARK, gain)
    # A black border does not flicker with the picture.
    evened = torch.lerp(pixels, evened, (pixels.amax(1, keepdim=True) / (2 * DARK)).clamp_(0, 1)).clamp_(0, 1)
    return evened if picture.absent is None else evened * ~picture.absent

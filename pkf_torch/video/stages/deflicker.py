"""Evening out brightness and colour that jump from frame to frame, evenly or across the picture.

Each step from one frame to the next is measured along the motion: in tone, as `Tone` does, and in the gain of each part
of the picture. The steps add up to a level, and the flicker is what a smooth line through that level leaves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import blur, or_one, per_item, upsample
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.tone import retoned, tone_of
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage

_REACH = 12
# Steps are measured on a picture of about this height, and gains in cells of this many of its pixels.
_SMALL = 96
_CELL = 8
# Added before a ratio is taken, since the gain of what is nearly black cannot be seen.
_DARK = 0.02
# A step of this many times the usual, and above the floor, is a cut or a light being switched, and stays.
_JUMP = 5
_JUMP_FLOOR = 0.02
# A frame whose picture is less like the last than this is a cut.
_CUT_CORRELATION = 0.5


class Step(NamedTuple):
    """From the frame before: (batch, 2, 3) in tone, (batch, 3, rows, columns) in log gain, and whether it is a cut."""

    tone: Tensor
    gain: Tensor
    is_cut: Tensor


class Window(NamedTuple):
    """The pictures that wait, the steps into each of them and into those just before, and the newest picture, small."""

    waiting: tuple[Picture, ...]
    steps: tuple[Step, ...]
    small: Tensor


class Deflicker(Stage[Window]):
    lag = _REACH

    def advance(self, picture: Picture, memory: Window | None) -> tuple[Picture | None, Window]:
        height, width = picture.pixels.shape[2:]
        reduction = max(min(height, width) / _SMALL, 1)
        small = fit(picture.pixels, [round(height / reduction), round(width / reduction)])
        last = small if memory is None else memory.small
        if picture.absent is not None:
            small = torch.where(fit(picture.absent.to(small), small.shape[2:]) > 0, last, small)
        step = _step(last, small)
        starts = torch.ones_like(step.is_cut) if memory is None else picture.restart
        step = step if starts is None else step._replace(is_cut=step.is_cut | starts)
        waiting, steps, _ = memory or Window((), (), small)
        window = Window((*waiting, picture), (*steps[-2 * _REACH :], step), small)
        if len(window.waiting) <= _REACH:
            return None, window
        return _evened(window, 0), window._replace(waiting=window.waiting[1:])

    def finish(self, memory: Window | None) -> Iterator[Picture]:
        if memory is not None:
            yield from (_evened(memory, place) for place in range(len(memory.waiting)))


def _step(last: Tensor, small: Tensor) -> Step:
    moved = warp(last, motion_between(last.mean(1, keepdim=True), small.mean(1, keepdim=True)))
    # Blurring both hides that moving one of them has softened it.
    now, before = blur(small), blur(moved)
    # What is clipped shows no gain, and what moved by itself would be taken for one.
    weight = (torch.maximum(small, moved).amax(1, keepdim=True) < 0.98).to(small) + 1e-4
    cells = [-(-side // _CELL) for side in small.shape[2:]]
    for _ in range(2):
        tone = tone_of(now, weight) - tone_of(before, weight)
        expected = retoned(before, tone_of(before, weight), -tone).clamp_min(0)
        sums = [blur(fit(weight * (part.clamp_min(0) + _DARK), cells)) for part in (now, expected)]
        gain = (sums[0] / sums[1]).log()
        misfit = (now - expected * upsample(gain.exp(), now.shape[2:])).square().mean(1, keepdim=True)
        usual = per_item(misfit.flatten(1).median(1).values) + 1e-6
        weight = weight / (1 + misfit / (12 * usual)).square()
    centred = [(part - part.mean((2, 3), keepdim=True)).flatten(1) for part in (now, before)]
    spread = or_one(centred[0].square().sum(1) * centred[1].square().sum(1)).sqrt()
    return Step(tone, gain, (centred[0] * centred[1]).sum(1) / spread < _CUT_CORRELATION)


def _evened(window: Window, place: int) -> Picture:
    picture = window.waiting[place]
    centre = len(window.steps) - len(window.waiting) + place
    first = max(centre - _REACH, 0)
    tones, gains, cuts = (torch.stack(parts) for parts in zip(*window.steps[first:], strict=True))
    tone = torch.stack([_flicker(part, cuts, centre - first) for part in tones.unbind(2)], 1)
    gain = _flicker(gains.flatten(2), cuts, centre - first).view(gains.shape[1:])
    pixels = picture.pixels
    evened = retoned(pixels * upsample((-gain).exp(), pixels.shape[2:]), tone_of(pixels[..., ::4, ::4]), tone).clamp(
        0, 1
    )
    return picture._replace(pixels=evened if picture.absent is None else evened * ~picture.absent)


def _flicker(steps: Tensor, cuts: Tensor, centre: int) -> Tensor:
    """Steps, (time, batch, values), of which the first is not used -> how far frame `centre` is from the line."""
    times = (torch.arange(len(steps), device=steps.device) - centre).to(steps)[:, None, None]
    same_shot = _between(cuts[..., None], centre)
    inside = same_shot & ~cuts[..., None] & (times > -centre)
    known = torch.where(inside, steps, torch.nan)
    drift = known.nanmedian(0).values.nan_to_num()
    usual = (known - drift).abs().mean(2, keepdim=True).nanmedian(0).values.nan_to_num() / 0.675
    jumps = inside & ((steps - drift).abs() > _JUMP * usual + _JUMP_FLOOR)
    counted = inside & ~jumps
    level = (steps * counted).cumsum(0)
    level = level - level[centre]
    weight = (same_shot & _between(jumps, centre)) * (1 - (times / (_REACH + 2)).square())
    total = weight.sum(0)
    mean_time, mean_level = ((weight * part).sum(0) / total for part in (times, level))
    time_spread = (weight * (times - mean_time).square()).sum(0)
    slope = (weight * (times - mean_time) * level).sum(0) / or_one(time_spread)
    # Near a cut the line is seen from one side, so it tilts only as far as flicker could not have made it.
    chance = 2 * usual.square() / or_one(time_spread)
    slope = slope * slope.square() / or_one(slope.square() + 2 * chance)
    # Flicker takes back in one step what it added in the last, and real changes of light do not.
    uneven = (steps - (steps * counted).sum(0) / counted.sum(0).clamp_min(1)) * counted
    taken_back = -(uneven[1:] * uneven[:-1]).sum((0, 2)) / or_one(uneven.square().sum((0, 2)))
    return (slope * mean_time - mean_level) * (5 * taken_back + 0.5).clamp(0, 1)[:, None]


def _between(breaks: Tensor, centre: int) -> Tensor:
    """The frames that no break, which comes just before its own frame, parts from frame `centre`."""
    count = breaks.cumsum(0)
    return count == count[centre]

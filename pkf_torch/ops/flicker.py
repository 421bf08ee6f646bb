"""Telling flicker from real changes of light, in series of levels: (time, batch, channels, places)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.ops.imaging import or_one

# A step is a light being switched if this many frames after it all lie clear of as many before, by the floor and more.
_LASTING = 6
_LEAST_LASTING = 3
_JUMP_FLOOR = 0.02
# A frame is left out of the line if it is this many times as far from it as the median.
_OUTLIER = 7
# The line tilts by half of its slope where that is this many standard errors.
_TILT = 5


def flicker_at(
    centre: int, steps: Tensor, doubts: Tensor, groups: Sequence[int], cuts: Tensor, repeats: Tensor, reach: int
) -> Tensor:
    """How far one frame's level is from a smooth line through those around it: (batch, channels, places).

    Args:
        centre: the frame's place in time.
        steps: into each frame from the one before. The first is not used.
        doubts: (time, batch, 1, places), the square of a step that the picture's own changes could have made.
        groups: the lengths of the runs of places that flicker, or do not, together.
        cuts: (time, batch), the frames that begin a shot.
        repeats: (time, batch), the frames that show the last picture again, and so say nothing.
        reach: how many frames on each side the line is drawn through.
    """
    times = (torch.arange(len(steps), device=steps.device) - centre).to(steps)[:, None, None, None]
    cuts, repeats = cuts[..., None, None], repeats[..., None, None]
    same_shot = _between(cuts, centre)
    is_new = ~repeats
    inside = same_shot & is_new & ~cuts & (times > -centre)
    level = (steps * inside).cumsum(0)
    level = level - level[centre]
    usual_step = _median(steps.abs(), inside)
    jumps = inside & (_clearance(level, same_shot) > _JUMP_FLOOR + 2 * usual_step)
    same_light = same_shot & _between(jumps, centre)
    weight = (same_light & is_new) * (1 - (times / (reach + 2)).square())
    residual = _residual(level, times, weight)
    for _ in range(2):
        # A rare dark frame must not pull the rest down.
        distance = residual / (_OUTLIER * _median(residual.abs(), weight > 0) + 1e-5)
        residual = _residual(level, times, weight / (1 + distance.clamp(-10, 10).square().square()).square())
    left = (weight * residual.square()).sum(0) / or_one(weight.sum(0))
    counted = inside & same_light & ~jumps
    return residual[centre] * _is_flicker(steps, groups, counted, repeats, left) * _is_light(steps, doubts, counted)


def _median(series: Tensor, counted: Tensor) -> Tensor:
    return torch.where(counted, series.detach(), math.nan).nanmedian(0).values.nan_to_num()


def _between(breaks: Tensor, centre: int) -> Tensor:
    """The frames that no break, which comes just before its own frame, parts from frame `centre`."""
    count = breaks.cumsum(0)
    return count == count[centre]


def _clearance(level: Tensor, known: Tensor) -> Tensor:
    """How far the level keeps, from each frame on, from the range that it had before, less its unrest."""

    def around(series: Tensor, outside: float) -> tuple[Tensor, Tensor]:
        """The largest in the frames before each one, and in as many from it on."""
        margin = series.new_full((_LASTING, *series.shape[1:]), outside)
        largest = torch.cat([margin, torch.where(known, series, outside), margin]).unfold(0, _LASTING, 1).amax(-1)
        return largest[: len(series)], largest[_LASTING : _LASTING + len(series)]

    level = level.detach()
    top_before, top_after = around(level, -math.inf)
    bottom_before, bottom_after = (-part for part in around(-level, -math.inf))
    clear = torch.maximum(bottom_after - top_before, bottom_before - top_after)
    unrest = torch.maximum(top_before - bottom_before, top_after - bottom_after)
    count_before = known.cumsum(0) - 1
    count_after = known.sum(0) - count_before
    return (clear - unrest) * (torch.minimum(count_before, count_after) >= _LEAST_LASTING)


def _residual(level: Tensor, times: Tensor, weight: Tensor) -> Tensor:
    """What the weighted straight line leaves."""
    weight = weight / or_one(weight.sum(0))
    times = times - (weight * times).sum(0)
    level = level - (weight * level).sum(0)
    spread = or_one((weight * times.square()).sum(0))
    slope = (weight * times * level).sum(0) / spread
    # Near a cut the line is seen from one side, so it tilts only as far as flicker could not have made it.
    left = (weight * (level - slope * times).square()).sum(0)
    chance = left * (weight * times).square().sum(0) / spread.square()
    return level - times * slope * slope.square() / or_one(slope.square() + _TILT**2 * chance)


def _is_flicker(steps: Tensor, groups: Sequence[int], counted: Tensor, repeats: Tensor, residual_var: Tensor) -> Tensor:
    """From 0 to 1, whether the level goes to and fro, as real changes of light do not: (batch, 1, places)."""

    def total(values: Tensor) -> Tensor:
        parts = values.sum(1, keepdim=True).split(list(groups), 2)
        return torch.cat([part.sum(2, keepdim=True).expand_as(part) for part in parts], 2)

    distinct_first = repeats.byte().argsort(dim=0, stable=True)
    counted = counted.take_along_dim(distinct_first, 0)
    steps = steps.take_along_dim(distinct_first, 0) * counted
    uneven = (steps - steps.sum(0) / counted.sum(0).clamp_min(1)) * counted
    # Quick flicker, however rare, takes back in one step what it added in the last.
    taken_back = -total((uneven[1:] * uneven[:-1]).sum(0)) / or_one(total(uneven.square().sum(0)))
    if len(steps) < 2:
        return taken_back
    # Slower flicker bends at most frames. A real change is smooth, or is over in a few.
    bend = _median(steps.diff(dim=0).abs(), counted[1:] & counted[:-1])
    roughness = (total(bend.square()) / or_one(total(residual_var.detach()))).sqrt()
    return torch.maximum(5 * taken_back + 0.5, 4 * roughness - 0.6).clamp(0, 1)


def _is_light(steps: Tensor, doubts: Tensor, counted: Tensor) -> Tensor:
    """From 0 to 1, whether the steps are more than flames, water or motion that was not followed would make."""
    power = (steps.square() * counted).sum(0).mean(1, keepdim=True)
    doubt = (doubts * counted).sum(0).mean(1, keepdim=True)
    return 1 / (1 + (doubt / or_one(power).clamp_min(1e-3 * doubt)).square())

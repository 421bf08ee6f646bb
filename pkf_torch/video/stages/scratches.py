"""Marking vertical scratches that last, for `Inpaint` to fill."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.bands import fit
from pkf_torch.ops.lines import line_profile, second_least, widened
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

_REACH = 6
# A scratch stands out by this much, and this many times as much as the columns around it, in all but one of 7 bands.
_LEAST_CONTRAST = 0.012
_TEXTURE_MARGIN = 2.0
_RUN = 3
# It wanders by up to this many pixels.
_WANDER = 2
# A line that is found again with this share of its contrast is the same line.
_SAME = 0.5
# Where the picture stands still, a line is a scratch only if it crosses this share of the frame.
_CROSSING = 0.55
# The picture is moving if it shifts this many pixels in the frames around.
_MOVING = 3
# The local motion is the median of the vectors up to this many away.
_STRETCH = 6
# A line is one of a row if, within this many pixels, more than so many lines have this share of its contrast.
_ROW = 32
_MOST_LIKE = 2
_LIKE = 0.3
# In this share of the width at each side, a line is the edge of the film or its gate.
_EDGE = 0.03


class Lines(NamedTuple):
    profile: Tensor
    wide: Tensor  # its largest value within a column
    shift: Tensor  # to where each band, and each stretch of it, was in the frame before, in pixels
    is_cut: Tensor


class Scratches(LookAhead[tuple[Picture, Lines], tuple[Lines, ...]]):
    """A scratch is a thin, long line that keeps its place in the frame, and does not move with the picture.

    It needs the motion and cuts that `Analyse` notes.
    """

    lag = _REACH

    def enter(self, picture: Picture, newest: tuple[Picture, Lines] | None) -> tuple[Picture, Lines]:
        return picture, _lines_of(picture)

    def settle(
        self, waiting: Sequence[tuple[Picture, Lines]], past: tuple[Lines, ...] | None
    ) -> tuple[Picture, tuple[Lines, ...]]:
        picture = waiting[0][0]
        past = past or ()
        lines = (*past, *(entry[1] for entry in waiting))
        may_look = self.tuning.missing == "detect"
        marked = _marked(lines, len(past), may_look=may_look)
        if not (may_look and holds(~marked)):
            marked = functional.interpolate(marked.to(picture.pixels), picture.pixels.shape[2:]) > 0
            picture = picture._replace(absent=marked if picture.absent is None else marked | picture.absent)
        return picture, lines[: len(past) + 1][-_REACH:]


def _lines_of(picture: Picture) -> Lines:
    assert picture.motion is not None
    profile = line_profile(picture.pixels.detach().mean(1, keepdim=True))
    bands, width = profile.shape[2:]
    across = picture.motion[:, :1].detach()
    across = fit(across, (bands, across.shape[3])) * (width / 2)
    # A scratch holds the motion back near itself, so medians are taken: of each band, and of a stretch of it.
    usual = across.median(3, keepdim=True).values
    padded = functional.pad(across, (_STRETCH, _STRETCH, 0, 0), mode="replicate")
    local = padded.unfold(3, 2 * _STRETCH + 1, 1).median(4).values
    return Lines(profile, widened(profile, 1), torch.cat([usual.expand_as(local), local], 1), picture.is_cut)


def _marked(lines: Sequence[Lines], centre: int, *, may_look: bool) -> Tensor:
    """The columns of each band that a scratch covers: (batch, 1, bands, width).

    If it `may_look` at the values, only the columns that have a line are followed through the frames.
    """
    own = lines[centre]
    width = own.profile.shape[3]
    strength = second_least(own.profile, _RUN)
    texture = functional.avg_pool2d(strength, (1, 33), 1, (0, 16), count_include_pad=False)
    threshold = _LEAST_CONTRAST + _TEXTURE_MARGIN * texture
    columns = torch.arange(width, device=strength.device)
    is_line = (strength > threshold) & (columns >= _EDGE * width) & (columns < (1 - _EDGE) * width)
    if may_look:
        columns = columns[is_line.flatten(0, 2).any(0)]
        if not len(columns):
            return is_line[:, :1]
    least = _SAME * torch.maximum(threshold, strength)[..., columns]
    crosses = (second_least(own.wide[..., columns], 2) > least).to(least).mean(2, keepdim=True) >= _CROSSING
    alone = _is_alone(own.profile, columns)
    is_scratch = _is_scratch(lines, centre, columns, _SAME * strength[..., columns], crosses, alone)
    found = is_line.index_copy(3, columns, is_line[..., columns] & is_scratch)
    if may_look and holds(~found):
        return found[:, :1]
    # A third of the threshold is enough to carry a scratch on.
    extent = second_least(own.wide, 1) > threshold / 3
    for _ in range(2 * _RUN):
        found = found | (widened(found.mT, 1).mT & extent)
    return widened(found.any(1, keepdim=True), 1)


def _is_alone(profile: Tensor, columns: Tensor) -> Tensor:
    """Whether the lines in these columns are no part of a row of lines, such as a fence: (batch, 2, 1, columns)."""
    level = profile.mean(2, keepdim=True)
    rises = functional.pad(level, (1, 1)).diff(dim=3) > 0
    peaks = level * (rises[..., :-1] & ~rises[..., 1:])
    around = functional.pad(peaks, (_ROW, _ROW)).unfold(3, 2 * _ROW + 1, 1)[:, :, :, columns]
    return (around > _LIKE * level[..., columns, None]).sum(4) <= _MOST_LIKE


def _is_scratch(
    lines: Sequence[Lines], centre: int, columns: Tensor, least: Tensor, crosses: Tensor, alone: Tensor
) -> Tensor:
    """Whether lines keep their place and do not follow the picture. One shows where it has the `least` contrast."""
    profiles = torch.stack([line.wide for line in lines])
    width = profiles.shape[4]
    cuts = torch.stack([line.is_cut for line in lines])[..., None, None, None]
    shot = cuts.cumsum(0)
    same_shot = shot == shot[centre]
    frames = same_shot.sum(0)
    shifts = torch.stack([line.shift for line in lines])
    travelled = (shifts[..., columns * shifts.shape[4] // width] * ~cuts).cumsum(0)
    usual, local = ((travelled[centre] - travelled) * same_shot).split(1, 2)

    def shows(shift: Tensor | int) -> Tensor:
        places = (columns + shift).round().long().clamp(0, width - 1)
        return profiles.gather(4, places.expand(*profiles.shape[:4], -1)) > least

    def is_in_most(shown: Tensor) -> Tensor:
        """Whether most frames of the shot show the line, all along it."""
        return 2 * second_least((shown & same_shot).sum(0, dtype=least.dtype), _RUN) > frames

    def wanders_along(shift: Tensor | int) -> Tensor:
        return is_in_most(shows(shift + 1 - _WANDER) | shows(shift + _WANDER - 1))

    # What is behind someone who moves does not follow the usual motion, but neither does it cross the frame.
    follows = is_in_most(shows(usual)) | (wanders_along(local) & ~crosses)
    is_still = usual.amax(0) - usual.amin(0) < _MOVING
    return wanders_along(0) & (~follows | (is_still & crosses & alone)) & (frames > 2)

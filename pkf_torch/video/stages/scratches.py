"""Marking vertical scratches that last, for `Inpaint` to fill."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import constants
from pkf_torch.ops.lines import FLANK, line_profile, second_least, widened
from pkf_torch.ops.specks import blob_count
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

_REACH = 6
# A scratch stands out by this much, and this many times as much as the columns around it, in all but one of 7 bands.
_LEAST_CONTRAST = 0.012
_TEXTURE_MARGIN = 2.0
_RUN = 3
# It wanders by up to this many pixels.
_WANDER = 2
# Or it drifts at one of these speeds, from one of these places beside its column. Along that way it has this many
# times the contrast that it has along the picture's.
_DRIFTS = (-0.6, -0.45, -0.3, -0.15, 0.0, 0.15, 0.3, 0.45, 0.6)
_STARTS = (-1.0, -0.5, 0.0, 0.5, 1.0)
_DRIFT_MARGIN = 1.1
# Its flanks and its ends have this share of its contrast.
_FLANK_SHARE = 0.3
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
    whole: Tensor  # its median over the bands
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
        may_look = self.tuning.may_look(picture.pixels)
        marked = _marked(lines, len(past), may_look=may_look) | _drifting(lines, len(past), may_look=may_look)
        if not (may_look and holds(~marked)):
            marked = _with_flanks(marked, picture)
            picture = picture._replace(scratches=blob_count(marked.any(2, keepdim=True)))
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
    shift = torch.cat([usual.expand_as(local), local], 1)
    return Lines(profile, widened(profile, 1), profile.median(2, keepdim=True).values, shift, picture.is_cut)


def _marked(lines: Sequence[Lines], centre: int, *, may_look: bool) -> Tensor:
    """The columns of each band that have a bright and a dark scratch: (batch, 2, bands, width).

    If it `may_look` at the values, only the columns that have a line are followed through the frames.
    """
    own = lines[centre]
    strength = second_least(own.profile, _RUN)
    threshold, is_line, columns = _candidates(strength, may_look=may_look)
    if not len(columns):
        return is_line
    least = _SAME * torch.maximum(threshold, strength)[..., columns]
    crosses = (second_least(own.wide[..., columns], 2) > least).to(least).mean(2, keepdim=True) >= _CROSSING
    alone = _is_alone(own.profile, columns)
    is_scratch = _is_scratch(lines, centre, columns, _SAME * strength[..., columns], crosses, alone)
    found = is_line.index_copy(3, columns, is_line[..., columns] & is_scratch)
    if may_look and holds(~found):
        return found
    # A third of the threshold is enough to carry a scratch on.
    extent = second_least(own.wide, 1) > threshold / 3
    for _ in range(2 * _RUN):
        found = found | (widened(found.mT, 1).mT & extent)
    return found


def _candidates(strength: Tensor, *, may_look: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The strength that a line needs, where there is one, and the columns to look into."""
    width = strength.shape[3]
    texture = functional.avg_pool2d(strength, (1, 33), 1, (0, 16), count_include_pad=False)
    threshold = _LEAST_CONTRAST + _TEXTURE_MARGIN * texture
    columns = torch.arange(width, device=strength.device)
    is_line = (strength > threshold) & (columns >= _EDGE * width) & (columns < (1 - _EDGE) * width)
    return threshold, is_line, columns[is_line.flatten(0, 2).any(0)] if may_look else columns


def _drifting(lines: Sequence[Lines], centre: int, *, may_look: bool) -> Tensor:
    """As `_marked`, for lines that cross the frame and are found again better along a slow drift than with the picture.

    They are judged over the whole height at once, so they show in a busy picture, and to a fraction of a pixel.
    """
    own = lines[centre]
    _, is_line, columns = _candidates(own.whole, may_look=may_look)
    if not len(columns):
        return is_line
    same_shot, travelled = _travel(lines, centre, torch.stack([line.shift[:, :1, :, :1] for line in lines]))
    levels = torch.stack([line.whole for line in lines]) * same_shot
    times = torch.arange(len(lines), device=levels.device).view(-1, 1, 1, 1, 1) - centre
    drifts = (times * constants(_DRIFTS, levels)[:, None]).expand(-1, levels.shape[1], -1, -1, -1)
    paths = torch.cat([travelled.median(3, keepdim=True).values, drifts], 3)
    starts = constants(_STARTS, levels)[:, None]
    places = (paths[..., None] + starts + columns).flatten(3, 4).clamp(0, levels.shape[4] - 1)
    left, right = (levels.take_along_dim(whole.long(), 4) for whole in (places.floor(), places.ceil()))
    contrasts = torch.lerp(left, right, places.frac()).sum(0).unflatten(2, (-1, len(starts))).amax(3)
    with_the_picture, by_itself = contrasts[:, :, :1], contrasts[:, :, 1:].amax(2, keepdim=True)
    frames = same_shot.sum(0)
    lasts = (by_itself > _SAME * frames * own.whole[..., columns]) & (frames > 2)
    is_scratch = is_line[..., columns] & lasts & (by_itself > _DRIFT_MARGIN * with_the_picture)
    # It may stop short of the top or the bottom.
    return is_line.index_copy(3, columns, is_scratch) & (_along_runs(own.profile) > _FLANK_SHARE * own.whole)


def _with_flanks(found: Tensor, picture: Picture) -> Tensor:
    """Bright and dark lines together, (batch, 1, bands, width), each as wide as it is."""
    broad = _along_runs(line_profile(picture.pixels.detach().mean(1, keepdim=True), FLANK))
    is_flank = widened(found, 2) & (broad > _FLANK_SHARE * widened(broad, 2))
    return widened((found | is_flank).any(1, keepdim=True), 1)


def _along_runs(profile: Tensor) -> Tensor:
    return functional.avg_pool2d(profile, (2 * _RUN + 1, 1), 1, (_RUN, 0), count_include_pad=False)


def _travel(lines: Sequence[Lines], centre: int, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """Which frames are of the `centre` one's shot, and how far their `shifts` take its picture into each."""
    cuts = torch.stack([line.is_cut for line in lines])[..., None, None, None]
    shot = cuts.cumsum(0)
    same_shot = shot == shot[centre]
    travelled = (shifts * ~cuts).cumsum(0)
    return same_shot, (travelled[centre] - travelled) * same_shot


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
    shifts = torch.stack([line.shift for line in lines])
    same_shot, travelled = _travel(lines, centre, shifts[..., columns * shifts.shape[4] // width])
    frames = same_shot.sum(0)
    usual, local = travelled.split(1, 2)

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

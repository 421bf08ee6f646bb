"""Marking vertical scratches that last, for `Inpaint` to fill."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import per_item
from pkf_torch.ops.lines import line_profile, moved, second_least, widened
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


class Lines(NamedTuple):
    profile: Tensor
    shift: Tensor  # to where each band was in the frame before, in pixels
    is_cut: Tensor


class Scratches(LookAhead[tuple[Picture, Lines], tuple[Lines, ...]]):
    """A scratch is a thin, long line that keeps its place in the frame, and does not move with the picture.

    It needs the motion and cuts that `Analyse` notes.
    """

    lag = _REACH

    def enter(self, picture: Picture, newest: tuple[Picture, Lines] | None) -> tuple[Picture, Lines]:
        assert picture.motion is not None
        profile = line_profile(picture.pixels.detach().mean(1, keepdim=True))
        # A scratch holds the motion back near itself, so each band's usual motion is taken.
        usual = picture.motion[:, :1].detach().median(3, keepdim=True).values
        shift = fit(usual, (profile.shape[2], 1)) * profile.shape[3] / 2
        return picture, Lines(profile, shift, picture.is_cut)

    def settle(
        self, waiting: Sequence[tuple[Picture, Lines]], past: tuple[Lines, ...] | None
    ) -> tuple[Picture, tuple[Lines, ...]]:
        picture = waiting[0][0]
        past = past or ()
        lines = (*past, *(entry[1] for entry in waiting))
        marked = _marked(lines, len(past))
        if not (self.tuning.missing == "detect" and holds(~marked)):
            marked = functional.interpolate(marked.to(picture.pixels), picture.pixels.shape[2:]) > 0
            picture = picture._replace(absent=marked if picture.absent is None else marked | picture.absent)
        return picture, lines[: len(past) + 1][-_REACH:]


def _marked(lines: Sequence[Lines], centre: int) -> Tensor:
    """The columns of each band that a scratch covers: (batch, 1, bands, width)."""
    profiles, shifts, cuts = (torch.stack(parts) for parts in zip(*lines, strict=True))
    shot = cuts.cumsum(0)
    same_shot = (shot == shot[centre])[..., None, None, None]
    travelled = (shifts * ~cuts[..., None, None, None]).cumsum(0)
    travelled = (travelled[centre] - travelled) * same_shot

    own = profiles[centre]
    strength = second_least(own, _RUN)

    def is_in_most(others: Tensor) -> Tensor:
        """Whether most frames of the shot show the line, all along it."""
        votes = ((others.view_as(profiles) > _SAME * strength) & same_shot).sum(0, dtype=own.dtype)
        return 2 * second_least(votes, _RUN) > same_shot.sum(0)

    flat = profiles.flatten(0, 1)
    texture = functional.avg_pool2d(strength, (1, 33), 1, (0, 16), count_include_pad=False)
    threshold = _LEAST_CONTRAST + _TEXTURE_MARGIN * texture
    is_line = (strength > threshold) & is_in_most(widened(flat, _WANDER))
    is_real = is_in_most(widened(moved(flat, travelled.flatten(0, 1)), 1))
    is_moving = travelled.amax(0) - travelled.amin(0) >= _MOVING
    # A third of the threshold is enough to carry a scratch on.
    extent = second_least(widened(own, 1), 1) > threshold / 3
    crosses = (widened(own, 1) > _SAME * torch.maximum(threshold, strength)).to(own).mean(2, keepdim=True) >= _CROSSING
    found = (is_line & (~is_real | (crosses & ~is_moving)) & per_item(same_shot.sum(0).flatten() > 2)).to(own)
    for _ in range(2 * _RUN):
        found = torch.maximum(found, widened(found.mT, 1).mT * extent)
    return widened(found.amax(1, keepdim=True), 1) > 0

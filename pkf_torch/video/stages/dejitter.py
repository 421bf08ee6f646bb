"""Putting back the lines that wander on a tape."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops import time_base
from pkf_torch.ops.bands import halve
from pkf_torch.ops.imaging import channel_mean, fill_holes, per_item
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.shots import is_cut
from pkf_torch.video.stages.choosing import choose
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

# Where a line belongs is averaged over about so many frames, and so is how far lines wander.
_MEMORY = 16
# A picture's own bends last, so what it alone says of its lines is believed only this far.
_ANCHOR = 0.7


class LineEstimate(NamedTuple):
    """What is known of a picture's lines from it and those before."""

    shifts: Tensor
    grey: Tensor  # with those shifts
    revision: Tensor  # (batch, 1, rows, 1): what this picture says should be added to the shifts of those before
    rise: Tensor  # (batch, 2, rows, 1): the rows' vertical motion into it
    variances: Tensor  # (batch, 2): of the jitter and of the wobble
    frames: Tensor  # (batch,): of the stream so far
    shot_frames: Tensor


class Dejitter(LookAhead[tuple[Picture, LineEstimate], None]):
    """Puts each line where the lines beside it, and the pictures before and after, say that it belongs."""

    lag = 6

    def enter(self, picture: Picture, newest: tuple[Picture, LineEstimate] | None) -> tuple[Picture, LineEstimate]:
        if picture.absent is not None:
            picture = picture._replace(pixels=fill_holes(picture.pixels, ~picture.absent))
        grey = channel_mean(picture.pixels.detach())
        if newest is None:
            return picture, _estimated(grey, None)
        last = newest[1]
        now = _estimated(grey, last)
        if picture.absent is not None:
            now = choose(picture.is_lost, last._replace(revision=0 * last.revision, rise=0 * last.rise), now)
        return picture, now if picture.restart is None else choose(picture.restart, _estimated(grey, None), now)

    def settle(self, waiting: Sequence[tuple[Picture, LineEstimate]], past: None) -> tuple[Picture, None]:
        picture, own = waiting[0]
        revision = torch.zeros_like(own.revision)
        for _, later in waiting[:0:-1]:
            revision = warp(revision + later.revision, -later.rise, "bilinear") * per_item(later.shot_frames > 1)
        shifts = own.shifts + revision[:, 0, :, 0]
        pixels = picture.pixels
        if not (self.tuning.may_look(shifts) and holds(shifts == 0)):
            pixels = torch.where(shifts[:, None, :, None] == 0, pixels, time_base.shifted(pixels, shifts))
        return picture._replace(pixels=pixels if picture.absent is None else pixels * ~picture.absent), None


def _estimated(grey: Tensor, last: LineEstimate | None) -> LineEstimate:
    rows = grey.shape[2]
    bands = time_base.bands_of(grey)
    bend = time_base.bend_of(bands[0])
    variances = functional.pad(time_base.jitter_var(bend)[:, None], (0, 1)) if last is None else last.variances
    cov = time_base.prior_cov(functional.pad(variances[:, :1], (0, 1)), rows)
    alone = time_base.improved(grey.new_zeros(len(grey), rows), cov, bend)
    alone = time_base.improved(alone, cov, time_base.bend_of(time_base.shifted(bands[1], alone)))
    straight = time_base.shifted(grey, alone)

    before = straight if last is None else last.grey
    # At half size, the motion follows less of the wobble.
    motion = motion_between(halve(before), halve(straight))
    rise = functional.pad(motion[:, 1:].median(3, keepdim=True).values, (0, 0, 0, 0, 1, 0))
    if last is None:
        one = grey.new_ones(len(grey))
        return LineEstimate(alone, straight, 0 * alone[:, None, :, None], rise, variances, one, one)

    shot_frames = torch.where(is_cut(before, straight, motion), 1, last.shot_frames + 1)
    goes_on = shot_frames > 1
    lines = time_base.shifted(bands[0], alone)
    references = torch.cat(time_base.bands_of(before), 1)
    found = time_base.wander_vars(alone, time_base.offset_of(lines, warp(references[:, :1], motion)))
    variances = torch.lerp(variances, found, (goes_on / last.frames.clamp_max(_MEMORY))[:, None])
    cov = time_base.prior_cov(variances, rows)
    references = warp(references, time_base.without_wobble(motion, variances[:, 1], grey.shape[3]))
    shifts = alone
    for band, reference in zip(bands, references.split(1, 1), strict=True):
        lines = time_base.shifted(band, shifts)
        shifts = time_base.improved(shifts, cov, time_base.bend_of(lines), time_base.offset_of(lines, reference))
    # What the first picture got wrong would last for ever, so each later one has its say.
    revision = (_ANCHOR * alone - shifts) / shot_frames.clamp_max(_MEMORY)[:, None]
    shifts = torch.where(goes_on[:, None], shifts + revision, alone)
    straight = time_base.shifted(grey, shifts)
    revision = revision[:, None, :, None]
    return LineEstimate(shifts, straight, revision, rise, variances, last.frames + 1, shot_frames)

"""Finding where each frame really changed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.bands import at_most, fit, halve
from pkf_torch.ops.imaging import blur, few_channels, or_one, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Picture, Tracking
from pkf_torch.video.stages.stage import Stage

# Real change is judged at this fraction of the size, where little of a model's invention shows.
_REDUCTION = 4
# Maps of features are small already, so a guide is read at their own size, up to this side.
_SMALL_SIDE = 64
# This share of a frame is taken to be still or well followed, so that its change there is noise.
_QUIET_SHARE = 0.25
# For detail it is a smaller share, in which noise shows about half of its variance.
_QUIETEST_SHARE = 0.1
# With each octave finer, real detail is renewed this many times as fast. With no guide, some flicker counts as change.
_FASTER = 1.7
_FASTER_UNGUIDED = 1.3
# Even on a still picture, this share of the finest detail is new in each frame.
_LEAST_RENEWAL = 0.016


class Tracked(NamedTuple):
    """The last frame, and what change is judged on: at its finest, and reduced."""

    pixels: Tensor
    guide: Tensor
    reference: Tensor


class Track(Stage[Tracked]):
    """Notes how each picture's guide, or the picture, changed along `Analyse`'s motion. What is absent stays.

    Where the picture fits better unmoved, as beside something that moves, it takes the motion away.
    """

    takes_colours = False

    def advance(self, picture: Picture, memory: Tracked | None) -> tuple[Picture, Tracked | None]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Tracked | None) -> tuple[Picture, Tracked]:
        pixels = picture.pixels
        if picture.absent is not None and memory is not None:
            pixels = torch.where(picture.absent, memory.pixels, pixels)
        size = pixels.shape[2:]
        small = [-(-side // _REDUCTION) for side in size]
        given = picture.given.guide
        guide = fit(pixels, small) if given is None else at_most(given.nan_to_num(0, 0, 0), size)
        reference = at_most(guide, size if max(size) <= _SMALL_SIDE else small)
        is_sharp = guide.shape[2:] == size
        # The finest detail of a smaller guide aliases as it moves, which would pass for change.
        guide = guide if is_sharp else reference
        now = Tracked(pixels.clone(), guide.clone(), reference.clone())
        if memory is None or picture.motion is None:
            still = picture.analysis._replace(
                motion=pixels.new_zeros(len(pixels), 2, *(-(-side // 2) for side in size))
            )
            return picture._replace(pixels=pixels, analysis=still, tracking=Tracking(reference)), now
        if memory.guide.shape != guide.shape:
            raise InputError("the guide has changed shape: give a stream a guide of one shape throughout, or none.")
        motion = _unless_still(picture.motion, *((guide, memory.guide) if is_sharp else (pixels, memory.pixels)))
        change = _real_change(reference, warp(memory.reference, motion))
        renewal = _renewal(guide, warp(memory.guide, motion))
        if not is_sharp:
            # A small picture aliases as it moves, and one that is moved before it is reduced does not.
            pair = (fit(part, guide.shape[2:]) for part in (pixels, warp(memory.pixels, motion)))
            renewal = torch.minimum(renewal, _renewal(*pair))
        octaves = math.log2(size.numel() / guide.shape[2:].numel()) / 2
        faster = (_FASTER_UNGUIDED if given is None else _FASTER) ** octaves
        kept = (1 - renewal) ** faster * (1 - _LEAST_RENEWAL)
        analysis = picture.analysis._replace(motion=motion)
        return picture._replace(pixels=pixels, analysis=analysis, tracking=Tracking(reference, change, kept)), now


def _unless_still(motion: Tensor, now: Tensor, last: Tensor) -> Tensor:
    now, last = (halve(few_channels(part)) for part in (now, last))
    still, moved = (blur(_mean_square(_finest(now - part)), 4) for part in (last, warp(last, motion)))
    share = still / or_one(still + moved)
    return fit(motion, now.shape[2:]) * (2 * share.square() / (share.square() + (1 - share).square())).clamp_max(1) ** 2


def _real_change(reference: Tensor, moved: Tensor) -> Tensor:
    """The change along the motion, less noise, as a share of what unrelated detail would give: 0 is still, 1 a cut."""
    now, before, power = _alike(reference, moved)
    step = blur(_mean_square(now - before))
    detail = blur(_mean_square(now - blur(now, 2)), 2)
    # At a cut nothing is quiet, and the noise is then no more than the detail that the frame has.
    noise = torch.minimum(_quantile(step, _QUIET_SHARE), 2 * _quantile(detail, _QUIET_SHARE))
    return (step - noise).relu() / (2 * detail + noise + 1e-5 * power)


def _renewal(guide: Tensor, moved: Tensor) -> Tensor:
    """The share of the finest detail that is new, less noise: one minus its correlation with the last frame's."""
    now, before, power = _alike(guide, moved)
    now, before = _finest(now), _finest(before)
    step = blur(_mean_square(now - before), 2)
    detail = blur(_mean_square(now) + _mean_square(before), 2)
    noise = 2 * _quantile(step[..., ::2, ::2], _QUIETEST_SHARE)
    return ((step - noise).relu() / (detail + 1e-7 * power)).clamp_max(0.999)


def _alike(now: Tensor, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both in the first one's contrast, and its variance. A change of tone all over is not a change of content."""
    now, before = (part - part.mean((2, 3), keepdim=True) for part in (now, before))
    power, last_power = (or_one(part.square().mean((2, 3), keepdim=True)) for part in (now, before))
    return now, before * (power / last_power).sqrt(), power.mean(1, keepdim=True)


def _finest(pictures: Tensor) -> Tensor:
    return pictures - blur(pictures)


def _mean_square(pictures: Tensor) -> Tensor:
    return pictures.square().mean(1, keepdim=True)


def _quantile(pictures: Tensor, share: float) -> Tensor:
    values = pictures.flatten(1)
    return per_item(values.kthvalue(max(round(share * values.shape[1]), 1), 1).values)

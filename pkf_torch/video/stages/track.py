"""Finding how each frame moved, and where it really changed."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import blur, or_one, per_item
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Analysis, Picture, Tracking
from pkf_torch.video.stages.stage import Stage

# Real change is judged at this fraction of the size, where little of a model's invention shows.
_REDUCTION = 4
# Maps of features are small already, so a guide is read at their own size, up to this side.
_SMALL_SIDE = 64
# This share of a frame is taken to be still or well followed, so that its change there is noise.
_QUIET_SHARE = 0.25


class Tracked(NamedTuple):
    """The last frame, its guide as the motion search saw it, and the same as change is judged on it."""

    pixels: Tensor
    followed: Tensor
    reference: Tensor


class Track(Stage[Tracked]):
    """Notes `motion` and `change` on each picture, from its guide if it has one. What is absent stays as it was."""

    takes_colours = False

    def advance(self, picture: Picture, memory: Tracked | None) -> tuple[Picture, Tracked]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Tracked | None) -> tuple[Picture, Tracked]:
        pixels = picture.pixels
        if picture.absent is not None and memory is not None:
            pixels = torch.where(picture.absent, memory.pixels, pixels)
        size = pixels.shape[2:]
        small = [-(-side // _REDUCTION) for side in size]
        if picture.given.guide is None:
            followed = pixels
            reference = fit(pixels, small)
        else:
            guide = picture.given.guide.nan_to_num(0, 0, 0)
            # Motion is best seen in the larger of the two.
            is_larger = guide.shape[2:].numel() >= size.numel()
            followed = _at_most(guide, [max(side, 4 * _SMALL_SIDE) for side in size]) if is_larger else pixels
            reference = _at_most(guide, size if max(size) <= _SMALL_SIDE else small)
        now = Tracked(pixels.clone(), _few_channels(followed), reference.clone())
        picture = picture._replace(pixels=pixels, tracking=Tracking(reference))
        if memory is None:
            return picture, now
        if (memory.followed.shape, memory.reference.shape) != (now.followed.shape, reference.shape):
            raise InputError("the guide has changed shape: give a stream a guide of one shape throughout, or none.")
        motion = motion_between(memory.followed, now.followed)
        tracking = Tracking(reference, _real_change(reference, warp(memory.reference, motion)))
        return picture._replace(analysis=Analysis(motion), tracking=tracking), now


def _at_most(pictures: Tensor, size: list[int] | torch.Size) -> Tensor:
    return fit(pictures, [min(pair) for pair in zip(pictures.shape[2:], size, strict=True)])


def _few_channels(pictures: Tensor) -> Tensor:
    """The mean of a picture's colours, or of eight groups of a map's features."""
    if pictures.shape[1] <= 4:
        return pictures.mean(1, keepdim=True)
    return functional.adaptive_avg_pool3d(pictures, (min(pictures.shape[1], 8), None, None))


def _real_change(reference: Tensor, moved: Tensor) -> Tensor:
    """The change along the motion, less noise, as a share of what unrelated detail would give: 0 is still, 1 a cut."""
    # A change of brightness or contrast all over is not a change of content.
    now, before = (part - part.mean((2, 3), keepdim=True) for part in (reference, moved))
    power, last_power = (or_one(part.square().mean((2, 3), keepdim=True)) for part in (now, before))
    step = blur((now - before * (power / last_power).sqrt()).square().mean(1, keepdim=True))
    detail = blur((now - blur(now, 2)).square().mean(1, keepdim=True), 2)
    rank = max(round(_QUIET_SHARE * step[0].numel()), 1)
    # At a cut nothing is quiet, and the noise is then no more than the detail that the frame has.
    noise = torch.minimum(step.flatten(1).kthvalue(rank, 1).values, 2 * detail.flatten(1).kthvalue(rank, 1).values)
    return (step - per_item(noise)).relu() / (2 * detail + per_item(noise) + 1e-5 * power.mean(1, keepdim=True))

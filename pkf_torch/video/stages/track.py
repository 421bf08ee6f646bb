"""Finding where each frame really changed."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.bands import at_most, fit
from pkf_torch.ops.imaging import blur, or_one, per_item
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


class Tracked(NamedTuple):
    """The last frame, and what change is judged on."""

    pixels: Tensor
    reference: Tensor


class Track(Stage[Tracked]):
    """Notes how each picture's guide, or the picture, changed along `Analyse`'s motion. What is absent stays."""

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
            reference = fit(pixels, small)
        else:
            reference = at_most(picture.given.guide.nan_to_num(0, 0, 0), size if max(size) <= _SMALL_SIDE else small)
        now = Tracked(pixels.clone(), reference.clone())
        if memory is None or picture.motion is None:
            return picture._replace(pixels=pixels, tracking=Tracking(reference)), now
        if memory.reference.shape != reference.shape:
            raise InputError("the guide has changed shape: give a stream a guide of one shape throughout, or none.")
        change = _real_change(reference, warp(memory.reference, picture.motion))
        return picture._replace(pixels=pixels, tracking=Tracking(reference, change)), now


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

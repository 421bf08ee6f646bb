"""The picture at any time between two others."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit
from pkf_torch.ops.flow import dense_flow, dullness, inside, restored_detail, splat
from pkf_torch.ops.imaging import blur, upsample
from pkf_torch.ops.motion import warp
from pkf_torch.ops.shots import is_cut
from pkf_torch.ops.sightings import Sighting, fused

# Flow is found at half size, or at less if that would have more pixels than this.
_MOST_PIXELS = 150_000
# Where two things come to one place, the one whose flow misses by less than about this is in front.
_MISFIT = 0.03
# What a picture does not show is still given this weight, since the flow may be wrong about that.
_HIDDEN = 0.3
# How much of the sightings' disagreement is taken for error in the fine detail.
_DOUBT = 0.4


class Side(NamedTuple):
    """A picture, its flow to the other one, and from 0 to 1 how well that fits."""

    pixels: Tensor
    flow: Tensor
    fits: Tensor


class Ends(NamedTuple):
    before: Side
    after: Side
    is_cut: Tensor


class Between(NamedTuple):
    pixels: Tensor
    error_var: Tensor


def ends_of(before: Tensor, after: Tensor) -> Ends:
    """What `between` needs of two pictures, (batch, channels, height, width), for any time."""
    greys = torch.cat([before, after]).detach().mean(1, keepdim=True)
    halvings = max(math.ceil(math.log(greys[0].numel() / _MOST_PIXELS, 4)), 1)
    flow = dense_flow(greys, greys.roll(len(before), 0), halvings=halvings)
    small = fit(greys, flow.shape[2:])
    misfit = blur((small - warp(small.roll(len(before), 0), flow, "bilinear")).abs())
    first, second = map(Side, (before, after), flow.chunk(2), (1 / (1 + (misfit / _MISFIT).square())).chunk(2))
    return Ends(first, second, is_cut(greys[: len(before)], greys[len(before) :], second.flow))


def between(ends: Ends, time: float, realism: float = 0.0) -> Between:
    """The picture a share `time` of the way. At realism 0 it is softened where the detail's place is in doubt.

    Each end's flow is carried to that time, which also tells what that end does not show. Those two flows, a smooth
    one and none at all each give a sighting from both ends, which counts by how well the two agree.
    """
    forward, in_before = carried(ends.before, time)
    backward, in_after = carried(ends.after, 1 - time)
    first = torch.lerp(-backward, forward, _preferred(in_before, in_after))
    second = torch.lerp(forward, -backward, _preferred(in_after, in_before))
    size = ends.before.pixels.shape[2:]
    smooth = upsample(blur(fit((first + second) / 2, [-(-side // 4) for side in first.shape[2:]]), 2), first.shape[2:])
    sightings = []
    for flow in (first, second, smooth, torch.zeros_like(smooth)):
        earlier = warp(ends.before.pixels, -time * flow)
        later = warp(ends.after.pixels, (1 - time) * flow)
        precision = 1 / (blur(fit((earlier - later).square().mean(1, keepdim=True), flow.shape[2:]), 3) + 1e-5)
        for pixels, share, shown in ((earlier, -time, in_before), (later, 1 - time, in_after)):
            weight = upsample(precision * (1 - abs(share)) * (shown + _HIDDEN), size)
            sightings.append(Sighting(pixels, weight * (inside(fit(share * flow, size)) + 1e-4)))
    pixels = fused(sightings).pixels
    spread = fused(Sighting((part - pixels).square().mean(1, keepdim=True), weight) for part, weight in sightings)
    error_var = blur(spread.pixels, 4)
    travel = fit(first, size)
    pixels = restored_detail(pixels, torch.lerp(dullness(time * travel), dullness((1 - time) * travel), time))
    soft = blur(pixels, 6)
    detail_var = blur((pixels - soft).square().mean(1, keepdim=True), 4)
    softening = _DOUBT * error_var / (_DOUBT * error_var + detail_var + 1e-7)
    return Between(torch.lerp(pixels, soft, (1 - realism) * softening), error_var)


def carried(side: Side, time: float) -> tuple[Tensor, Tensor]:
    """A side's flow where its points are after a share `time` of it, and from 0 to 1 whether any point is there."""
    values = torch.cat([side.flow * side.fits, side.fits, torch.ones_like(side.fits)], 1)
    flow, weight, count = blur(splat(values, time * side.flow)).split([2, 1, 1], 1)
    return (flow + 1e-3 * side.flow) / (weight + 1e-3), count.clamp_max(1)


def _preferred(shown: Tensor, other: Tensor) -> Tensor:
    """The share of one end's own flow: all, unless only the other end shows the place."""
    return (shown + 1e-3) / (shown + 1e-3 + other * (1 - shown))

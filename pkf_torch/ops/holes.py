"""Filling the holes of one picture from what is around them."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.imaging import blur, constants, fill_holes, or_one, upsample
from pkf_torch.ops.motion import slopes, warp
from pkf_torch.ops.sightings import Sighting, fused

# A hole up to this wide is interpolated straight across.
_THIN = 7
_SWEEPS = 6
# An edge is followed so many steps of this many pixels into a hole, and its colour is taken one step outside.
_EDGE_STEPS = 16
_EDGE_STEP = 2
# An edge is this steep, this share of the slopes' energy lies across it, and its ends differ by less than a move of
# so many pixels would make them.
_LEAST_SLOPE = 0.015
_COHERENCE = 0.6
_END_MISFIT = 2.0


def from_around(frame: Tensor, hole: Tensor, *, may_look: bool) -> Tensor:
    """If it `may_look` at the values, it does less where all the holes are thin."""
    nothing = Sighting(frame.new_zeros(()), frame.new_full((), 1e-9))
    across, weight = fused([*_sides(frame, hole, 2), *_sides(frame, hole, 3), nothing])
    is_wide = hole & (weight < 1e-6)
    pixels = torch.where(hole, across, frame)
    return pixels if may_look and holds(~is_wide) else _membrane(pixels, ~is_wide)


def along_edges(frame: Tensor, hole: Tensor) -> tuple[Tensor, Tensor]:
    """The picture with straight edges carried across a hole, and where that is: one must go in and come out."""
    dx, dy = slopes(blur(frame.detach().mean(1, keepdim=True)))
    # The slopes at the hole's rim are those of whatever fills it.
    is_clear = blur(hole.to(frame), 3) == 0
    sums = blur(torch.cat([dx * dx - dy * dy, 2 * dx * dy, dx * dx + dy * dy, torch.ones_like(dx)], 1) * is_clear, 6)
    cos, sin, energy = fill_holes(sums[:, :3] / or_one(sums[:, 3:]), is_clear).split(1, 1)
    angle = torch.atan2(sin, cos) / 2
    pixel = constants([2 / frame.shape[3], 2 / frame.shape[2]], frame)[:, None, None]
    step = _EDGE_STEP * pixel * torch.cat([-angle.sin(), angle.cos()], 1)

    ends = []
    for way in (step, -step):
        is_within = hole.to(frame)
        steps = 1 + is_within
        for count in range(1, _EDGE_STEPS + 1):
            is_within = is_within * warp(hole.to(frame), count * way, "bilinear").round()
            steps = steps + is_within
        ends.append((warp(frame, steps * way, "bilinear"), steps, is_within == 0))
    (first, first_steps, has_first), (last, last_steps, has_last) = ends
    misfit = blur((first - last).detach().square().mean(1, keepdim=True), 4)
    is_straight = (energy > _LEAST_SLOPE**2) & (torch.hypot(cos, sin) > _COHERENCE * energy)
    is_edge = hole & has_first & has_last & is_straight & (misfit < _END_MISFIT**2 * energy)
    # The whole steps would show as a pattern.
    carried = blur(torch.lerp(first, last, first_steps / (first_steps + last_steps)))
    return torch.where(is_edge, carried, frame), is_edge


def _membrane(pictures: Tensor, known: Tensor) -> Tensor:
    """As `fill_holes`, but relaxed at each size towards Laplace's equation, so that shading carries on."""
    pictures = pictures * known
    if max(pictures.shape[2:]) == 1:
        return pictures
    total, weight = (functional.avg_pool2d(part, 2, ceil_mode=True) for part in (pictures, known.to(pictures)))
    filled = upsample(_membrane(total / weight.clamp_min(0.25), weight > 0), pictures.shape[2:])
    unknown = (~known).to(pictures)
    for _ in range(_SWEEPS):
        filled = blur(pictures.addcmul(filled, unknown))
    return pictures.addcmul(filled, unknown)


def _sides(frame: Tensor, hole: Tensor, axis: int) -> list[Sighting]:
    """The nearest known pixel each way along an axis, where a hole is thin. Together they interpolate linearly."""
    side = frame.shape[axis]
    places = torch.arange(side, device=frame.device).view(-1, *[1] * (3 - axis))
    first = torch.where(hole, -side, places).cummax(axis).values
    last = torch.where(hole, 2 * side, places).flip(axis).cummin(axis).values.flip(axis)
    width = (last - first).clamp_min(1).to(frame)
    weight = ((width <= _THIN + 1) & (first >= 0) & (last < side)) / width**3
    ends = ((first, last - places), (last, places - first))
    return [Sighting(frame.take_along_dim(end.clamp(0, side - 1), axis), weight * share) for end, share in ends]

"""Filling the holes of one picture from what is around them."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.imaging import blur, upsample
from pkf_torch.ops.sightings import Sighting, fused

# A hole up to this wide is interpolated straight across.
_THIN = 7
_SWEEPS = 6


def from_around(frame: Tensor, hole: Tensor, *, may_look: bool) -> Tensor:
    """If it `may_look` at the values, it does less where all the holes are thin."""
    nothing = Sighting(frame.new_zeros(()), frame.new_full((), 1e-9))
    across, weight = fused([*_sides(frame, hole, 2), *_sides(frame, hole, 3), nothing])
    is_wide = hole & (weight < 1e-6)
    pixels = torch.where(hole, across, frame)
    return pixels if may_look and holds(~is_wide) else _membrane(pixels, ~is_wide)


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

"""Showing a picture from another pose, with the border that it lacks taken from other pictures."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.camera import pose_motion
from pkf_torch.ops.imaging import constants, per_item
from pkf_torch.ops.motion import pixel_centres, warp

# Rows and columns at the edges that are all darker than this are bars.
_BAR = 0.05
# A film's gate lies within this share of a side from the bars. Its edge is this steep, and leads to this much darker.
_GATE = 0.06
_GATE_SLOPE = 3.0
_GATE_DARKNESS = 0.6
# One source gives way to the next over this many pixels.
_FEATHER = 1.5


class Source(NamedTuple):
    pixels: Tensor
    pose: Tensor  # (batch, 4): takes the new picture's points to this one's
    is_usable: Tensor  # (batch,)


class Margins(NamedTuple):
    """At the left, the top, the right and the bottom, as shares of the width or the height: (batch, 4) each."""

    bars: Tensor
    gate: Tensor  # with the bars


def line_levels(grey: Tensor) -> Tensor:
    """The largest and the mean level of each column and then of each row: (batch, 2, width + height)."""
    levels = grey[:, 0].abs()
    return torch.cat([torch.stack([levels.amax(axis), levels.mean(axis)], 1) for axis in (1, 2)], 2)


def margins_of(levels: Tensor, in_shot: Tensor, width: int) -> Margins:
    """What keeps its place around the pictures of a shot, from the `line_levels` of some frames, stacked on axis 1."""
    brightest, mean = (levels * in_shot[..., None, None]).unbind(2)
    lines = torch.stack([brightest.amax(1), mean.sum(1) / in_shot.sum(1, keepdim=True)]).tensor_split([width], 2)
    found = []
    for brightest, mean in (*lines, *(line.flip(2) for line in lines)):
        side = mean.shape[1]
        depth = torch.arange(1, side + 1, device=levels.device)
        bar = ((brightest > _BAR).cumsum(1) == 0).sum(1, keepdim=True)
        is_near = depth < bar + _GATE * side
        is_edge = is_near & (mean.diff(append=mean[:, -1:]).abs() > _GATE_SLOPE / side)
        is_dark = mean[:, :1] < _GATE_DARKNESS * (mean * is_near).amax(1, keepdim=True)
        gate = (is_dark * is_edge * (depth + 1)).amax(1, keepdim=True)
        found.append(torch.cat([bar, torch.maximum(bar, gate)], 1) / side)
    return Margins(*torch.stack(found, 2).unbind(1))


def reframed(own: Source, others: Iterable[Source], margins: Margins, sides: Tensor) -> Tensor:
    """Each pixel from the first source that shows it. Where none does, the picture's edge is repeated.

    Bars stay where they are, and a gate is never moved further in.

    Args:
        own: the picture itself.
        others: the nearest in time first. No more are asked for once the border is full.
        margins: of all the pictures.
        sides: as `half_sides` gives them.
    """
    height, width = own.pixels.shape[2:]
    places = pixel_centres(own.pixels)[None]
    pixel = 2 / constants([width, height], places)[:, None, None]
    (bar_before, bar_after), (gate_before, gate_after) = (
        (1 - 2 * part[..., None, None]).chunk(2, 1) for part in margins
    )
    is_picture = ((places > -bar_before) & (places < bar_after)).all(1, keepdim=True)
    least = torch.minimum(pixel / 2 - gate_before, places)
    most = torch.maximum(gate_after - pixel / 2, places)

    wanted = places + pose_motion(own.pose, places, sides) * is_picture
    shown = wanted.clamp(least, most)
    output = warp(own.pixels, shown - places)
    lacking = _lack(wanted, shown, pixel)

    # The rest is done on the border's pixels alone, as one column.
    border = lacking.any(0).flatten().nonzero()[:, 0]
    places, least, most, lacking, pixels = (
        part.flatten(2)[:, :, border, None] for part in (places, least, most, lacking, output)
    )
    change = torch.zeros_like(pixels)
    for other in others:
        if not lacking.any():
            break
        wanted = places + pose_motion(other.pose, places, sides)
        shown = wanted.clamp(least, most)
        taken = lacking * (1 - _lack(wanted, shown, pixel)) * per_item(other.is_usable)
        sighted = functional.grid_sample(other.pixels, shown.movedim(1, -1), "bicubic", "border", False)
        change = change + taken * (sighted - pixels)
        lacking = lacking - taken
    return output.flatten(2).index_add(2, border, change[..., 0]).view_as(output)


def _lack(wanted: Tensor, shown: Tensor, pixel: Tensor) -> Tensor:
    """From 0 to 1, as the wanted places leave the picture."""
    return ((wanted - shown).abs() / (_FEATHER * pixel)).amax(1, keepdim=True).clamp_max(1)

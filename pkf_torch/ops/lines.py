"""Thin vertical lines, as a profile: their signed contrast in each column of each band of rows."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

BAND = 16
# A line stands out from the pixels this far to each side, so it is at most three wide. A soft one's flanks reach on.
_SIDE = 2
FLANK = 4
# One strong edge must not make a line of a whole band.
_MOST_CONTRAST = 0.15
# Sharpening leaves a line beside an edge, of up to this share of its step.
_HALO = 0.15


def line_profile(grey: Tensor, side: int = _SIDE) -> Tensor:
    """(batch, 1, height, width) -> (batch, 2, bands, width): how far a bright and a dark line stand out."""
    padded = functional.pad(grey, (side, side, 0, 0), mode="replicate")
    steps = torch.cat([grey - padded[..., : -2 * side], grey - padded[..., 2 * side :]], 1)
    size = (-(-grey.shape[2] // BAND), grey.shape[3])
    means = functional.adaptive_avg_pool2d(steps.clamp(-_MOST_CONTRAST, _MOST_CONTRAST), size)
    edge = functional.adaptive_avg_pool2d(steps.diff(dim=1), size).abs()
    return (torch.cat([means.amin(1, keepdim=True), -means.amax(1, keepdim=True)], 1) - _HALO * edge).relu()


def widened(profile: Tensor, reach: int) -> Tensor:
    """The largest value within so many columns."""
    padded = functional.pad(profile, (reach, reach))
    return functools.reduce(torch.maximum, padded.unfold(3, profile.shape[3], 1).unbind(3))


def second_least(profile: Tensor, reach: int) -> Tensor:
    """Of the bands up to `reach` above and below. Near the top and the bottom, of as many bands further in."""
    bands = profile.shape[2]
    if bands == 1:
        return profile
    run = min(2 * reach + 1, bands)
    first, second, *others = profile.unfold(2, run, 1).unbind(-1)
    least, second = torch.minimum(first, second), torch.maximum(first, second)
    for other in others:
        second = torch.minimum(second, torch.maximum(least, other))
        least = torch.minimum(least, other)
    return functional.pad(second, (0, 0, run // 2, (run - 1) // 2), mode="replicate")

"""Telling a cut from motion."""

import torch
from torch import Tensor

from pkf_torch.ops.bands import at_most, halve
from pkf_torch.ops.imaging import blur, downsample, upsample
from pkf_torch.ops.motion import warp

_SMALL = 96
# Along the motion, the detail of two pictures of one shot correlates by more than this.
_CUT_CORRELATION = 0.3
_MOTION_GRID = (4, 4)
# A speck, a logo or a subtitle counts for no more than this many times the usual detail.
_MOST_DETAIL = 3
# Pictures with less detail than this, or than noise would give them, are blank, and so alike.
_BLANK = 0.002
_NOISE_SHARE = 0.15
# Rows and columns at the edges are a border if both pictures are darker than this there.
_BORDER = 0.04


def thumbnail(pictures: Tensor) -> Tensor:
    """With a shorter side of about 96 pixels, or as they are if they are smaller."""
    factor = round(min(pictures.shape[2:]) / _SMALL)
    return downsample(pictures, factor) if factor > 1 else pictures.clone()


def is_cut(previous: Tensor, current: Tensor, motion: Tensor) -> Tensor:
    """Whether two pictures are of different shots, whatever their brightness and contrast: (batch,).

    They are compared by their detail, since two shots often share a layout, such as sky over ground.
    """
    detail, finest = _details(torch.cat([thumbnail(previous.detach()), thumbnail(current.detach())], 1))
    before, now = detail.chunk(2, 1)
    noise_var = torch.minimum(*(part.square().mean((1, 2, 3)) for part in finest.chunk(2, 1)))
    floor = _BLANK**2 + _NOISE_SHARE * noise_var

    def covariance(one: Tensor, other: Tensor) -> Tensor:
        return (one * other).mean((1, 2, 3)) + floor

    def correlation(one: Tensor, other: Tensor) -> Tensor:
        return covariance(one, other) * (covariance(one, one) * covariance(other, other)).rsqrt()

    # A fine motion can make anything look a little like anything else.
    moved = warp(before, at_most(motion.detach(), _MOTION_GRID), "bilinear")
    return torch.maximum(correlation(moved, now), correlation(before, now)) < _CUT_CORRELATION


def _within_borders(small: Tensor) -> Tensor:
    """1, but for black bars, whose edges are the same in every shot."""

    def span(axis: int) -> Tensor:
        lit = (small.amax((1, 5 - axis), keepdim=True) > _BORDER).to(small)
        return lit.cummax(axis).values * lit.flip(axis).cummax(axis).values.flip(axis)

    return span(2) * span(3)


def _details(small: Tensor) -> tuple[Tensor, Tensor]:
    """Away from any border: what is finer than the layout, and what is finest, as noise is."""
    smooth = blur(torch.cat([_within_borders(small), small], 1))
    broad = upsample(blur(halve(halve(smooth))), small.shape[2:])
    inside = broad[:, :1] > 0.999
    inside = inside | ~inside.any((2, 3), keepdim=True)
    detail = (smooth - broad)[:, 1:] * inside
    most = _MOST_DETAIL * detail.abs().mean((2, 3), keepdim=True)
    return detail.clamp(-most, most), (small - smooth[:, 1:]) * inside

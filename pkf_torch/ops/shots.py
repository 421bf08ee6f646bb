"""Telling a cut from motion."""

from torch import Tensor

from pkf_torch.ops.bands import fit, halve
from pkf_torch.ops.imaging import blur
from pkf_torch.ops.motion import warp

_SMALL = 96
# Along the motion, two pictures of one shot correlate by more than this.
_CUT_CORRELATION = 0.5
# Pictures with less contrast than this are blank, and so alike.
_BLANK = 0.015


def thumbnail(pictures: Tensor) -> Tensor:
    """With a shorter side of about 96 pixels, or as they are if they are smaller."""
    reduction = max(min(pictures.shape[2:]) / _SMALL, 1)
    size = [round(side / reduction) for side in pictures.shape[2:]]
    return fit(halve(pictures) if reduction >= 2 else pictures, size)


def is_cut(previous: Tensor, current: Tensor, motion: Tensor) -> Tensor:
    """Whether two pictures are of different shots, whatever their brightness and contrast: (batch,)."""
    before = blur(warp(thumbnail(previous.detach()), motion.detach(), "bilinear"))
    return is_unlike(before, blur(thumbnail(current.detach())))


def is_unlike(first: Tensor, second: Tensor) -> Tensor:
    """`is_cut` for pictures that are aligned already."""
    first, second = (part - part.mean((2, 3), keepdim=True) for part in (first, second))

    def covariance(one: Tensor, other: Tensor) -> Tensor:
        return (one * other).mean((1, 2, 3)) + _BLANK**2

    return covariance(first, second) < _CUT_CORRELATION * (covariance(first, first) * covariance(second, second)).sqrt()

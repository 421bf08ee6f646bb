"""Checking frames as they come in, and converting their type."""

import math
import warnings

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.missing import Missing, split_gaps
from pkf_torch.linalg import holds
from pkf_torch.ops.imaging import block_means

# A little more than 8K.
MOST_PIXELS = 36_000_000
MOST_BLUR = 64
# No noise takes a value this far from mid grey. One that is further would overflow the filter's variances.
_FURTHEST = 4.5


def check_size(name: str, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        limit = math.floor(MOST_PIXELS / 1e6)
        raise InputError(f"{name} is {width}×{height}, more than the limit of {limit} megapixels: scale it down.")


def checked_sigma(sigma: float) -> float:
    if not 0 <= sigma <= 1:
        raise InputError(f"sigma is {sigma}: pass a level in the frames' units, from 0 to 1, such as 25 / 255.")
    return sigma


def checked_blur(pixels: float) -> float:
    if not 0 <= pixels <= MOST_BLUR:
        raise InputError(f"the blur is {pixels}: pass 0 to {MOST_BLUR} pixels.")
    return pixels


def as_floats(frames: Tensor) -> Tensor:
    """Floats as they are, and uint8 scaled to [0, 1]."""
    if frames.dtype == torch.uint8:
        return frames / 255
    if not frames.is_floating_point():
        raise TypeError(f"frames are {frames.dtype}: pass floats in [0, 1], or uint8.")
    return frames


def as_bytes(frames: Tensor) -> Tensor:
    return (frames.clamp(0, 1) * 255).round_().byte()


def warn_if_unscaled(pictures: Tensor) -> None:
    """Means of blocks are judged, since noise may take single values well outside [0, 1]."""
    away = pictures.detach().float() - 0.5
    if holds((block_means(away, 16).abs().amax() > 0.8) | (away.abs().amax() > _FURTHEST)):
        warnings.warn("the frames lie far outside [0, 1], and the output is clipped to it: scale them.", stacklevel=3)


def screen(pixels: Tensor, missing: Missing, *, colours: bool) -> tuple[Tensor, Tensor | None]:
    """Pictures with zeros for NaN, and a mask of the pixels that had any, or None. Wild `colours` are tamed."""
    absent = None
    if missing == "detect":
        least, most = pixels.detach().aminmax()
        if holds((least >= -0.25) & (most <= 1.25)):
            return pixels, None
        pixels, present = split_gaps(pixels)
        absent = None if present is None else ~present.all(1, keepdim=True)
        if colours:
            warn_if_unscaled(pixels)
    return pixels.clamp(0.5 - _FURTHEST, 0.5 + _FURTHEST) if colours else pixels, absent

"""Checking frames as they come in, and converting their type."""

import math
import warnings

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.missing import Missing, split_gaps
from pkf_torch.linalg import holds, occurs
from pkf_torch.ops.imaging import block_means

# A little more than 8K.
MOST_PIXELS = 36_000_000
MOST_BLUR = 64
# No noise takes a value this far from mid grey. One that is further would overflow the filter's variances.
_FURTHEST = 4.5
# Nor does it take the mean of a block this far.
_UNSCALED = 0.8
_BLOCK = 16


def check_size(name: str, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        limit = math.floor(MOST_PIXELS / 1e6)
        raise InputError(f"{name} is {width}×{height}, more than the limit of {limit} megapixels: scale it down.")


def check_channels_first(frames: Tensor) -> None:
    """For filters that take any number of channels, and so would take a picture's rows for them."""
    channels, height, width = frames.shape[-3:]
    if width in (1, 3, 4) and min(channels, height) >= 16:
        raise InputError(f"the frames have shape {tuple(frames.shape)}: put the channels first, with movedim(-1, -3).")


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


def is_unscaled(pictures: Tensor) -> bool:
    """Whether they are in other units than [0, 1]. Noise and a few wild values leave that range too, and pass."""
    away = pictures.detach().float() - 0.5
    if not occurs(away.abs().amax() > _UNSCALED):
        return False
    # A part of a block, at the edge, may be too small to average noise out.
    whole = [side // _BLOCK * _BLOCK or side for side in away.shape[-2:]]
    blocks = block_means(away[..., : whole[0], : whole[1]].clamp(-_FURTHEST, _FURTHEST), _BLOCK)
    return occurs(blocks.abs().amax() > _UNSCALED)


def check_scaled(pictures: Tensor) -> None:
    if is_unscaled(pictures):
        raise InputError("the frames lie far outside [0, 1]: scale them to it, as by dividing by 255, or pass uint8.")


def screen(
    pixels: Tensor, missing: Missing, *, colours: bool, expects_gaps: bool = False
) -> tuple[Tensor, Tensor | None]:
    """Pictures with zeros for NaN, and a mask of the pixels that had any, or None.

    `colours` in other units are refused, and single wild values are tamed. If `missing` is "planned", no value is read
    on the host, and there is always a mask if it `expects_gaps`.
    """
    absent = None
    if missing == "planned" and expects_gaps:
        absent = pixels.isnan().any(1, keepdim=True)
        pixels = pixels.nan_to_num(0)
    if missing == "detect":
        least, most = pixels.detach().aminmax()
        if holds((least >= -0.25) & (most <= 1.25)):
            return pixels, None
        pixels, present = split_gaps(pixels)
        absent = None if present is None else ~present.all(1, keepdim=True)
        if colours:
            check_scaled(pixels)
        if colours and occurs((pixels.detach() - 0.5).abs() > _FURTHEST):
            warnings.warn("some values lie far outside [0, 1], and are clipped.", stacklevel=3)
    return pixels.clamp(0.5 - _FURTHEST, 0.5 + _FURTHEST) if colours else pixels, absent

"""Resampling pictures to any size."""

import functools

import torch
from torch import Tensor

from pkf_torch.runtime.transfers import upload

_LOBES = 3
# The filter's matrix is banded, so each block of this many outputs needs only a few of the inputs.
_BLOCK = 64


def lanczos(pictures: Tensor, size: tuple[int, int]) -> Tensor:
    """At this height and width, along the last two of any axes, with no aliasing. Values are not clipped."""
    if pictures.shape[-2] != size[0]:
        blocks = _blocks(pictures.shape[-2], size[0], pictures.dtype, pictures.device)
        pictures = torch.cat([weights @ pictures[..., inputs, :] for inputs, weights in blocks], -2)
    if pictures.shape[-1] != size[1]:
        blocks = _blocks(pictures.shape[-1], size[1], pictures.dtype, pictures.device)
        pictures = torch.cat([pictures[..., inputs] @ weights.T for inputs, weights in blocks], -1)
    return pictures


@functools.lru_cache(maxsize=16)
def _blocks(old: int, new: int, dtype: torch.dtype, device: torch.device) -> list[tuple[slice, Tensor]]:
    """For each block of outputs, the inputs that it reads and their weights, (outputs, inputs)."""
    stretch = max(old / new, 1)
    blocks = []
    for centres in ((torch.arange(new, dtype=torch.float64) + 0.5) * old / new - 0.5).split(_BLOCK):
        first, stop = max(int(centres[0] - _LOBES * stretch), 0), min(int(centres[-1] + _LOBES * stretch) + 1, old)
        away = (torch.arange(first, stop) - centres[:, None]) / stretch
        weights = away.sinc() * (away / _LOBES).sinc() * (away.abs() < _LOBES)
        blocks.append((slice(first, stop), upload((weights / weights.sum(1, keepdim=True)).to(dtype), device)))
    return blocks

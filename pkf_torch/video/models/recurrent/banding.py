"""Running a local function over bands of rows, which bounds its memory and keeps its work in the cache."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pkf_torch.linalg import needs_gradients

# A band of 64 channels then fits a processor's last cache, and is small enough for malloc to hand it out again.
CPU_BAND_PIXELS = 60_000
# Each band takes as many launches as a whole frame, so a GPU has none up to 1080p. Above that, memory counts.
GPU_WHOLE_PIXELS = 2_200_000
GPU_BAND_PIXELS = 550_000
# A band is at least this many margins high, since those are computed twice.
LEAST_MARGINS = 16


def in_bands(
    function: Callable[..., Tensor], maps: Sequence[Tensor], *, margin: int = 0, into: Tensor | None = None
) -> Tensor:
    """`function(*maps)`, with no seams. The gradient would keep every band, so with one it is simply called.

    Args:
        function: gives one map, whose height is a multiple of the first map's.
        maps: (batch, channels, rows, columns). Each has a multiple of the first one's rows.
        margin: how many rows of the first map the function looks up and down. Bands start on even rows.
        into: a map of the result's shape and type that nothing else needs, and whose memory it may take.
    """
    height = maps[0].shape[2]
    edges = _edges(maps, margin)
    if len(edges) == 2 or needs_gradients(*maps):
        return function(*maps)
    waiting: tuple[Tensor, Tensor] | None = None
    for top, bottom in itertools.pairwise(edges):
        first, stop = max(top - margin, 0), min(bottom + margin, height)
        band = function(*(_rows(each, first, stop, height) for each in maps))
        if band.requires_grad:
            return function(*maps)
        if into is None:
            shape = (*band.shape[:2], height * band.shape[2] // (stop - first), band.shape[3])
            is_planar = band.is_contiguous()
            layout = torch.contiguous_format if is_planar else torch.channels_last
            into = torch.empty(shape, dtype=band.dtype, device=band.device, memory_format=layout)
        # A band is written only once the next has read its margin, which may lie in `into`.
        if waiting is not None:
            Tensor.copy_(*waiting)
        waiting = _rows(into, top, bottom, height), _rows(band, top - first, bottom - first, stop - first)
    assert waiting is not None
    assert into is not None
    Tensor.copy_(*waiting)
    return into


def _edges(maps: Sequence[Tensor], margin: int) -> list[int]:
    batch, _, height, width = maps[0].shape
    # The map with the most numbers sets the size of the work.
    widest = max(maps, key=Tensor.numel)
    row_pixels = batch * widest.shape[2] * widest.shape[3] // height
    if not widest.is_cpu and batch * height * width <= GPU_WHOLE_PIXELS:
        return [0, height]
    rows = (CPU_BAND_PIXELS if widest.is_cpu else GPU_BAND_PIXELS) // row_pixels
    count = max(round(height / max(rows, LEAST_MARGINS * margin, 2)), 1)
    return [*(2 * round(band * height / count / 2) for band in range(count)), height]


def _rows(values: Tensor, first: int, stop: int, height: int) -> Tensor:
    times = values.shape[2] // height
    return values[:, :, times * first : times * stop]

"""Turning planes of YUV samples into RGB pictures, on any device."""

import functools

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.files.colour import matrix_of, usable_matrix
from pkf_torch.video.files.formats import PLANAR, bit_depth, is_full_range, is_grey, levels_of, samples_of
from pkf_torch.video.files.siting import Siting

# Chroma is enlarged by a Lanczos filter of this many lobes.
_LOBES = 3


def as_numbers(samples: np.ndarray, device: torch.device) -> Tensor:
    """As floats on the device, to which they cross as the integers that they are."""
    return upload(torch.from_numpy(np.array(samples)), device).float()


def has_whole_blocks(frame: av.VideoFrame) -> bool:
    """Whether it is planar YUV in which each chroma sample stands for whole pixels, of one field if it has two."""
    if not PLANAR.fullmatch(frame.format.name) or is_grey(frame.format):
        return False
    rows = 4 // frame.format.chroma_height(4)
    if frame.interlaced_frame and rows > 2:
        return False
    rows *= 2 if frame.interlaced_frame and rows > 1 else 1
    is_whole = not (frame.height % rows or frame.width % (4 // frame.format.chroma_width(4)))
    return is_whole and all(plane.line_size > 0 for plane in frame.planes)


def from_yuv(frame: av.VideoFrame, siting: Siting, device: torch.device, *, clipped: bool = True) -> Tensor:
    """The colours, (3, height, width), of a frame that `has_whole_blocks`."""
    planes = [samples_of(plane, frame.format) for plane in frame.planes[:3]]
    is_full = is_full_range(frame.format, frame.color_range)
    mix = _mix(usable_matrix(frame), bit_depth(frame.format), is_full, device)
    if not frame.interlaced_frame or len(planes[0]) != 2 * len(planes[1]):
        return _colours(planes, mix, siting, clipped)
    # In interlaced 4:2:0 each field has chroma of its own, a quarter and three quarters of the way down its lines.
    fields = [
        _colours([plane[first::2] for plane in planes], mix, siting._replace(down=down), clipped)
        for first, down in ((0, 0.25), (1, 0.75))
    ]
    return torch.stack(fields, 2).flatten(1, 2)


def _colours(planes: list[np.ndarray], mix: Tensor, siting: Siting, clipped: bool) -> Tensor:
    (height, width), (rows, columns) = planes[0].shape, planes[1].shape
    down = _taps(height // rows, siting.down, mix.device)
    across = _taps(width // columns, siting.across, mix.device)
    if native.is_supported("colours_of_planes", mix):
        samples = (torch.from_numpy(plane.view(np.uint8)) for plane in planes)
        given = dict(zip(("luma", "blue", "red"), samples, strict=True))
        sizes = {"width": width, "bytes": planes[0].itemsize, "clipped": clipped}
        return native.call("colours_of_planes", **given, **sizes, mix=mix, down=down, across=across)
    luma = as_numbers(planes[0], mix.device)
    chroma = _enlarged(_enlarged(as_numbers(np.stack(planes[1:]), mix.device).mT, down).mT, across)
    colours = torch.addmm(mix[:, 3:], mix[:, :3], torch.cat([luma[None], chroma]).flatten(1)).view(3, height, width)
    return colours.clamp_(0, 1) if clipped else colours


def _enlarged(planes: Tensor, taps: Tensor) -> Tensor:
    """Along the last axis."""
    if len(taps) == 1:
        return planes
    windows = functional.pad(planes, (_LOBES, _LOBES), mode="replicate").unfold(-1, 2 * _LOBES + 1, 1)
    return (windows @ taps.T).flatten(-2)


@functools.lru_cache(maxsize=16)
def _taps(factor: int, place: float, device: torch.device) -> Tensor:
    """For each pixel of a block, the shares of its own chroma sample and of _LOBES to each side."""
    away = np.arange(-_LOBES, _LOBES + 1) - (np.arange(factor)[:, None] - place * (factor - 1)) / factor
    taps = (np.sinc(away) * np.sinc(away / _LOBES) * (abs(away) < _LOBES)).round(12)
    return upload(torch.from_numpy(taps / taps.sum(1, keepdims=True)).float(), device)


@functools.lru_cache(maxsize=16)
def _mix(matrix: int, bits: int, is_full: bool, device: torch.device) -> Tensor:
    """(3, 4): red, green and blue, from the three samples and 1."""
    zeros, spans = (torch.tensor(part, dtype=torch.float64, device="cpu") for part in levels_of(bits, is_full))
    mix = matrix_of(matrix).to(zeros).inverse() / spans
    return upload(torch.cat([mix, -(mix @ zeros)[:, None]], 1).float(), device)

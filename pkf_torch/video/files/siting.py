"""Where chroma samples lie among the luma's, and how to take them from a full plane."""

import math
from typing import NamedTuple

import av
import torch
from av.video.reformatter import VideoReformatter
from torch import Tensor
from torch.nn import functional


class Siting(NamedTuple):
    """The place of a block's chroma sample, from 0, its first pixel, to 1, its last."""

    across: float
    down: float

    @property
    def name(self) -> str:
        """As FFmpeg's `chroma_sample_location` has it."""
        return {0: "top", 0.5: "", 1: "bottom"}[self.down] + ("left" if self.across == 0 else "") or "center"


LEFT = Siting(0, 0.5)
CENTRE = Siting(0.5, 0.5)


def siting_of(frame: av.VideoFrame) -> Siting:
    """PyAV does not tell, but its conversions know: one sample is converted, to see where it lands."""
    if frame.format.chroma_width(4) == 4 or len(frame.planes) < 3:
        return LEFT
    # A frame's own `reformat` shares one scaler, whose threads a forked process would wait on for ever.
    probe = VideoReformatter().reformat(frame, 36 if frame.width == 32 else 32, 32)
    for plane in probe.planes:
        plane.update(bytes(plane.buffer_size))
    chroma = probe.planes[1]
    samples = torch.frombuffer(chroma, dtype=torch.uint8).view(chroma.height, -1)
    samples[3, 3 * (1 + (probe.format.components[1].bits > 8)) :][:1] = 255
    landed = VideoReformatter().reformat(probe, format="yuv444p16le").planes[1]
    weights = torch.frombuffer(landed, dtype=torch.uint16).view(32, -1)[:, :32].float()
    weights = weights - weights[-1, -1]
    places = []
    for axis, factor in ((0, probe.width // chroma.width), (1, 32 // chroma.height)):
        centre = float((weights.sum(axis) * torch.arange(32)).sum() / weights.sum())
        places.append(min(max(round(2 * (centre - 3 * factor) / max(factor - 1, 1)) / 2, 0), 1))
    # The fields of an interlaced frame each have a place of their own.
    has_place_down = chroma.height < 32 and not frame.interlaced_frame
    return Siting(min(places[0], 0.5), places[1] if has_place_down else 0.5)


def subsample(plane: Tensor, size: tuple[int, int], siting: Siting, *, smooth: bool) -> Tensor:
    """A plane, (height, width), at its chroma sites.

    Without `smooth` it is only interpolated there, which undoes a decoder's enlarging but lets finer detail alias.
    """
    for axis, count, place in ((0, size[0], siting.down), (1, size[1], siting.across)):
        if plane.shape[axis] == count:
            continue
        if plane.shape[axis] % count:
            # A decoder stretches the chroma of such a picture over the whole of it.
            shape = (count, plane.shape[1]) if axis == 0 else (plane.shape[0], count)
            plane = functional.interpolate(plane[None, None], shape, mode="bicubic", antialias=smooth)[0, 0]
        else:
            plane = _along(plane, axis, plane.shape[axis] // count, place, smooth=smooth)
    return plane


def subsample_fields(plane: Tensor, size: tuple[int, int], siting: Siting, *, smooth: bool) -> Tensor:
    """In interlaced 4:2:0 each field has chroma of its own, a quarter and three quarters of the way down its lines."""
    if len(plane) != 2 * size[0] or size[0] % 2:
        return subsample(plane, size, siting, smooth=smooth)
    fields = [
        subsample(plane[first::2], (size[0] // 2, size[1]), siting._replace(down=down), smooth=smooth)
        for first, down in ((0, 0.25), (1, 0.75))
    ]
    return torch.stack(fields, 1).flatten(0, 1)


def taps_of(factor: int, place: float, *, smooth: bool) -> dict[int, float]:
    """The share of each pixel in a block's chroma sample, by its offset from the block's first."""
    width = factor if smooth else 1
    site = place * (factor - 1)
    offsets = range(math.floor(site - 2 * width) + 1, math.ceil(site + 2 * width))
    taps = {offset: tap for offset in offsets if (tap := _catmull_rom(abs(offset - site) / width))}
    return {offset: tap / sum(taps.values()) for offset, tap in taps.items()}


def _along(plane: Tensor, axis: int, factor: int, place: float, *, smooth: bool) -> Tensor:
    length = plane.shape[axis]
    reach = 2 * factor
    margins = (0, 0, reach, reach) if axis == 0 else (reach, reach, 0, 0)
    padded = functional.pad(plane[None], margins, mode="replicate")[0]
    total = None
    for offset, share in taps_of(factor, place, smooth=smooth).items():
        shifted = padded[(slice(None),) * axis + (slice(reach + offset, reach + offset + length - factor + 1, factor),)]
        total = shifted * share if total is None else total.add_(shifted, alpha=share)
    assert total is not None
    return total


def _catmull_rom(distance: float) -> float:
    if distance < 1:
        return 1.5 * distance**3 - 2.5 * distance**2 + 1
    return -0.5 * distance**3 + 2.5 * distance**2 - 4 * distance + 2

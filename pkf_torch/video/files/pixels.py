"""Conversion between PyAV frames and RGB tensors in [0, 1]."""

from dataclasses import dataclass
from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from torch import Tensor
from torch.nn import functional

UNSPECIFIED = 2
# FFmpeg's tag numbers for colour matrices, and the shares of red and of blue in their luma.
MATRICES = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
_UNTAGGED_MATRIX = 5
# Packed RGB of 8 and of 16 bits, without and with alpha.
RGB_FORMATS = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))


@dataclass(frozen=True)
class Colour:
    """A stream's colour tags, as FFmpeg numbers them. The default is limited-range BT.709."""

    matrix: int = 1
    range: int = int(ColorRange.MPEG)
    primaries: int = 1
    transfer: int = 1

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        return cls(int(frame.colorspace), int(frame.color_range), int(frame.color_primaries), int(frame.color_trc))


def bit_depth(pixels: av.VideoFormat) -> int:
    return max(8, *(component.bits for component in pixels.components))


def is_rgb(pixels: av.VideoFormat) -> bool:
    return pixels.is_rgb or pixels.has_palette


def has_alpha(pixels: av.VideoFormat) -> bool:
    return pixels.has_palette or len(pixels.components) in (2, 4)


def is_grey(pixels: av.VideoFormat) -> bool:
    return not pixels.has_palette and len(pixels.components) <= 2


def _white(pixels: av.VideoFormat, colour_range: int) -> float:
    """The float that swscale takes for white: it widens samples to 16 bits by shifting, not by scaling."""
    full = is_rgb(pixels) or is_grey(pixels) or colour_range == ColorRange.JPEG
    bits = min(bit_depth(pixels), 16) if full else 8
    return (65536 - 2 ** (16 - bits)) / 65535


class Converter:
    """Converts frames to and from (3 or 4, height, width) tensors, keeping swscale's set-up between frames."""

    def __init__(self) -> None:
        self._scaler = VideoReformatter()

    def to_tensor(self, frame: av.VideoFrame, *, alpha: bool = False) -> Tensor:
        if is_rgb(frame.format) and bit_depth(frame.format) == 8:
            packed = self._scaler.reformat(frame, format="rgba" if alpha else "rgb24").to_ndarray()
            return torch.from_numpy(packed).permute(2, 0, 1).contiguous() / 255
        planar = self._scaler.reformat(
            frame,
            format="gbrapf32le" if alpha else "gbrpf32le",
            interpolation=Interpolation.LANCZOS,
            dst_color_range=ColorRange.JPEG,
            threads=1,
        )
        planes = [torch.frombuffer(plane, dtype=torch.float32).view(frame.height, -1) for plane in planar.planes]
        picture = torch.stack([planes[index][:, : frame.width] for index in (2, 0, 1, 3)[: len(planes)]])
        picture[:3] /= _white(frame.format, frame.color_range)
        return picture.clamp_(0, 1)

    def to_frame(self, picture: Tensor, pixels: str, colour: Colour) -> av.VideoFrame:
        target, alpha = av.VideoFormat(pixels), len(picture) == 4
        picture = picture.detach().float().clamp(0, 1).cpu()
        if is_rgb(target):
            deep = bit_depth(target) > 8
            bits = min(bit_depth(target), 16)
            values = picture.mul_(2**bits - 1).round_().mul_(2 ** (16 - bits) if deep else 1)
            packed: Any = values.permute(1, 2, 0).numpy().astype(np.uint16 if deep else np.uint8, "C")
            frame = av.VideoFrame.from_ndarray(packed, format=RGB_FORMATS[deep][alpha])
            return self._scaler.reformat(frame, format=pixels)
        frame = _to_yuv(picture, target, colour)
        frame.colorspace, frame.color_range = colour.matrix, colour.range
        frame.color_primaries, frame.color_trc = colour.primaries, colour.transfer
        return frame


def _to_yuv(picture: Tensor, pixels: av.VideoFormat, colour: Colour) -> av.VideoFrame:
    """A planar YUV or grey frame. swscale would shift full-range colours by a level."""
    red, blue = MATRICES.get(colour.matrix, MATRICES[_UNTAGGED_MATRIX])
    luma = torch.tensor([red, 1 - red - blue, blue])
    matrix = torch.stack([luma, (torch.eye(3)[2] - luma) / (2 - 2 * blue), (torch.eye(3)[0] - luma) / (2 - 2 * red)])
    unit, most = 2 ** (bit_depth(pixels) - 8), 2 ** bit_depth(pixels) - 1
    full = colour.range == ColorRange.JPEG
    gains, zeros = ((most,) * 3, (0, 128, 128)) if full else ((219 * unit, 224 * unit, 224 * unit), (16, 128, 128))
    values = torch.addmm(
        torch.tensor(zeros)[:, None] * unit + 0.5, torch.tensor(gains)[:, None] * matrix, picture[:3].flatten(1)
    )
    planes = list(values.view_as(picture[:3])[: 1 if is_grey(pixels) else 3])
    planes += [picture[3] * most + 0.5 if len(picture) == 4 else torch.full_like(planes[0], most)] * has_alpha(pixels)
    frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
    for plane, values in zip(frame.planes, planes, strict=True):
        if values.shape != (plane.height, plane.width):
            values = functional.interpolate(
                values[None, None], (plane.height, plane.width), mode="bicubic", antialias=True
            )[0, 0]
        stored = np.frombuffer(memoryview(plane), np.uint8 if unit == 1 else np.uint16).reshape(plane.height, -1)
        stored[:, : plane.width] = values.clamp_(0, most).numpy()
    return frame

"""Conversion between PyAV frames and RGB tensors in [0, 1]."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import av
import numpy as np
import torch
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from torch import Tensor

from pkf_torch.video.files.siting import LEFT, Siting, siting_of, subsample
from pkf_torch.video.ops.yuv import yuv_matrix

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
    siting: Siting = LEFT

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        tags = (frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc)
        matrix, levels, primaries, transfer = map(int, tags)
        return cls(matrix, levels, primaries, transfer, siting_of(frame))


class Origin(NamedTuple):
    """A frame as it was decoded, and the picture that it was read as."""

    coded: av.VideoFrame
    picture: Tensor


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

    def to_frame(self, picture: Tensor, pixels: str, colour: Colour, origin: Origin | None = None) -> av.VideoFrame:
        """With an `origin` of the same form, only the change from it is converted, so what is unchanged stays exact."""
        target, alpha = av.VideoFormat(pixels), len(picture) == 4
        picture = picture.detach().float().clamp(0, 1).cpu()
        if is_rgb(target):
            deep = bit_depth(target) > 8
            bits = min(bit_depth(target), 16)
            values = picture.mul_(2**bits - 1).round_().mul_(2 ** (16 - bits) if deep else 1)
            packed: Any = values.permute(1, 2, 0).numpy().astype(np.uint16 if deep else np.uint8, "C")
            frame = av.VideoFrame.from_ndarray(packed, format=RGB_FORMATS[deep][alpha])
            return self._scaler.reformat(frame, format=pixels)
        fits = origin is not None and origin.picture.shape == picture.shape and _same_form(origin.coded, target, colour)
        frame = _to_yuv(picture, target, colour, origin if fits else None)
        frame.colorspace, frame.color_range = colour.matrix, colour.range
        frame.color_primaries, frame.color_trc = colour.primaries, colour.transfer
        return frame


def _same_form(coded: av.VideoFrame, pixels: av.VideoFormat, colour: Colour) -> bool:
    same_range = (coded.color_range == ColorRange.JPEG) == (colour.range == ColorRange.JPEG)
    same_layout = coded.format.name.replace("yuvj", "yuv") == pixels.name.replace("yuvj", "yuv")
    return same_layout and same_range and (coded.colorspace == colour.matrix or is_grey(pixels))


def samples_of(plane: av.video.plane.VideoPlane, pixels: av.VideoFormat) -> np.ndarray:
    """A view of a planar frame's plane."""
    kind = np.uint8 if bit_depth(pixels) == 8 else np.uint16
    return np.frombuffer(memoryview(plane), kind).reshape(plane.height, -1)[:, : plane.width]


def _to_yuv(picture: Tensor, pixels: av.VideoFormat, colour: Colour, origin: Origin | None) -> av.VideoFrame:
    """A planar YUV or grey frame. swscale would shift full-range colours by a level."""
    unit = 2 ** (bit_depth(pixels) - 8)
    most = 2 ** bit_depth(pixels) - 1
    full = colour.range == ColorRange.JPEG
    gains = torch.tensor((most,) * 3 if full else (219 * unit, 224 * unit, 224 * unit))
    matrix = gains[:, None] * yuv_matrix(MATRICES.get(colour.matrix, MATRICES[_UNTAGGED_MATRIX]))
    change = picture if origin is None else picture - origin.picture
    planes = list((matrix[: 1 if is_grey(pixels) else 3] @ change[:3].flatten(1)).view(-1, *picture.shape[1:]))
    zeros = [0 if full else 16 * unit, 128 * unit, 128 * unit][: len(planes)]
    if has_alpha(pixels):
        planes.append(change[3] * most if len(change) == 4 else torch.full_like(planes[0], most))
        zeros.append(0)
    frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
    for index, (plane, values) in enumerate(zip(frame.planes, planes, strict=True)):
        values = subsample(values, (plane.height, plane.width), colour.siting, smooth=origin is None)
        start = zeros[index] if origin is None else samples_of(origin.coded.planes[index], pixels)
        samples_of(plane, pixels)[:] = (values.numpy() + start + 0.5).clip(0, most)
    return frame

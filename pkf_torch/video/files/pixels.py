"""Conversion between PyAV frames and RGB tensors in [0, 1]."""

from dataclasses import dataclass

import av
import torch
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from torch import Tensor

UNSPECIFIED = 2
# FFmpeg's tag numbers for colour matrices, and swscale's names for them.
MATRICES = {
    1: Colorspace.ITU709,
    4: Colorspace.FCC,
    5: Colorspace.ITU601,
    6: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    9: Colorspace.BT2020,
}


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
        if is_rgb(target) and bit_depth(target) == 8:
            packed = picture.mul_(255).round_().byte().permute(1, 2, 0).contiguous().numpy()
            frame = av.VideoFrame.from_ndarray(packed, format="rgba" if alpha else "rgb24")
            return self._scaler.reformat(frame, format=pixels)
        picture[:3] *= _white(target, colour.range)
        _, height, width = picture.shape
        frame = av.VideoFrame(width, height, "gbrapf32le" if alpha else "gbrpf32le")
        for plane, index in zip(frame.planes, (1, 2, 0, 3), strict=False):
            torch.frombuffer(plane, dtype=torch.float32).view(height, -1)[:, :width] = picture[index]
        frame = self._scaler.reformat(
            frame,
            format=pixels,
            interpolation=Interpolation.LANCZOS,
            dst_colorspace=MATRICES.get(colour.matrix, Colorspace.DEFAULT),
            dst_color_range=colour.range,
            threads=1,
        )
        frame.colorspace, frame.color_range = colour.matrix, colour.range
        frame.color_primaries, frame.color_trc = colour.primaries, colour.transfer
        return frame

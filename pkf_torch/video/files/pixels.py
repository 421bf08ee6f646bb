"""Conversion between PyAV frames and RGB tensors in [0, 1]."""

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import av
import av.filter
import numpy as np
import torch
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from torch import Tensor

from pkf_torch import native
from pkf_torch.video.files.siting import LEFT, Siting, siting_of, subsample, subsample_fields, taps_of
from pkf_torch.video.ops.imaging import mix_channels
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
_BT601 = 5
_BT709 = 1
# These have the same shares, but for a curve, as the matrices that they are read with.
_NEAREST = {10: 9, 12: 9, 13: 9, 14: 9}
_YCGCO = 8
# What the picture lacks of a sample is dropped, up to this many times the change that was made there.
_UNSEEN_REACH = 6
_YCGCO_MATRIX = [[0.25, 0.5, 0.25], [-0.25, 0.5, -0.25], [0.5, 0.0, -0.5]]
_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gray)(\d+le)?")
# Packed RGB of 8 and of 16 bits, without and with alpha.
RGB_FORMATS = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))


@dataclass(frozen=True)
class Colour:
    """A stream's colour tags, as FFmpeg numbers them. The default is limited-range BT.709.

    `matrix` is the one that its samples are read with, and `tagged` the one that it claims, if that differs.
    """

    matrix: int = 1
    range: int = int(ColorRange.MPEG)
    primaries: int = 1
    transfer: int = 1
    siting: Siting = LEFT
    tagged: int | None = None

    @property
    def tag(self) -> int:
        return self.matrix if self.tagged is None else self.tagged

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        tags = (frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc)
        matrix, levels, primaries, transfer = map(int, tags)
        used = _usable_matrix(frame)
        with _tagged(frame, _BT601):
            return cls(used, levels, primaries, transfer, siting_of(frame), None if used == matrix else matrix)


class Sampling(NamedTuple):
    """How a picture is to be turned into samples."""

    dithered: bool = False
    interlaced: bool = False


PLAIN = Sampling()


class Origin(NamedTuple):
    """A frame as it was decoded, and the picture that it was read as."""

    coded: av.VideoFrame
    picture: Tensor


def guessed_matrix(width: int, height: int) -> int:
    """What players take an untagged video of this size for."""
    return _BT709 if width >= 1280 or height > 576 else _BT601


def _usable_matrix(frame: av.VideoFrame) -> int:
    matrix = int(frame.colorspace)
    if matrix in (*MATRICES, _YCGCO):
        return matrix
    return _NEAREST.get(matrix, guessed_matrix(frame.width, frame.height))


def _matrix_of(number: int) -> Tensor:
    return torch.tensor(_YCGCO_MATRIX) if number == _YCGCO else yuv_matrix(MATRICES[number])


@contextmanager
def _tagged(frame: av.VideoFrame, matrix: int) -> Iterator[None]:
    """swscale reads a frame's tags, and refuses those that it does not know."""
    before = frame.colorspace, frame.color_primaries, frame.color_trc
    if not is_rgb(frame.format):
        frame.colorspace = matrix
    frame.color_primaries = frame.color_trc = UNSPECIFIED
    try:
        yield
    finally:
        frame.colorspace, frame.color_primaries, frame.color_trc = before


def planar_form(frame: av.VideoFrame) -> av.VideoFrame:
    """YUV or grey that is packed or big-endian, with the same samples in plain planes."""
    pixels = frame.format
    if is_rgb(pixels) or _PLANAR.fullmatch(pixels.name) or len(pixels.components) == 2 or "xyz" in pixels.name:
        return frame
    depth = next((bits for bits in (8, 10, 12) if bit_depth(pixels) <= bits), 16)
    sampling = {(4, 4): "444", (2, 4): "422", (2, 2): "420", (1, 4): "411"}
    family = f"yuv{'a' * has_alpha(pixels)}{sampling.get((pixels.chroma_width(4), pixels.chroma_height(4)), '444')}p"
    return frame.reformat(format=("gray" if is_grey(pixels) else family) + (f"{depth}le" if depth > 8 else ""))


def filter_graph(like: av.VideoFrame, time_base: Fraction, filters: Sequence[tuple[str, str]]) -> av.filter.Graph:
    """FFmpeg's filters, each a name and its settings, in a chain for frames like this one."""
    graph = av.filter.Graph()
    source = graph.add(
        "buffer",
        f"video_size={like.width}x{like.height}:pix_fmt={like.format.name}:time_base={time_base}"
        f":colorspace={int(like.colorspace)}:range={int(like.color_range)}",
    )
    graph.link_nodes(source, *(graph.add(*filter) for filter in filters), graph.add("buffersink")).configure()
    return graph


def bit_depth(pixels: av.VideoFormat) -> int:
    return max(8, *(component.bits for component in pixels.components))


def is_rgb(pixels: av.VideoFormat) -> bool:
    return pixels.is_rgb or pixels.has_palette


def has_alpha(pixels: av.VideoFormat) -> bool:
    return pixels.has_palette or len(pixels.components) in (2, 4)


def is_grey(pixels: av.VideoFormat) -> bool:
    return not pixels.has_palette and len(pixels.components) <= 2


def _is_full_range(pixels: av.VideoFormat, colour_range: int) -> bool:
    """Grey is, unless it says otherwise, and YUV only if it says so."""
    if is_grey(pixels):
        return colour_range != ColorRange.MPEG
    return is_rgb(pixels) or colour_range == ColorRange.JPEG or pixels.name.startswith("yuvj")


def _white(bits: int) -> float:
    """The float that swscale takes for white: it widens samples to 16 bits by shifting, not by scaling."""
    return (65536 - 2 ** (16 - min(bits, 16))) / 65535


class Converter:
    """Converts frames to and from (3 or 4, height, width) tensors, keeping swscale's set-up between frames."""

    def __init__(self) -> None:
        self._scaler = VideoReformatter()

    def to_tensor(self, frame: av.VideoFrame, *, alpha: bool = False) -> Tensor:
        pixels = frame.format
        bits = bit_depth(pixels)
        if is_rgb(pixels) and (bits == 8 or pixels.name.startswith(("rgb48", "rgba64", "bgr48", "bgra64"))):
            packed = self._scaler.reformat(frame, format=RGB_FORMATS[bits > 8][alpha]).to_ndarray()
            return torch.from_numpy(packed.astype(np.float32)).permute(2, 0, 1).contiguous().div_(2**bits - 1)
        if is_grey(pixels) and _PLANAR.fullmatch(pixels.name):
            return _from_grey(frame, alpha=alpha)
        if pixels.name.startswith(("gbrp", "gbrap")) and "f" not in pixels.name and pixels.name.endswith("le"):
            planes = [torch.from_numpy(samples_of(plane, pixels).astype(np.float32)) for plane in frame.planes]
            return _in_rgb_order(planes, alpha=alpha) / (2 ** bit_depth(pixels) - 1)
        matrix = _usable_matrix(frame)
        with _tagged(frame, _BT601 if matrix == _YCGCO else matrix):
            planar = self._scaler.reformat(
                frame,
                format="gbrapf32le" if alpha else "gbrpf32le",
                interpolation=Interpolation.LANCZOS,
                dst_color_range=ColorRange.JPEG,
                threads=1,
            )
        planes = [torch.frombuffer(plane, dtype=torch.float32).view(frame.height, -1) for plane in planar.planes]
        picture = _in_rgb_order([plane[:, : frame.width] for plane in planes], alpha=alpha)
        picture[:3] /= _white(bit_depth(pixels) if _is_full_range(pixels, frame.color_range) else 8)
        if alpha and has_alpha(pixels):
            picture[3] /= _white(bit_depth(pixels))
        if matrix == _YCGCO and not is_rgb(pixels):
            picture[:3] = mix_channels(_matrix_of(_YCGCO).inverse() @ _matrix_of(_BT601), picture[None, :3])[0]
        return picture.clamp_(0, 1)

    def to_frame(
        self, picture: Tensor, pixels: str, colour: Colour, origin: Origin | None = None, sampling: Sampling = PLAIN
    ) -> av.VideoFrame:
        """With an `origin` of the same form, only the change from it is converted, so what is unchanged stays exact."""
        target = av.VideoFormat(pixels)
        picture = picture.detach().float().clamp(0, 1).cpu()
        if is_rgb(target) or not _PLANAR.fullmatch(pixels):
            return self._to_packed(picture, target, colour, sampling)
        fits = origin is not None and origin.picture.shape == picture.shape and _same_form(origin.coded, target, colour)
        frame = _to_yuv(picture, target, colour, origin if fits else None, sampling)
        frame.colorspace, frame.color_range = colour.tag, colour.range
        frame.color_primaries, frame.color_trc = colour.primaries, colour.transfer
        return frame

    def _to_packed(self, picture: Tensor, pixels: av.VideoFormat, colour: Colour, sampling: Sampling) -> av.VideoFrame:
        if not is_rgb(pixels):
            # Big-endian grey, as PNG has it.
            return self._scaler.reformat(self.to_frame(picture, pixels.name[:-2] + "le", colour), format=pixels.name)
        bits = min(bit_depth(pixels), 16)
        values: Any = picture.mul_(2**bits - 1).numpy() + _rounding(*picture.shape[1:], sampling.dithered and bits == 8)
        values = values.astype(np.uint16 if bits > 8 else np.uint8)
        if pixels.name.startswith(("gbrp", "gbrap")):
            frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
            for plane, channel in zip(frame.planes, (1, 2, 0, 3), strict=False):
                samples_of(plane, pixels)[:] = values[channel] if channel < len(values) else 2**bits - 1
            return frame
        packed = np.ascontiguousarray(values.transpose(1, 2, 0))
        frame = av.VideoFrame.from_ndarray(packed, format=RGB_FORMATS[bits > 8][len(picture) == 4])
        return self._scaler.reformat(frame, format=pixels.name)


@functools.lru_cache(maxsize=4)
def _rounding(height: int, width: int, dithered: bool) -> np.ndarray | float:
    """What to add before the fraction is cut off. Ordered dither lies in (0, 1), so whole numbers stay whole."""
    if not dithered:
        return 0.5
    order = np.zeros((1, 1), np.float32)
    for _ in range(3):
        order = np.block([[4 * order, 4 * order + 2], [4 * order + 3, 4 * order + 1]])
    return np.tile((order + 0.5) / order.size, (height // 8 + 1, width // 8 + 1))[:height, :width]


def _in_rgb_order(planes: list[Tensor], *, alpha: bool) -> Tensor:
    return torch.stack([planes[index] for index in (2, 0, 1, 3)[: min(3 + alpha, len(planes))]])


def _from_grey(frame: av.VideoFrame, *, alpha: bool) -> Tensor:
    bits = bit_depth(frame.format)
    unit = 2 ** (bits - 8)
    black, span = (0, 2**bits - 1) if _is_full_range(frame.format, frame.color_range) else (16 * unit, 219 * unit)
    grey = torch.from_numpy(samples_of(frame.planes[0], frame.format).astype(np.float32))
    grey = ((grey - black) / span).clamp_(0, 1)
    return torch.stack([grey] * 3 + [torch.ones_like(grey)] * alpha)


def _same_form(coded: av.VideoFrame, pixels: av.VideoFormat, colour: Colour) -> bool:
    same_range = _is_full_range(coded.format, coded.color_range) == _is_full_range(pixels, colour.range)
    same_layout = coded.format.name.replace("yuvj", "yuv") == pixels.name.replace("yuvj", "yuv")
    return same_layout and same_range and (_usable_matrix(coded) == colour.matrix or is_grey(pixels))


def samples_of(plane: av.video.plane.VideoPlane, pixels: av.VideoFormat) -> np.ndarray:
    """A view of a planar frame's plane."""
    kind = np.uint8 if bit_depth(pixels) == 8 else np.uint16
    return np.frombuffer(memoryview(plane), kind).reshape(plane.height, -1)[:, : plane.width]


def _to_yuv(
    picture: Tensor, pixels: av.VideoFormat, colour: Colour, origin: Origin | None, sampling: Sampling
) -> av.VideoFrame:
    """A planar YUV or grey frame. swscale would shift full-range colours by a level."""
    unit = 2 ** (bit_depth(pixels) - 8)
    most = 2 ** bit_depth(pixels) - 1
    full = _is_full_range(pixels, colour.range)
    gains = torch.tensor((most,) * 3 if full else (219 * unit, 224 * unit, 224 * unit))
    matrix = gains[:, None] * _matrix_of(colour.matrix)
    zeros = (0 if full else 16 * unit, 128 * unit, 128 * unit, 0)
    frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
    is_plain = unit == 1 and not (has_alpha(pixels) or sampling.interlaced)
    is_even = not any(frame.width % plane.width or frame.height % plane.height for plane in frame.planes)
    if origin is not None and is_plain and is_even and native.serves(picture, origin.picture):
        for index in range(len(frame.planes)):
            _change_natively(frame, index, origin, picture, matrix[index], zeros[index], colour.siting, sampling)
        return frame
    reduce = subsample_fields if sampling.interlaced else subsample

    def planes_of(rgb: Tensor) -> Iterator[Tensor]:
        planes = list((matrix[: 1 if is_grey(pixels) else 3] @ rgb[:3].flatten(1)).view(-1, *rgb.shape[1:]))
        if has_alpha(pixels):
            planes.append(rgb[3] * most if len(rgb) == 4 else torch.full_like(planes[0], most))
        for plane, values, zero in zip(frame.planes, planes, zeros, strict=False):
            yield reduce(values, (plane.height, plane.width), colour.siting, smooth=origin is None).add_(zero)

    planes = list(planes_of(picture))
    if origin is not None:
        sources = (torch.from_numpy(samples_of(plane, pixels).astype(np.float32)) for plane in origin.coded.planes)
        planes = list(map(_changed, sources, planes_of(origin.picture), planes))
    for index, (plane, values) in enumerate(zip(frame.planes, planes, strict=True)):
        rounding = _rounding(plane.height, plane.width, sampling.dithered and unit == 1 and index < 3)
        samples_of(plane, pixels)[:] = (values.numpy() + rounding).clip(0, most)
    return frame


def _changed(source: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """A source's samples, changed as its picture was.

    The picture lacks the finest chroma, and colours outside the RGB cube. They stay where it is unchanged. Where it
    was filtered they are mostly noise, and go.
    """
    change = after - before
    limit = change.abs().mul_(_UNSEEN_REACH)
    return source + change - (source - before).clamp_(-limit, limit)


def _change_natively(
    frame: av.VideoFrame,
    index: int,
    origin: Origin,
    picture: Tensor,
    mix: Tensor,
    zero: float,
    siting: Siting,
    sampling: Sampling,
) -> None:
    plane, source = frame.planes[index], origin.coded.planes[index]
    factors = (frame.height // plane.height, frame.width // plane.width)
    taps = [
        native.Taps(factor, taps_of(factor, place, smooth=False))
        for factor, place in zip(factors, (siting.down, siting.across), strict=True)
    ]
    rounding = torch.as_tensor(_rounding(8, plane.width, sampling.dithered), dtype=torch.float32).expand(8, plane.width)
    native.call(
        "changed_plane",
        *(plane.buffer_ptr, plane.line_size, source.buffer_ptr, source.line_size),
        *(origin.picture, picture, frame.height, frame.width, mix, float(zero), *taps),
        *(rounding, float(_UNSEEN_REACH), picture.new_empty(3, frame.width)),
    )

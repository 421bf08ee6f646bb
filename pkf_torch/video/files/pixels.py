"""Conversion between PyAV frames and RGB tensors in [0, 1]."""

from typing import Any

import av
import numpy as np
import torch
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from torch import Tensor

from pkf_torch.ops.imaging import mix_channels
from pkf_torch.runtime.transfers import CPU, upload
from pkf_torch.video.files.colour import BT601, YCGCO, Colour, matrix_of, retagged, usable_matrix
from pkf_torch.video.files.formats import (
    PLANAR,
    RGB_FORMATS,
    bit_depth,
    frame_of,
    has_alpha,
    is_full_range,
    is_grey,
    is_rgb,
    levels_of,
    planar_name,
    samples_of,
)
from pkf_torch.video.files.planes import as_numbers, from_yuv, has_whole_blocks
from pkf_torch.video.files.quantising import PLAIN, Origin, Sampling, as_samples, rounding_offsets, to_yuv, with_excess
from pkf_torch.video.files.siting import Siting


def _white(bits: int) -> float:
    """The float that swscale takes for white: it widens samples to 16 bits by shifting, not by scaling."""
    return (65536 - 2 ** (16 - min(bits, 16))) / 65535


class Converter:
    """Converts frames to and from (3 or 4, height, width) tensors. Those that it makes are on `device`.

    Without a `siting`, it takes that of the first frame.
    """

    def __init__(self, device: torch.device = CPU, siting: Siting | None = None) -> None:
        self._scaler = VideoReformatter()
        self._device = device
        self._siting = siting

    def to_tensor(self, frame: av.VideoFrame, *, alpha: bool = False) -> Tensor:
        pixels, device = frame.format, self._device
        bits = bit_depth(pixels)
        if is_rgb(pixels) and (bits == 8 or pixels.name.startswith(("rgb48", "rgba64", "bgr48", "bgra64"))):
            packed = self._scaler.reformat(frame, format=RGB_FORMATS[bits > 8][alpha]).to_ndarray()
            return as_numbers(packed, device).permute(2, 0, 1).contiguous().div_(2**bits - 1)
        if is_grey(pixels) and PLANAR.fullmatch(pixels.name):
            return _from_grey(frame, device, alpha=alpha)
        if pixels.name.startswith(("gbrp", "gbrap")) and "f" not in pixels.name and pixels.name.endswith("le"):
            planes = [as_numbers(samples_of(plane, pixels), device) for plane in frame.planes]
            return _in_rgb_order(planes, alpha=alpha) / (2**bits - 1)
        if not has_whole_blocks(frame):
            return upload(self._by_swscale(frame, alpha=alpha), device)
        self._siting = self._siting or Colour.of(frame).siting
        colours = from_yuv(frame, self._siting, device)
        if not alpha:
            return colours
        if not has_alpha(pixels):
            return torch.cat([colours, torch.ones_like(colours[:1])])
        return torch.cat([colours, as_numbers(samples_of(frame.planes[3], pixels), device)[None] / (2**bits - 1)])

    def _by_swscale(self, frame: av.VideoFrame, *, alpha: bool) -> Tensor:
        pixels = frame.format
        matrix = usable_matrix(frame)
        with retagged(frame, BT601 if matrix == YCGCO else matrix):
            planar = _rescaled(self._scaler, frame, "gbrapf32le" if alpha else "gbrpf32le", ColorRange.JPEG)
        planes = [torch.frombuffer(plane, dtype=torch.float32).view(frame.height, -1) for plane in planar.planes]
        picture = _in_rgb_order([plane[:, : frame.width] for plane in planes], alpha=alpha)
        picture[:3] /= _white(bit_depth(pixels) if is_full_range(pixels, frame.color_range) else 8)
        if alpha and has_alpha(pixels):
            picture[3] /= _white(bit_depth(pixels))
        if matrix == YCGCO and not is_rgb(pixels):
            picture[:3] = mix_channels(matrix_of(YCGCO).inverse() @ matrix_of(BT601), picture[None, :3])[0]
        return picture.clamp_(0, 1)

    def to_frame(
        self,
        picture: Tensor,
        pixels: str,
        colour: Colour,
        origin: Origin | None = None,
        sampling: Sampling = PLAIN,
        excess: Tensor | None = None,
    ) -> av.VideoFrame:
        """With an `origin` of the same form, only the change from it is converted, so what is unchanged stays exact.

        Otherwise the origin's highlights and shadows outside [0, 1] are put back, or the `excess` if there is none.
        """
        target = av.VideoFormat(pixels)
        picture = picture.detach().float()
        if is_rgb(target):
            return self._to_rgb(picture.clamp(0, 1), target, sampling)
        if not PLANAR.fullmatch(pixels):
            planar = self.to_frame(picture, planar_name(target), colour, origin, sampling, excess)
            return self._scaler.reformat(planar, format=pixels)
        if origin is not None and not (
            origin.picture.shape == picture.shape and _same_form(origin.coded, target, colour)
        ):
            excess = excess_of(origin)
            origin = None
        picture = with_excess(picture.clamp(0, 1), excess) if origin is None else picture.to(origin.picture.device)
        frame = to_yuv(picture, target, colour, origin, sampling)
        frame.colorspace, frame.color_range = colour.tag, colour.range
        frame.color_primaries, frame.color_trc = colour.primaries, colour.transfer
        return frame

    def _to_rgb(self, picture: Tensor, pixels: av.VideoFormat, sampling: Sampling) -> av.VideoFrame:
        bits = min(bit_depth(pixels), 16)
        rounding = rounding_offsets(*picture.shape[1:], sampling.dithered and bits == 8, picture.device)
        values: Any = as_samples(picture.mul_(2**bits - 1).add_(rounding), bits)
        if pixels.name.startswith(("gbrp", "gbrap")):
            frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
            for plane, channel in zip(frame.planes, (1, 2, 0, 3), strict=False):
                samples_of(plane, pixels)[:] = values[channel] if channel < len(values) else 2**bits - 1
            return frame
        return self._scaler.reformat(frame_of(values.transpose(1, 2, 0)), format=pixels.name)


def excess_of(origin: Origin) -> Tensor | None:
    """What `to_tensor` clips off a frame of limited range, such as luma above 235: (3, height, width)."""
    frame = origin.coded
    if not PLANAR.fullmatch(frame.format.name) or is_full_range(frame.format, frame.color_range):
        return None
    if has_whole_blocks(frame):
        colours = from_yuv(frame, origin.siting, origin.picture.device, clipped=False)
    else:
        colours = upload(_unclipped_by_swscale(frame), origin.picture.device)
    return colours - colours.clamp(0, 1)


def _unclipped_by_swscale(frame: av.VideoFrame) -> Tensor:
    matrix = matrix_of(usable_matrix(frame))
    with retagged(frame, BT601):
        wide = _rescaled(VideoReformatter(), frame, "yuv444p16le", ColorRange.MPEG)
    samples = torch.from_numpy(np.stack([samples_of(plane, wide.format) for plane in wide.planes]).astype(np.float32))
    samples -= 256 * torch.tensor([16, 128, 128]).view(3, 1, 1)
    return mix_channels(matrix.inverse() / (256 * torch.tensor([219, 224, 224])), samples[None])[0]


def _rescaled(scaler: VideoReformatter, frame: av.VideoFrame, pixels: str, levels: ColorRange) -> av.VideoFrame:
    return scaler.reformat(frame, format=pixels, interpolation=Interpolation.LANCZOS, dst_color_range=levels, threads=1)


def _in_rgb_order(planes: list[Tensor], *, alpha: bool) -> Tensor:
    return torch.stack([planes[index] for index in (2, 0, 1, 3)[: min(3 + alpha, len(planes))]])


def _from_grey(frame: av.VideoFrame, device: torch.device, *, alpha: bool) -> Tensor:
    zeros, spans = levels_of(bit_depth(frame.format), is_full_range(frame.format, frame.color_range))
    grey = as_numbers(samples_of(frame.planes[0], frame.format), device)
    grey = ((grey - zeros[0]) / spans[0]).clamp_(0, 1)
    return torch.stack([grey] * 3 + [torch.ones_like(grey)] * alpha)


def _same_form(coded: av.VideoFrame, pixels: av.VideoFormat, colour: Colour) -> bool:
    same_range = is_full_range(coded.format, coded.color_range) == is_full_range(pixels, colour.range)
    same_layout = coded.format.name.replace("yuvj", "yuv") == pixels.name.replace("yuvj", "yuv")
    return same_layout and same_range and (usable_matrix(coded) == colour.matrix or is_grey(pixels))

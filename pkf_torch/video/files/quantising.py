"""Turning RGB pictures into planes of YUV or grey samples."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.video.files.colour import Colour, matrix_of
from pkf_torch.video.files.formats import bit_depth, has_alpha, is_full_range, is_grey, samples_of
from pkf_torch.video.files.siting import Siting, subsample, subsample_fields, taps_of

# What the picture lacks of a sample is dropped, up to this many times the change that was made there.
_RESIDUAL_LIMIT = 6


class Sampling(NamedTuple):
    """How a picture is to be turned into samples."""

    dithered: bool = False
    interlaced: bool = False


PLAIN = Sampling()


class Origin(NamedTuple):
    """A frame as it was decoded, and the picture that it was read as."""

    coded: av.VideoFrame
    picture: Tensor


@functools.lru_cache(maxsize=4)
def rounding_offsets(height: int, width: int, dithered: bool) -> np.ndarray | float:
    """What to add before the fraction is cut off. Ordered dither lies in (0, 1), so whole numbers stay whole."""
    if not dithered:
        return 0.5
    order = np.zeros((1, 1), np.float32)
    for _ in range(3):
        order = np.block([[4 * order, 4 * order + 2], [4 * order + 3, 4 * order + 1]])
    return np.tile((order + 0.5) / order.size, (height // 8 + 1, width // 8 + 1))[:height, :width]


def to_yuv(
    picture: Tensor, pixels: av.VideoFormat, colour: Colour, origin: Origin | None, sampling: Sampling
) -> av.VideoFrame:
    """A planar YUV or grey frame. swscale would shift full-range colours by a level."""
    unit = 2 ** (bit_depth(pixels) - 8)
    most = 2 ** bit_depth(pixels) - 1
    full = is_full_range(pixels, colour.range)
    gains = torch.tensor((most,) * 3 if full else (219 * unit, 224 * unit, 224 * unit))
    matrix = gains[:, None] * matrix_of(colour.matrix)
    zeros = (0 if full else 16 * unit, 128 * unit, 128 * unit, 0)
    frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
    is_plain = unit == 1 and not (has_alpha(pixels) or sampling.interlaced)
    is_even = not any(frame.width % plane.width or frame.height % plane.height for plane in frame.planes)
    if origin is not None and is_plain and is_even and native.is_supported("changed_plane", picture, origin.picture):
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
        rounding = rounding_offsets(plane.height, plane.width, sampling.dithered and unit == 1 and index < 3)
        samples_of(plane, pixels)[:] = (values.numpy() + rounding).clip(0, most)
    return frame


def _changed(source: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """A source's samples, changed as its picture was.

    The picture lacks the finest chroma, and colours outside the RGB cube. They stay where it is unchanged. Where it
    was filtered they are mostly noise, and go.
    """
    change = after - before
    limit = change.abs().mul_(_RESIDUAL_LIMIT)
    return source + change - (source - before).clamp_(-limit, limit)


def with_excess(picture: Tensor, excess: Tensor | None) -> Tensor:
    """A picture in [0, 1], (..., channels, height, width), with what its source had outside the RGB cube.

    As in `_changed`, the excess goes where the filters have moved the picture away from that face of the cube.
    """
    if excess is None:
        return picture
    if excess.shape[1:] != picture.shape[-2:]:
        excess = functional.interpolate(excess[None], picture.shape[-2:], mode="bilinear")[0]
    colours, alpha = picture[..., :3, :, :], picture[..., 3:, :, :]
    excess = excess[: colours.shape[-3]]
    limit = torch.where(excess > 0, 1 - colours, colours).mul_(_RESIDUAL_LIMIT)
    return torch.cat([colours + excess - excess.clamp(-limit, limit), alpha], -3)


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
    down = _taps("down", frame.height // plane.height, siting.down)
    across = _taps("across", frame.width // plane.width, siting.across)
    rounding = torch.as_tensor(rounding_offsets(8, plane.width, sampling.dithered), dtype=torch.float32).expand(
        8, plane.width
    )
    native.call(
        "changed_plane",
        target=torch.frombuffer(plane, dtype=torch.uint8).view(plane.height, -1),
        source=torch.frombuffer(source, dtype=torch.uint8).view(source.height, -1),
        before=origin.picture[:3],
        after=picture[:3],
        mix=mix.float(),
        zero=float(zero),
        rounding=rounding,
        reach=float(_RESIDUAL_LIMIT),
        **down,
        **across,
    )


def _taps(axis: str, factor: int, place: float) -> dict[str, Tensor | int]:
    taps = taps_of(factor, place, smooth=False)
    shares = torch.tensor(list(taps.values()), dtype=torch.float32)
    return {f"{axis}_factor": factor, f"{axis}_first": min(taps), f"{axis}_shares": shares}

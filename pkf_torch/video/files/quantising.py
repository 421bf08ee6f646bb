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
from pkf_torch.runtime.transfers import download, upload
from pkf_torch.video.files.colour import Colour, matrix_of
from pkf_torch.video.files.formats import bit_depth, has_alpha, is_full_range, is_grey, levels_of, samples_of
from pkf_torch.video.files.planes import as_numbers
from pkf_torch.video.files.siting import LEFT, Siting, subsample, subsample_fields, taps_of

# What the picture lacks of a sample is dropped, up to this many times the change that was made there.
_RESIDUAL_LIMIT = 6


class Sampling(NamedTuple):
    """How a picture is to be turned into samples."""

    dithered: bool = False
    interlaced: bool = False


PLAIN = Sampling()


class Origin(NamedTuple):
    """A frame as it was decoded, the picture that it was read as, and where its chroma was taken to lie."""

    coded: av.VideoFrame
    picture: Tensor
    siting: Siting = LEFT


@functools.lru_cache(maxsize=4)
def rounding_offsets(height: int, width: int, dithered: bool, device: torch.device) -> Tensor:
    """What to add before the fraction is cut off. Ordered dither lies in (0, 1), so whole numbers stay whole."""
    order = np.zeros((1, 1), np.float32)
    for _ in range(3 if dithered else 0):
        order = np.block([[4 * order, 4 * order + 2], [4 * order + 3, 4 * order + 1]])
    offsets = upload(torch.from_numpy((order + 0.5) / order.size), device)
    if not dithered:
        return offsets.expand(height, width)
    return offsets.tile(height // 8 + 1, width // 8 + 1)[:height, :width]


def as_samples(values: Tensor, bits: int) -> np.ndarray:
    """On the host, to which they cross as integers. The fraction is cut off, in place."""
    return download(values.clamp_(0, 2**bits - 1).to(torch.uint8 if bits == 8 else torch.uint16)).numpy()


def to_yuv(
    picture: Tensor, pixels: av.VideoFormat, colour: Colour, origin: Origin | None, sampling: Sampling
) -> av.VideoFrame:
    """A planar YUV or grey frame. swscale would shift full-range colours by a level.

    With an origin, the picture is clipped to [0, 1] first.
    """
    bits = bit_depth(pixels)
    is_full = is_full_range(pixels, colour.range)
    matrix = _matrix(colour.matrix, bits, is_full, picture.device)
    zeros = (*levels_of(bits, is_full)[0], 0)
    frame = av.VideoFrame(picture.shape[2], picture.shape[1], pixels.name)
    sampling = sampling._replace(dithered=sampling.dithered and bits == 8)
    is_plain = not (has_alpha(pixels) or sampling.interlaced)
    is_even = not any(frame.width % plane.width or frame.height % plane.height for plane in frame.planes)
    if origin is not None and is_plain and is_even and native.is_supported("changed_planes", picture, origin.picture):
        _change_natively(frame, origin, picture, matrix, zeros, colour.siting, sampling)
        return frame
    reduce = subsample_fields if sampling.interlaced else subsample

    def planes_of(rgb: Tensor) -> Iterator[Tensor]:
        planes = list((matrix[: 1 if is_grey(pixels) else 3] @ rgb[:3].flatten(1)).view(-1, *rgb.shape[1:]))
        if has_alpha(pixels):
            planes.append((rgb[3] if len(rgb) == 4 else torch.ones_like(planes[0])) * (2**bits - 1))
        for plane, values, zero in zip(frame.planes, planes, zeros, strict=False):
            yield reduce(values, (plane.height, plane.width), colour.siting, smooth=origin is None).add_(zero)

    if origin is None:
        planes = list(planes_of(picture))
    else:
        sources = (as_numbers(samples_of(plane, pixels), picture.device) for plane in origin.coded.planes)
        planes = list(map(_changed, sources, planes_of(origin.picture), planes_of(picture.clamp(0, 1))))
    for index, values in enumerate(planes):
        values.add_(rounding_offsets(*values.shape, sampling.dithered and index < 3, values.device))
    samples = as_samples(torch.cat([values.flatten() for values in planes]), bits)
    for plane in frame.planes:
        own, samples = np.split(samples, [plane.height * plane.width])
        samples_of(plane, pixels)[:] = own.reshape(plane.height, plane.width)
    return frame


@functools.lru_cache(maxsize=16)
def _matrix(number: int, bits: int, is_full: bool, device: torch.device) -> Tensor:
    """From RGB to the samples, less their zeros."""
    return upload((torch.tensor(levels_of(bits, is_full)[1])[:, None] * matrix_of(number)).float(), device)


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
    excess = upload(excess, picture.device)
    if excess.shape[1:] != picture.shape[-2:]:
        excess = functional.interpolate(excess[None], picture.shape[-2:], mode="bilinear")[0]
    colours, alpha = picture[..., :3, :, :], picture[..., 3:, :, :]
    excess = excess[: colours.shape[-3]]
    limit = torch.where(excess > 0, 1 - colours, colours).mul_(_RESIDUAL_LIMIT)
    return torch.cat([colours + excess - excess.clamp(-limit, limit), alpha], -3)


def _change_natively(
    frame: av.VideoFrame,
    origin: Origin,
    picture: Tensor,
    matrix: Tensor,
    zeros: tuple[int, ...],
    siting: Siting,
    sampling: Sampling,
) -> None:
    bits, chroma = bit_depth(frame.format), frame.planes[-1]
    planes: dict[str, Tensor | None] = dict.fromkeys(("blue", "red", "old_blue", "old_red"))
    for prefix, each in (("", frame), ("old_", origin.coded)):
        for name, plane in zip(("luma", "blue", "red"), each.planes, strict=False):
            planes[prefix + name] = torch.from_numpy(samples_of(plane, frame.format).view(np.uint8))
    native.call(
        "changed_planes",
        **planes,
        before=origin.picture[:3],
        after=picture[:3],
        mix=matrix,
        black=float(zeros[0]),
        neutral=float(zeros[1]),
        most=2.0**bits - 1,
        reach=float(_RESIDUAL_LIMIT),
        rounding=rounding_offsets(8, frame.width, sampling.dithered, picture.device),
        bytes=1 if bits == 8 else 2,
        **_taps("down", frame.height // chroma.height, siting.down),
        **_taps("across", frame.width // chroma.width, siting.across),
    )


@functools.lru_cache(maxsize=16)
def _taps(axis: str, factor: int, place: float) -> dict[str, Tensor | int]:
    taps = taps_of(factor, place, smooth=False)
    shares = torch.tensor(list(taps.values()), dtype=torch.float32, device="cpu")
    return {f"{axis}_factor": factor, f"{axis}_first": min(taps), f"{axis}_shares": shares}

"""Whole short clips as tensors."""

import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction

import torch
from torch import Tensor
from tqdm import tqdm

from pkf_torch.storage import PathLike
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.imaging import warn_if_unscaled

# 8 GB of float32.
MOST_VALUES = 2**31


def read_video(
    path: PathLike,
    *,
    frames: int | None = None,
    transform: Callable[[Tensor], Tensor] | None = None,
    progress: bool = False,
) -> Tensor:
    """The first `frames` frames of a file or folder, upright: (time, 3, height, width), in [0, 1].

    `transform` is applied to each frame as it is read.
    """
    pictures: list[Tensor] = []
    with VideoReader(path) as reader:
        total = min((count for count in (frames, reader.count) if count), default=None)
        for frame in tqdm(itertools.islice(reader, frames), "reading", total, disable=not progress, unit="frame"):
            picture = reader.info.upright(frame.picture[:3])
            pictures.append(picture if transform is None else transform(picture))
            if max(total or 0, len(pictures)) * pictures[0].nbytes > 4 * MOST_VALUES:
                raise ValueError(f"{path} would take more than 8 GB in memory: ask for fewer frames.")
    return torch.stack(pictures)


def write_video(
    path: PathLike,
    frames: Iterable[Tensor],
    *,
    rate: Fraction | int = 30,
    lossless: bool = False,
    overwrite: bool = False,
) -> None:
    """Write frames, each (3, height, width) in [0, 1], as a video file, a GIF or a folder of PNG files."""
    write_frames(path, frames, Fraction(rate), Encoding(lossless=lossless), overwrite=overwrite)


def write_frames(
    path: PathLike, frames: Iterable[Tensor], rate: Fraction, encoding: Encoding, *, overwrite: bool
) -> None:
    pictures = iter(frames)
    first = next(pictures, None)
    if first is None or first.ndim != 3 or len(first) != 3 or not first.is_floating_point():
        raise ValueError("there are no frames, or they are not floats of shape (3, height, width).")
    rate = rate.limit_denominator(1001)
    info = VideoInfo(first.shape[2], first.shape[1], rate, 1 / rate)
    with open_writer(path, info, encoding, overwrite=overwrite) as write:
        for index, picture in enumerate(itertools.chain([first], pictures)):
            if picture.shape != first.shape:
                raise ValueError(f"frame {index} has shape {tuple(picture.shape)}, and the first {tuple(first.shape)}.")
            if not picture.sum().isfinite():
                raise ValueError(f"frame {index} has values that are not finite.")
            if index == 0:
                warn_if_unscaled(picture)
            write(Frame(picture, index, 1))

"""Comparing video files with a reference, a frame at a time."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor

from pkf_torch.metrics import Comparison
from pkf_torch.metrics.features import Features
from pkf_torch.storage import PathLike
from pkf_torch.video.files.clips import write_frames
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import check_output
from pkf_torch.video.panels import grid


def compare_files(
    reference: PathLike,
    videos: Sequence[PathLike],
    *,
    frames: int | None,
    features: Features | None,
    device: torch.device,
    side_by_side: PathLike | None,
    overwrite: bool,
) -> tuple[int, list[dict[str, float]]]:
    """The number of frames compared, and each video's measures. Frames are paired by their order."""
    comparisons, count = [Comparison(features=features) for _ in videos], 0
    with ExitStack() as stack:
        readers = [stack.enter_context(VideoReader(path)) for path in (reference, *videos)]

        def measured() -> Iterator[list[Tensor]]:
            nonlocal count
            for in_time in in_step(readers, "comparing", frames):
                pictures = [frame.picture for frame in in_time]
                truth, *others = (
                    reader.info.upright(picture[:3]).to(device)
                    for reader, picture in zip(readers, pictures, strict=True)
                )
                for path, comparison, picture in zip(videos, comparisons, others, strict=True):
                    if picture.shape != truth.shape:
                        sizes = [f"{frame.shape[2]}×{frame.shape[1]}" for frame in (picture, truth)]
                        raise ValueError(
                            f"{path} is {sizes[0]}, but {reference} is {sizes[1]}: compare videos of one size."
                        )
                    comparison.update(picture, truth)
                count += 1
                yield pictures

        if side_by_side is None:
            for _ in measured():
                pass
        else:
            check_output(side_by_side, overwrite=overwrite, inputs=(reference, *videos))
            info, labels = readers[0].info, [Path(reader.path).name for reader in readers]
            columns = len(readers) if len(readers) < 4 else math.ceil(math.sqrt(len(readers)))
            shown = (
                grid(
                    [
                        reader.info.shown(picture, info.shown_size)
                        for reader, picture in zip(readers, pictures, strict=True)
                    ],
                    labels,
                    columns,
                )
                for pictures in measured()
            )
            write_frames(side_by_side, shown, info.rate, Encoding(), overwrite=overwrite)
    return count, [comparison.result() for comparison in comparisons]


def in_step(readers: Sequence[VideoReader], description: str, most: int | None = None) -> Iterator[Sequence[Frame]]:
    streams = [readers[0].with_progress(description, most), *(itertools.islice(reader, most) for reader in readers[1:])]
    for index, frames in enumerate(itertools.zip_longest(*streams)):
        if ended := [reader.path for reader, frame in zip(readers, frames, strict=True) if frame is None]:
            warnings.warn(f"{ended[0]} ends after {index} frames, so only those are used.", stacklevel=2)
            return
        yield frames

"""Comparing video files with a reference, a frame at a time."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.metrics import Comparison, VggDistances
from pkf_torch.metrics.features import Features
from pkf_torch.ops.imaging import resize
from pkf_torch.storage import PathLike
from pkf_torch.video.clips import picture_writer
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.target import check_output
from pkf_torch.video.jobs.pairing import in_step, match_rates
from pkf_torch.video.panels import grid
from pkf_torch.video.pipeline import Pipeline


class Measures(NamedTuple):
    whole: dict[str, float]
    frames: list[dict[str, float]]


def compare_files(
    reference: PathLike,
    videos: Sequence[PathLike],
    *,
    frames: int | None,
    features: Features | None,
    distances: VggDistances | None,
    device: torch.device,
    side_by_side: PathLike | None,
    overwrite: bool,
    per_frame: bool = False,
) -> tuple[int, list[Measures]]:
    """The number of frames compared, and each video's measures. Frames are paired by their order."""
    rows: list[list[dict[str, float]]] = [[] for _ in videos]
    comparisons = [Comparison(features=features, distances=distances) for _ in videos]
    with ExitStack() as stack:
        readers = [stack.enter_context(VideoReader(path)) for path in (reference, *videos)]
        match_rates(readers)
        info = readers[0].info
        put = None
        if side_by_side is not None:
            check_output(side_by_side, overwrite=overwrite, inputs=(reference, *videos))
            put = stack.enter_context(picture_writer(side_by_side, info.rate, Encoding(), overwrite=overwrite))
        labels = [Path(reader.path).name for reader in readers]
        columns = len(readers) if len(readers) < 4 else math.ceil(math.sqrt(len(readers)))

        def measure(frame: Frame, pictures: Tensor) -> None:
            for comparison, picture, kept in zip(comparisons, pictures[1:], rows, strict=True):
                comparison.update(picture, pictures[0])
                if per_frame:
                    kept.append(comparison.latest())
            if put is not None:
                square = frame.picture.shape[2:] == info.shown_size
                put(grid(list(frame.picture if square else resize(frame.picture, info.shown_size)), labels, columns))

        source = (Frame(_stacked(readers, in_time)) for in_time in in_step(readers, "compare that many with --frames"))
        pipeline = Pipeline(feed=lambda frame: frame.picture, device=device)
        timing = pipeline.run(source, measure, "comparing", count=readers[0].count, most=frames)
    return timing.frames, [
        Measures(comparison.result(), kept) for comparison, kept in zip(comparisons, rows, strict=True)
    ]


def _stacked(readers: Sequence[VideoReader], frames: Sequence[Frame]) -> Tensor:
    pictures = [reader.info.upright(frame.picture[:3]) for reader, frame in zip(readers, frames, strict=True)]
    for reader, picture in zip(readers, pictures, strict=True):
        if picture.shape != pictures[0].shape:
            sizes = [f"{part.shape[2]}×{part.shape[1]}" for part in (picture, pictures[0])]
            raise InputError(
                f"{reader.path} is {sizes[0]}, but {readers[0].path} is {sizes[1]}: compare videos of one size."
            )
    return torch.stack(pictures)

"""Steadying a file that a per-frame model made."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.video.consistency import TemporalConsistency
from pkf_torch.video.files.info import Frame, Span
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.job import FileOptions, Job
from pkf_torch.video.jobs.pairing import Pairing, match_rates
from pkf_torch.video.pipeline import Pipeline


class Steadying(Job):
    """One pass of the layer over a source, beside its guide if it has one."""

    label = "steadying"

    def __init__(
        self, files: FileOptions, layer: TemporalConsistency, guide: Path | None, device: torch.device
    ) -> None:
        super().__init__(files)
        self.count = 0
        self._layer = layer
        self._guide = guide
        self._device = device

    def open(self, start: Fraction, **options: Any) -> VideoReader:
        reader = super().open(start, deinterlace="field")
        if reader.field_order is not None and self._guide is not None:
            with VideoReader(self._guide) as guide:
                reader.deinterlace = "frame"
                match_rates([reader, guide])
        return reader

    def pipeline(self, reader: VideoReader, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        return Pipeline([self._layer], device=self._device)

    def frames(self, reader: VideoReader) -> Iterable[Frame]:
        return reader if self._guide is None else _guided(reader, self._guide, self.files.span)

    def note(self, frame: Frame, output: Tensor) -> None:
        self.count += 1


def _guided(reader: VideoReader, path: Path, span: Span) -> Iterator[Frame]:
    """Many tools turn a phone's video upright, so the guide is laid as the source's frames are."""
    with VideoReader(path) as guide:
        height, width = reader.info.shown_size
        guide_height, guide_width = guide.info.shown_size
        stretch = height * guide_width / (width * guide_height)
        if (height > width) != (guide_height > guide_width) and abs(stretch - 1) > 0.3:
            sizes = f"{reader.path} is {width}×{height}, but {path} is {guide_width}×{guide_height}"
            raise InputError(f"{sizes}: the guide must show the same view, the same way up.")
        match_rates([reader, guide])
        guides = Pairing(reader, guide, guide, "guide", span)
        for frame in reader:
            yield frame._replace(guide=reader.info.as_stored(guide.info.upright(guides.at(frame).picture[:3])))

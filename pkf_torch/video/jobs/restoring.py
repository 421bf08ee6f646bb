"""Restoring a file, a frame at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter
from pkf_torch.storage import PathLike
from pkf_torch.video.files.clips import picture_writer
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.overlap import Overlap
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import Write, open_writer
from pkf_torch.video.jobs.gaps import Gaps
from pkf_torch.video.jobs.summary import Summary
from pkf_torch.video.ops.frames import check_size
from pkf_torch.video.panels import grid
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.restorer import Restorer

PREVIEW_SECONDS = 3


@dataclass
class Restoration:
    """One pass of a restorer over a source. `mask`, (height, width), marks pixels to fill in."""

    restorer: Restorer
    reader: VideoReader
    gaps: Gaps = field(default_factory=Gaps)
    mask: Tensor | None = None
    seed: int = 0
    summary: Summary = field(default_factory=Summary)

    def write(self, path: PathLike, encoding: Encoding, *, overwrite: bool) -> None:
        """Write the restored video, with all else that the source has."""
        info, scale = self.reader.info, self.restorer.scale
        check_size("the output", info.width * scale, info.height * scale)
        large = info.resized(info.height * scale, info.width * scale)
        with open_writer(path, large, encoding, source=self.reader, overwrite=overwrite) as write:
            self._run(write)

    def preview(self, path: PathLike, encoding: Encoding, *, overwrite: bool) -> None:
        """Write the first seconds, with the source beside the result."""
        info = self.reader.info
        labels = ["input", f"restored, realism {self.restorer.realism:g}"]
        size = tuple(side * self.restorer.scale for side in info.shown_size)

        def show(frame: Frame) -> None:
            assert frame.origin is not None
            put(grid([info.shown(frame.origin.picture, size), info.shown(frame.picture, size)], labels, 2))

        with picture_writer(path, info.rate, encoding, overwrite=overwrite) as put:
            self._run(show, math.ceil(PREVIEW_SECONDS * info.rate))

    def _run(self, write: Write, most: int | None = None) -> None:
        def sink(frame: Frame, colours: Tensor) -> None:
            if not frame.invented:
                self.summary.add_change(frame.picture[:3], colours)
            write(frame.with_colours(colours))

        info = self.reader.info
        overlap = Overlap(info.width * info.height * self.restorer.scale**2, self._threads())
        device = self.restorer.network.opponent.device
        pipeline = Pipeline([self.restorer], self._feed, self._watch, device, self.seed, overlap)
        count = self.reader.count and self.reader.count + self.gaps.extend
        pipeline.run(self.gaps.mark(self.reader, info), sink, "restoring", count=count, most=most)

    def _feed(self, frame: Frame) -> Tensor:
        seen = frame.picture[: 1 if self.reader.info.is_grey else 3]
        if frame.invented:
            return torch.full_like(seen, math.nan)
        return seen if self.mask is None else seen.masked_fill(self.mask, math.nan)

    def _watch(self, frame: Frame, filter: Filter[Any], state: Any) -> None:
        if frame.invented:
            self.summary.add_invented()
        else:
            self.summary.add_findings(self.restorer.findings(state))

    def _threads(self) -> int:
        """Threads that share a core with decoding hold up the rest, so one is left out where it can be spared."""
        threads = torch.get_num_threads()
        is_light = self.restorer.design.defaults.light and self.restorer.scale == 1
        return threads - (threads >= (2 if is_light else 4))

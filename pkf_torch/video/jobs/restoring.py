"""Restoring a file, a frame at a time."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter
from pkf_torch.storage import PathLike
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.overlap import Overlap
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.gaps import Gaps, read_mask
from pkf_torch.video.jobs.job import Files, Job
from pkf_torch.video.jobs.summary import Summary
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.restorer import Restorer

# Inventing frames learns from about 150.
_GAP_WARM_UP = 192


class Restoration(Job):
    """One pass of a restorer over a source. `masks` are boxes or pictures that mark pixels to fill in."""

    label = "restoring"

    def __init__(
        self, files: Files, restorer: Restorer, gaps: Gaps, masks: Sequence[PathLike | tuple[int, ...]], seed: int
    ) -> None:
        super().__init__(files)
        if files.keep_names and (gaps.timestamps or gaps.extend):
            raise ValueError("new frames would have no names to keep: leave out --keep-names.")
        self.restorer = restorer
        self.summary = Summary()
        self.scale = restorer.scale
        self.deinterlaces = bool(restorer.strength or restorer.scale > 1 or restorer.blur or gaps)
        self.warm_up = _GAP_WARM_UP if gaps else Job.warm_up
        self._gaps = gaps
        self._masks = masks
        self._seed = seed

    def frames(self, reader: VideoReader) -> Iterable[Frame]:
        return self._gaps.mark(reader, reader.info)

    def note(self, frame: Frame, output: Tensor) -> None:
        if not frame.invented:
            self.summary.add_change(frame.picture[:3], output)

    def pipeline(self, info: VideoInfo, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        restorer = self.restorer
        mask = read_mask(self._masks, info) if self._masks else None

        def feed(frame: Frame) -> Tensor:
            seen = frame.picture[: 1 if info.is_grey else 3]
            if frame.invented:
                return torch.full_like(seen, math.nan)
            return seen if mask is None else seen.masked_fill(mask, math.nan)

        def watch(frame: Frame, filter: Filter[Any], state: Any) -> None:
            if is_wanted(frame) and frame.invented:
                self.summary.add_invented()
            elif is_wanted(frame):
                self.summary.add_findings(restorer.findings(state))

        overlap = Overlap(info.width * info.height * self.scale**2, self._threads())
        return Pipeline([restorer], feed, watch, restorer.network.opponent.device, self._seed, overlap)

    def _threads(self) -> int:
        """Threads that share a core with decoding hold up the rest, so one is left out where it can be spared."""
        threads = torch.get_num_threads()
        is_light = self.restorer.design.defaults.light and self.scale == 1
        return threads - (threads >= (2 if is_light else 4))

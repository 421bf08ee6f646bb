"""Restoring a file, a frame at a time."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter
from pkf_torch.storage import PathLike
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, Order, deinterlaced
from pkf_torch.video.files.overlap import Overlap
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.artifacts import ArtifactDetector
from pkf_torch.video.jobs.gaps import Gaps, read_mask
from pkf_torch.video.jobs.job import FileOptions, Job
from pkf_torch.video.jobs.summary import Summary
from pkf_torch.video.pipeline import Pipeline, Reframe
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.blend import Clamp
from pkf_torch.video.stages.enlarge import Enlarge
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.stream import StreamState
from pkf_torch.video.stages.tuning import Tuning

# Inventing frames learns from about 150.
_GAP_WARM_UP = 192


class RestoreOptions(NamedTuple):
    """What is to be done. `make` gives the restorer, with any of the constructor's options in place of the user's."""

    make: Callable[..., Restorer]
    gaps: Gaps
    masks: Sequence[PathLike | tuple[int, ...]]
    seed: int
    field_order: Literal["auto", "tff", "bff", "progressive"]
    deinterlace: Literal["frame", "field", "off"] | None
    has_dust: bool
    has_deflicker: bool


class Restoration(Job):
    """One pass of a restorer over a source."""

    label = "restoring"

    def __init__(self, files: FileOptions, options: RestoreOptions) -> None:
        super().__init__(files)
        self.options = options
        self.restorer = restorer = options.make()
        self.summary = Summary()
        self.warm_up = _GAP_WARM_UP if options.gaps else Job.warm_up
        enlarges = restorer.scale > 1 or restorer.blur > 0
        leaves_alone = not (restorer.strength or enlarges or options.gaps)
        self.mode = options.deinterlace or ("off" if leaves_alone else "frame")
        # A scene is of whole frames, so with one the reader deinterlaces first.
        self.deinterlaces = restorer.scene is not None
        if self.deinterlaces and (options.deinterlace in ("field", "off") or options.field_order != "auto"):
            raise InputError("with a scene, the file's own flags decide on deinterlacing: leave out those options.")
        if files.keep_names and (options.gaps.timestamps or options.gaps.extend or self.mode == "field"):
            raise InputError("new frames would have no names to keep: leave out --keep-names.")

    def frames(self, reader: VideoReader) -> Iterable[Frame]:
        order = self._order(reader)
        options = self.options
        detector = ArtifactDetector(
            dust=not options.has_dust and order is None,
            flicker=not options.has_deflicker,
            combing=options.field_order == "auto" and reader.field_order is None,
        )
        try:
            for frame in options.gaps.mark(reader, reader.info):
                if self.restorer.strength and not frame.invented:
                    detector.update(frame.picture[:3])
                yield frame
        finally:
            detector.warn()

    def output_info(self, reader: VideoReader) -> VideoInfo:
        info, scale = reader.info, self.restorer.scale
        order = self._order(reader)
        if order is None and self.options.deinterlace == "field":
            raise InputError(
                f"{reader.path} is not marked as interlaced: pass --field-order, or leave out --deinterlace."
            )
        if order is not None and self.mode == "off" and (scale > 1 or self.restorer.blur):
            raise InputError("interlaced frames cannot be enlarged or sharpened: leave out --deinterlace off.")
        if order is not None and self.options.deinterlace is None and self.mode == "frame":
            warnings.warn(
                f"{reader.path} is interlaced: its fields are restored, then deinterlaced at the same frame rate. "
                "--deinterlace has other choices.",
                stacklevel=2,
            )
        rate = 2 * info.rate if self.mode == "field" else info.rate
        info = replace(info, rate=rate, field_order=FIELD_ORDERS[order if self.mode == "off" else None])
        return info.resized(info.height * scale, info.width * scale)

    def note(self, frame: Frame, output: Tensor) -> None:
        if not frame.invented:
            self.summary.add_change(frame.picture[:3], output)

    def pipeline(self, reader: VideoReader, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        info = reader.info
        mask = read_mask(self.options.masks, info) if self.options.masks else None
        order = self._order(reader)
        restorer = self.restorer if order is None else self.options.make(interlaced=True, scale=1, blur=0)

        def feed(frame: Frame) -> Tensor:
            seen = frame.picture[: 1 if info.is_grey else 3]
            if frame.invented:
                return torch.full_like(seen, math.nan)
            return seen if mask is None else seen.masked_fill(mask, math.nan)

        def watch(frame: Frame, filter: Filter[Any], state: Any) -> None:
            if filter is first and is_wanted(frame) and frame.invented:
                self.summary.add_invented()
            elif filter is first and is_wanted(frame):
                self.summary.add_findings(restorer.findings(self.own_state(state)))

        first = self.around(restorer)
        filters = [first, *(self._after_fields(order) if order is not None and self.mode != "off" else ())]
        overlap = Overlap(info.width * info.height * self.restorer.scale**2, self._threads())
        return Pipeline(filters, feed, watch, restorer.network.opponent.device, self.options.seed, overlap)

    def around(self, restorer: Restorer) -> Filter[Any]:
        """The filter that runs the restorer. `own_state` finds the restorer's state in that filter's."""
        return restorer

    def own_state(self, state: Any) -> StreamState:
        return state

    def _order(self, reader: VideoReader) -> Order | None:
        given = self.options.field_order
        if self.deinterlaces or given == "progressive":
            return None
        return reader.field_order if given == "auto" else given

    def _after_fields(self, order: Order) -> list[Filter[Any] | Reframe]:
        restorer = self.restorer
        filters: list[Filter[Any] | Reframe] = [
            functools.partial(deinterlaced, order=order, each_field=self.mode == "field")
        ]
        if restorer.scale > 1 or restorer.blur:
            tuning = Tuning(realism=restorer.realism)
            filters.append(Chain([Enlarge(restorer.upscaler, restorer.scale, restorer.blur, tuning), Clamp()], tuning))
        return filters

    def _threads(self) -> int:
        """Threads that share a core with decoding hold up the rest, so one is left out where it can be spared."""
        threads = torch.get_num_threads()
        is_light = self.restorer.config.defaults.light and self.restorer.scale == 1
        return threads - (threads >= (2 if is_light else 4))

"""A few seconds of a restoration beside its input, at several strengths, magnified, and with what was removed."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter
from pkf_torch.video.files.clips import picture_writer
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.info import Frame, Span, VideoInfo
from pkf_torch.video.files.target import check_output
from pkf_torch.video.jobs.job import FileOptions
from pkf_torch.video.jobs.restoring import Restoration, RestoreOptions
from pkf_torch.video.jobs.summary import Summary
from pkf_torch.video.panels import grid
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.stream import StreamState

PREVIEW_SECONDS = 3
_REMOVED_GAIN = 4


class Layout(NamedTuple):
    """`centre` is where to magnify, (x, y) in the upright input. With no `strengths`, the restorer's own is shown."""

    strengths: Sequence[float] = ()
    zoom: int = 1
    centre: tuple[int, ...] | None = None
    removed: bool = False


class SideBySide(Filter[tuple[Any, ...]]):
    """Several restorers on one stream, with their outputs side by side on a new first axis."""

    _axes = ("channels", "height", "width")

    def __init__(self, restorers: Sequence[Restorer]) -> None:
        super().__init__()
        self.restorers: Any = torch.nn.ModuleList(restorers)

    @property
    def delay(self) -> int:
        return self.restorers[0].delay

    def initial_state(self, batch_shape: Sequence[int] = ()) -> tuple[Any, ...]:
        return tuple(restorer.initial_state(batch_shape) for restorer in self.restorers)

    def flush(self, state: tuple[Any, ...]) -> Tensor:
        return torch.stack([restorer.flush(part) for restorer, part in zip(self.restorers, state, strict=True)])

    def step(  # type: ignore[override]
        self, y: Tensor, state: tuple[Any, ...], *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, tuple[Any, ...]]:
        pairs = zip(self.restorers, state, strict=True)
        outputs, states = zip(*(restorer.step(y, part, generator=generator) for restorer, part in pairs), strict=True)
        return torch.stack(outputs), states


class Preview(Restoration):
    """Writes the input and its restorations side by side."""

    def __init__(self, files: FileOptions, options: RestoreOptions, layout: Layout) -> None:
        start, stop = files.span
        super().__init__(replace(files, span=Span(start, start + PREVIEW_SECONDS if stop is None else stop)), options)
        self.layout = layout
        self._summaries = {strength: Summary() for strength in layout.strengths}

    def around(self, restorer: Restorer) -> Filter[Any]:
        restorers = [copy.deepcopy(restorer) for _ in self.layout.strengths] or [restorer]
        for other, strength in zip(restorers, self.layout.strengths, strict=False):
            other.strength = strength
        return SideBySide(restorers)

    def own_state(self, state: Any) -> StreamState:
        return state[0]

    def note(self, frame: Frame, output: Tensor) -> None:
        super().note(frame, output[0])
        if not (frame.invented or frame.interpolated):
            for strength, picture in zip(self.layout.strengths, output, strict=False):
                self._summaries[strength].add_change(frame.picture[:3], picture)

    def in_words(self) -> str:
        changes = {strength: summary.change for strength, summary in self._summaries.items()}
        return self.summary.in_words(self.restorer, changes)

    def run(self) -> None:
        files = self.files
        check_output(files.out, overwrite=files.overwrite, inputs=(files.source, *files.others))
        with self.open(files.span.start) as reader:
            info = reader.info
            window = self._window(info)
            given = self.output_info(reader)
            rate = given.rate
            # The pictures are still as they were coded, so HDR keeps its tags.
            colour = Colour(primaries=info.colour.primaries, transfer=info.colour.transfer)
            with picture_writer(files.out, rate, files.encoding, overwrite=files.overwrite, colour=colour) as put:

                def show(frame: Frame, output: Tensor) -> None:
                    panels = self._panels(frame, output.cpu(), info, window)
                    for _ in range(max(round(frame.duration * given.time_base * rate), 1)):
                        put(panels)

                self.filter(reader, files.span, show)

    def _window(self, info: VideoInfo) -> list[slice]:
        """The rows and columns that are magnified, at the output's size."""
        height, width = info.shown_size
        x, y = self.layout.centre or (width // 2, height // 2)
        if not (x < width and y < height):
            raise InputError(f"--centre is {x},{y}, outside the {width}×{height} frames.")
        window = []
        for side, middle in (
            (height * self.restorer.scale, y * self.restorer.scale),
            (width * self.restorer.scale, x * self.restorer.scale),
        ):
            length = max(side // self.layout.zoom, 1)
            first = min(max(middle - length // 2, 0), side - length)
            window.append(slice(first, first + length))
        return window

    def _panels(self, frame: Frame, output: Tensor, info: VideoInfo, window: list[slice]) -> Tensor:
        size = tuple(side * self.restorer.scale for side in info.shown_size)
        zoom = self.layout.zoom

        def shown(picture: Tensor) -> Tensor:
            part = info.shown(picture.expand(max(len(picture), 3), -1, -1), size)[:, window[0], window[1]]
            return part.repeat_interleave(zoom, 1).repeat_interleave(zoom, 2)

        panels = [shown(picture) for picture in (frame.picture.cpu(), *output)]
        names = [f"strength {strength:g}" for strength in self.layout.strengths] or ["restored"]
        labels = ["input", *(f"{name}, realism {self.restorer.realism:g}" for name in names)]
        columns = len(panels)
        if self.layout.removed:
            panels += [(0.5 + _REMOVED_GAIN * (panels[0] - panel)).clamp(0, 1) for panel in panels]
            labels += ["", *(f"removed, × {_REMOVED_GAIN}" for _ in names)]
        return grid(panels, labels, columns)

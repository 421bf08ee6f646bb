"""A few seconds of restorations beside their input, magnified, and with what was removed."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.clips import picture_writer
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame, Span, VideoInfo
from pkf_torch.video.files.opening import replaying_pipes
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.side_data import SideData
from pkf_torch.video.files.target import check_output
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.jobs.intake import RestoreOptions
from pkf_torch.video.jobs.job import FileOptions
from pkf_torch.video.jobs.restoring import Restoration
from pkf_torch.video.jobs.sizing import letterboxed, size_within
from pkf_torch.video.panels import grid

PREVIEW_SECONDS = 3
_REMOVED_GAIN = 4
_EXACT = Encoding("ffv1")


class Layout(NamedTuple):
    """`centre` is where to magnify, (x, y) in the upright input."""

    zoom: int = 1
    centre: tuple[int, ...] | None = None
    removed: bool = False


class Variant(NamedTuple):
    """One setting to show. With an `encoding`, it is shown as that leaves it."""

    label: str
    options: RestoreOptions
    encoding: Encoding | None = None


class _Take(NamedTuple):
    """The files of a variant's input and of its result, when their frames start, and when the last ends."""

    before: Path
    after: Path
    info: VideoInfo
    times: list[Fraction]
    centre: tuple[float, float]  # down and across, in shares of the sides


class Preview:
    """Each variant is a whole run of its own into a temporary file, so they may differ in anything."""

    def __init__(self, files: FileOptions, variants: Sequence[Variant], layout: Layout) -> None:
        start, stop = files.span
        self._files = replace(files, span=Span(start, start + PREVIEW_SECONDS if stop is None else stop))
        self._variants = variants
        self._layout = layout
        self.jobs = [Restoration(self._files, variant.options) for variant in variants]

    def run(self) -> None:
        files = self._files
        check_output(files.out, overwrite=files.overwrite, inputs=(files.source, *files.others))
        replaying = replaying_pipes if len(self.jobs) > 1 else nullcontext
        with tempfile.TemporaryDirectory(prefix="pkf-") as folder, replaying():
            self._show([self._take(index, Path(folder)) for index in range(len(self.jobs))])

    def in_words(self) -> str:
        """The strongest variant's advice is what none of them has tried."""
        words = max(self.jobs, key=lambda job: (job.restorer.strength, job.summary.change)).in_words()
        pairs = zip(self.jobs, self._variants, strict=True)
        changes = [f"{job.summary.change:.1f} at {variant.label}" for job, variant in pairs]
        return f"{words} The changes are {', '.join(changes)}." if len(changes) > 1 else words

    def _take(self, index: int, folder: Path) -> _Take:
        job, span = self.jobs[index], self._files.span
        before, after = folder / f"{index}-before.mkv", folder / f"{index}-after.mkv"
        times: list[Fraction] = []
        with job.open(span.start) as reader, ExitStack() as stack:
            centre = self._centre(job, reader.info)
            info = job.output_info(reader)
            check_size("each panel", info.width, info.height)
            plain = replace(info, alpha=False, field_order=0, side_data=SideData(info.side_data.display_matrix))
            encoding = self._variants[index].encoding or _EXACT
            write_after = stack.enter_context(open_writer(after, plain, encoding, overwrite=False))
            write_before = stack.enter_context(open_writer(before, plain, _EXACT, overwrite=False))

            def write(frame: Frame, picture: Tensor) -> None:
                frame = frame._replace(picture=frame.picture[:3], order=None, pixel_aspect=None, captions=b"")
                times[-1:] = (ticks * info.time_base for ticks in (frame.pts, frame.pts + frame.duration))
                write_after(job.finished(frame, picture))
                write_before(job.finished(frame, frame.picture))

            job.filter(reader, span, write)
        return _Take(before, after, info, times, centre)

    def _centre(self, job: Restoration, info: VideoInfo) -> tuple[float, float]:
        if self._layout.centre is None:
            return 0.5, 0.5
        (x, y), (height, width) = self._layout.centre, info.shown_size
        if not (x < width and y < height):
            raise InputError(f"--centre is {x},{y}, outside the {width}×{height} frames.")
        box, upright = job.intake.box.upright(info), info.turned_upright()
        down, across = y * upright.height / height, x * upright.width / width
        return (down - box.top) / box.height, (across - box.left) / box.width

    def _show(self, takes: Sequence[_Take]) -> None:
        files, largest = self._files, max(takes, key=lambda take: math.prod(take.info.shown_size))
        rate = max(take.info.rate for take in takes)
        count = max(round((largest.times[-1] - largest.times[0]) * rate), 1)
        moments = [largest.times[0] + (tick + Fraction(1, 2)) / rate for tick in range(count)]
        size = largest.info.shown_size
        names = [variant.label for variant in self._variants]
        labels = ["input", *names, "", *(f"removed, × {_REMOVED_GAIN}" for _ in names)]
        # The pictures are still as they were coded, so HDR keeps its tags.
        colour = Colour(primaries=largest.info.colour.primaries, transfer=largest.info.colour.transfer)
        with ExitStack() as stack:

            def panels_of(path: Path, take: _Take) -> Iterator[Tensor]:
                frames = stack.enter_context(VideoReader(path))
                panels = (self._panel(frame.picture, take, size) for frame in frames)
                return _at(moments, panels, take.times)

            streams = [panels_of(largest.before, largest), *(panels_of(take.after, take) for take in takes)]
            inputs = [panels_of(take.before, take) for take in takes if self._layout.removed]
            put = stack.enter_context(
                picture_writer(files.out, rate, files.encoding, overwrite=files.overwrite, colour=colour)
            )
            for panels in map(list, zip(*streams, strict=True)):
                if inputs:
                    changes = [
                        0 * panels[0],
                        *(next(given) - panel for given, panel in zip(inputs, panels[1:], strict=True)),
                    ]
                    panels += [(0.5 + _REMOVED_GAIN * change).clamp(0, 1) for change in changes]
                put(grid(panels, labels[: len(panels)], len(streams)))

    def _panel(self, picture: Tensor, take: _Take, size: tuple[int, ...]) -> Tensor:
        height, width = take.info.shown_size
        inner = size_within(VideoInfo(size[1], size[0]), Fraction(width, height))
        picture = letterboxed(take.info.upright(picture), inner, size).clamp(0, 1)
        zoom = self._layout.zoom
        for axis, side, share in zip((1, 2), size, take.centre, strict=True):
            length = max(side // zoom, 1)
            first = min(max(int(share * side) - length // 2, 0), side - length)
            picture = picture.narrow(axis, first, length).repeat_interleave(zoom, axis)
        return picture


def _at(moments: Sequence[Fraction], pictures: Iterator[Tensor], times: Sequence[Fraction]) -> Iterator[Tensor]:
    """The picture that is showing at each moment."""
    place, picture = 0, next(pictures)
    for moment in moments:
        while place + 2 < len(times) and times[place + 1] <= moment:
            place, picture = place + 1, next(pictures)
        yield picture

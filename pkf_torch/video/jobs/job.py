"""Filtering a file into another: whole or in part, at one go or in segments that outlast the process."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from torch import Tensor

from pkf_torch import __version__
from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.runtime.workers import rank, wait_for_workers, worker_count
from pkf_torch.storage.staging import workspace
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import ROUNDING, WHOLE, Frame, Span, VideoInfo
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.stills import Stills
from pkf_torch.video.files.survey import Survey, survey
from pkf_torch.video.files.target import Target, plan_output
from pkf_torch.video.files.writer import write_to
from pkf_torch.video.jobs.retiming import Clock
from pkf_torch.video.jobs.segments import Segments
from pkf_torch.video.pipeline import Pipeline


@dataclass(frozen=True)
class FileOptions:
    """What the user asked of the files. `others` are further inputs, which the output must not replace."""

    source: Path
    out: str
    encoding: Encoding
    overwrite: bool = False
    folder_rate: Fraction | None = None
    keep_names: bool = False
    span: Span = WHOLE
    others: tuple[str, ...] = ()
    # What must be the same for earlier segments to be of use. None writes the output at one go.
    resume: Mapping[str, Any] | None = None
    # Whether the workers share this one clip.
    is_shared: bool = False


class Job:
    """A subclass says what is done to the frames."""

    label = "filtering"
    # How many frames before a span the filters need, to give what a run from the start would.
    warm_up = 64

    def __init__(self, files: FileOptions) -> None:
        if files.span.stop is not None and files.span.stop <= files.span.start:
            raise InputError("--duration is 0: pass a time above that.")
        self.files = files
        self.target: Target | None = None

    def pipeline(self, reader: VideoReader, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        """`is_wanted` is false for the frames that only warm the filters up."""
        raise NotImplementedError

    def frames(self, reader: VideoReader) -> Iterable[Frame]:
        return reader

    def output_info(self, reader: VideoReader) -> VideoInfo:
        return reader.info

    def output_clock(self, reader: VideoReader) -> Clock:
        """Tells the times of the frames that the pipeline gives."""
        return Clock(reader.info)

    def note(self, frame: Frame, output: Tensor) -> None:
        """Is shown each wanted frame with its output."""

    def finished(self, frame: Frame, output: Tensor) -> Frame:
        """What is written for a frame with its output."""
        return frame.with_colours(output)

    def fingerprint(self) -> dict[str, Any]:
        """What must be the same for an earlier run's segments to be of use, by the words that name it to the user."""
        files = self.files
        return {
            "version of pkf-torch": __version__,
            "source": _digest(files.source),
            "model, mask or guide": [_digest(Path(path)) for path in files.others],
            **(files.resume or {}),
        }

    def run(self) -> Target | None:
        """Returns what was written, or None in a worker that leaves the writing to another."""
        files = self.files
        if files.resume is None:
            with self.open(files.span.start) as reader:
                target = self._plan(reader)
                with write_to(target, reader, files.span) as write:
                    self.filter(reader, files.span, lambda *pair: write(self.finished(*pair)))
            return target
        if any(is_pipe(Path(path)) for path in (files.source, files.out)) or files.out.lower().endswith(".gif"):
            raise InputError("a pipe or a GIF cannot be resumed or shared among workers: use a video file or a folder.")
        with self.open(files.span.start) as reader, ExitStack() as stack, ExitStack() as claim:
            target = self._plan(reader)
            segments = Segments(target)
            place, workers = (rank(), worker_count()) if files.is_shared else (0, 1)
            together = _together if files.is_shared else nullcontext
            with together():
                if place == 0:
                    stack.enter_context(workspace(segments.folder, exclusive=True))
                    # This tells other runs that the name is taken, until the join claims it.
                    claim.enter_context(workspace(target.path.resolve(), exclusive=not files.overwrite))
                    segments.begin(self.fingerprint(), overwrite=files.overwrite)
            with together():
                self._fill(segments, (reader.count or 0) / reader.info.rate, place, workers)
            # torchrun stops every worker once one exits with an error, as one does that found the source cut short.
            with together():
                if place == 0:
                    claim.close()
                    segments.join(reader, files.span)
        return target if place == 0 else None

    def open(self, start: Fraction, **options: Any) -> VideoReader:
        """A reader that leaves out what comes before the warm-up for this time."""
        files = self.files
        return VideoReader(
            files.source, folder_rate=files.folder_rate, start=start, lead=self.warm_up, survey=self._survey, **options
        )

    @functools.cached_property
    def _survey(self) -> Survey:
        return survey(self.files.source, self.files.span)

    def filter(self, reader: VideoReader, span: Span, sink: Callable[[Frame, Tensor], None]) -> None:
        """Give the sink each frame of `span` with its output, at its time in the output."""
        info, whole = reader.info, self.files.span
        source, given = Clock(info), self.output_clock(reader)
        offset = given.ticks(whole.start)

        def is_wanted(frame: Frame, clock: Clock = source) -> bool:
            time = clock.start_of(frame) + ROUNDING
            is_held_into_it = time < span.start < clock.end_of(frame) - 1 / clock.info.rate
            return span.holds(time) or (is_held_into_it and span.start == whole.start)

        def keep(frame: Frame, output: Tensor) -> None:
            if not is_wanted(frame, given):
                return
            self.note(frame, output)
            start = max(frame.pts, offset) if offset else frame.pts
            end = frame.pts + frame.duration
            if whole.stop is not None:
                end = min(end, max(given.ticks(whole.stop), start + given.info.period))
            sink(frame._replace(pts=start - offset, duration=end - start, dithered=True), output)

        pipeline = self.pipeline(reader, is_wanted)
        earliest = span.start - self.warm_up / info.rate

        def needed() -> Iterator[Frame]:
            late = 0
            for frame in itertools.dropwhile(lambda early: source.end_of(early) <= earliest, self.frames(reader)):
                late += span.stop is not None and source.start_of(frame) + ROUNDING >= span.stop
                if late > pipeline.delay:
                    return
                yield frame

        ends = [end for end in (reader.count, span.stop and math.ceil(span.stop * info.rate)) if end]
        count = min(ends) - max(math.floor(earliest * info.rate), 0) if ends else None
        pipeline.run(needed(), keep, self.label, count=count if count and count > 0 else None)

    def _plan(self, reader: VideoReader) -> Target:
        files = self.files
        info = self.output_info(reader)
        check_size("the output", info.width, info.height)
        names = [file.name for file in reader.source.files] if isinstance(reader.source, Stills) else []
        if files.keep_names and not names:
            raise InputError(
                f"--keep-names applies to a folder of frames, and {files.source} is not one: leave it out."
            )
        self.target = plan_output(
            files.out,
            info,
            files.encoding,
            overwrite=files.overwrite,
            inputs=(files.source, *files.others),
            names=names if files.keep_names else (),
        )
        return self.target

    def _fill(self, segments: Segments, seconds: Fraction, place: int, workers: int) -> None:
        """Make the missing segments of this worker's share. The last worker's share runs on to the end."""
        whole = self.files.span
        end = seconds if whole.stop is None else min(seconds, whole.stop)
        expected = max(math.ceil((end - whole.start) / segments.seconds), 0)
        start, stop = (expected * edge // workers for edge in (place, place + 1))
        is_last = place == workers - 1
        first = segments.first_missing(start)
        count = segments.count()
        if first >= (stop if not is_last else math.inf if count is None else count):
            return
        until = whole.stop if is_last else whole.start + stop * segments.seconds
        span = Span(whole.start + first * segments.seconds, until)
        with self.open(span.start) as reader, segments.writer(first, None if is_last else stop) as write:
            self.filter(reader, span, lambda *pair: write(self.finished(*pair)))


@contextmanager
def _together() -> Iterator[None]:
    """Every worker waits for the rest, and stops if any of them has failed."""
    try:
        yield
    except Exception:
        wait_for_workers(has_failed=True)
        raise
    if wait_for_workers():
        raise InputError("another worker has failed: see its message.")


def _digest(path: Path) -> str:
    """Sizes and times of change tell a changed file without reading all of it."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    facts = [(file.name if path.is_dir() else "", file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(repr(facts).encode(errors="replace")).hexdigest()

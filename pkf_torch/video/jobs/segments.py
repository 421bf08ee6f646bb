"""A long job's finished pieces, kept as coded packets beside the output until they are all there."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from pkf_torch.errors import InputError
from pkf_torch.storage import staged
from pkf_torch.video.files.bitstream import store_packets, stored_packets
from pkf_torch.video.files.coding import FrameEncoder, new_context, tick_of
from pkf_torch.video.files.info import ROUNDING, Frame, Span
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.target import Target
from pkf_torch.video.files.timeline import seconds_of
from pkf_torch.video.files.writer import open_sink

SEGMENT_FRAMES = 240


def folder_for(output: Path) -> Path:
    return output.absolute().with_name(f".{output.absolute().name[:200]}.pkf-resume")


def begun_job(output: Path) -> dict[str, Any]:
    """What the run that began this output said of its job, if there was one."""
    try:
        return json.loads((folder_for(output) / "job.json").read_bytes())
    except (OSError, ValueError):
        return {}


class Segments:
    """Segment k holds the frames from k to k + 1 times `seconds` into the output. A file that exists is whole."""

    def __init__(self, target: Target) -> None:
        if target.encoder.name == "libvpx-vp9" and target.encoder.pixels.startswith("yuva"):
            raise InputError("VP9 with alpha cannot be resumed or shared among workers: write .mkv or a folder.")
        self._target = target
        self.folder = folder_for(target.path)
        self.seconds = SEGMENT_FRAMES / target.info.rate
        self._end = self.folder / "end"

    def begin(self, job: Mapping[str, Any], *, overwrite: bool) -> None:
        """Go on with what is there if it was for this same job."""
        record = self.folder / "job.json"
        job = json.loads(json.dumps(job, default=str))
        earlier = begun_job(self._target.path)
        changed = [name for name in job if earlier.get(name) != job[name]]
        if earlier and changed and not overwrite:
            raise InputError(
                f"{self._target.path} was begun with another {changed[0]}: "
                "run it as before, or pass --overwrite to start again."
            )
        if changed:
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir()
            with staged(record) as draft:
                draft.write_text(json.dumps(job))

    def count(self) -> int | None:
        """How many there are in all, once a run has reached the end."""
        return int(self._end.read_text()) if self._end.exists() else None

    def first_missing(self, start: int) -> int:
        while self._path(start).exists():
            start += 1
        return start

    def mark_end(self, count: int) -> None:
        with staged(self._end) as draft:
            draft.write_text(str(count))

    @contextmanager
    def writer(self, first: int, stop: int | None) -> Iterator[Callable[[Frame], None]]:
        """Yields a function that writes frames into the segments from `first` on. With no `stop`, to the end."""
        current = first
        with ExitStack() as stack:
            write = stack.enter_context(self._segment(current))

            def move_to(number: int) -> None:
                nonlocal current, write
                while current < number:
                    stack.close()
                    current += 1
                    write = stack.enter_context(self._segment(current))

            def put(frame: Frame) -> None:
                move_to(int((frame.pts * self._target.info.time_base + ROUNDING) / self.seconds))
                write(frame)

            yield put
            move_to(current if stop is None else stop - 1)
        if stop is None:
            self.mark_end(current + 1)

    def join(self, source: VideoReader, span: Span) -> None:
        """Write the output from the segments and the source's other tracks, and clear them away."""
        paths = map(self._path, range(self.count() or 0))
        packets = (packet for path in paths for packet in stored_packets(path, tick_of(self._target)))
        with open_sink(self._target, source, span) as sink:
            for packet in packets:
                if source.demuxer is not None:
                    source.demuxer.pass_others_until(span.start + (seconds_of(packet) or Fraction(0)))
                sink.put(packet)
            if source.demuxer is not None:
                source.demuxer.pass_others_until(span.stop)
        shutil.rmtree(self.folder)

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:06}.packets"

    @contextmanager
    def _segment(self, number: int) -> Iterator[Callable[[Frame], None]]:
        encoder = FrameEncoder(self._target, new_context(self._target))
        with staged(self._path(number)) as draft, draft.open("wb") as file:
            yield lambda frame: store_packets(file, encoder.add(frame))
            store_packets(file, encoder.finish())

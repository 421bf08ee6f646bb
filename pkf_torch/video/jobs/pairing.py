"""Pairing a clip's frames with another's: a mask's, a guide's, or those of a second view."""

import bisect
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction

from pkf_torch.errors import InputError
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import ROUNDING, Frame, Span
from pkf_torch.video.files.opening import is_pipe, name_of
from pkf_torch.video.files.reader import VideoReader


def match_rates(readers: Sequence[VideoReader]) -> None:
    """Have interlaced videos give a picture for each field, unless another has only one for each of their frames."""
    progressive_rates = [reader.source.rate for reader in readers if reader.field_order is None]
    for reader in readers:
        if all(rate > 1.5 * reader.source.rate for rate in progressive_rates):
            reader.deinterlace = "field"


def in_step(readers: Sequence[VideoReader], remedy: str) -> Iterator[Sequence[Frame]]:
    """Their frames, paired by their order. Clips of different lengths are refused."""
    for index, frames in enumerate(itertools.zip_longest(*readers)):
        names = {frame is None: name_of(reader.path) for reader, frame in zip(readers, frames, strict=True)}
        if True in names:
            raise InputError(f"{names[True]} ends after {index} frames, and {names[False]} goes on: {remedy}.")
        yield frames


def frame_times(reader: VideoReader) -> list[Fraction]:
    """When each of a source's frames starts, in seconds. Only decoding tells for sure, so a pipe gives none."""
    source = reader.source
    if reader.demuxer is None or is_pipe(reader.path):
        return [index / source.rate for index in range(source.count or 0)] if reader.demuxer is None else []
    with closing(Demuxer(reader.path)) as demuxer, warnings.catch_warnings():
        # Damage is named if the work comes to it.
        warnings.simplefilter("ignore")
        demuxer.let_others_go()
        frames = demuxer.frames(Fraction(0))
        return [index / source.rate if frame.pts is None else frame.pts * source.time_base for index, frame in frames]


class Pairing:
    """Gives the frame of `other`, a mask or a guide as its `role` says, that goes with each of a clip's in turn.

    They go by their order if there are as many of each, or if either is a folder, and otherwise by the time since each
    one's first. An `other` that ends before the clip's `span` does is refused: before any work, unless one is a pipe.
    """

    def __init__(self, clip: VideoReader, other: VideoReader, frames: Iterable[Frame], role: str, span: Span) -> None:
        self._clip, self._other, self._span = clip, other, span
        self._name = f"the {role} {name_of(other.path)}"
        self._others = _with_places(frames, other.pictures_per_frame)
        self._place, self._frame = next(self._others)
        self._last_number = -1
        times = frame_times(clip)
        self._first_time = times[0] if times else Fraction(0)
        fields = [field / other.info.rate for field in range(other.pictures_per_frame)]
        self._other_times = [time + field for time in frame_times(other) for field in fields]
        count = len(self._other_times)
        self._per_frame = clip.pictures_per_frame if count == len(times) * clip.pictures_per_frame else 1
        is_timed = clip.demuxer is not None and other.demuxer is not None
        self._is_by_time = is_timed and not (times and count == len(times) * self._per_frame)
        if not is_timed and 0 < len(times) * self._per_frame < count:
            raise InputError(f"{self._name} has {count} frames, and {clip.path} has {len(times)}: pass one for each.")
        wanted = [(number, time) for number, time in enumerate(times) if span.holds(time + ROUNDING)]
        if wanted and 0 < count <= self._place_of(*wanted[-1]):
            raise self._ends_early(count)

    def at(self, frame: Frame) -> Frame:
        """A frame that is invented, or that is only looked ahead to, may get the last that there is."""
        time = frame.pts * self._clip.info.time_base
        self._first_time = self._first_time if frame.number or self._last_number >= 0 else time
        is_second_field = frame.number == self._last_number and self._per_frame > 1 and not self._is_by_time
        self._last_number = frame.number
        while not frame.invented and self._place < self._place_of(frame.number, time) + is_second_field:
            following = next(self._others, None)
            if following is None and self._span.holds(time + ROUNDING) and not is_second_field:
                raise self._ends_early(self._place + 1)
            if following is None:
                break
            self._place, self._frame = following
        return self._frame

    def _place_of(self, number: int, time: Fraction) -> int:
        if not self._is_by_time:
            return number * self._per_frame
        times, rate = self._other_times, self._other.info.rate
        # Times are rounded, so a picture counts from a little before its own.
        elapsed = time - self._first_time + 1 / (4 * max(rate, self._clip.info.rate))
        if not times:
            return math.floor(elapsed * rate)
        is_past_end = times[0] + elapsed >= times[-1] + 1 / rate
        return bisect.bisect_right(times, times[0] + elapsed) - 1 + is_past_end

    def _ends_early(self, count: int) -> InputError:
        return InputError(
            f"{self._name} ends after {count} frames, and {name_of(self._clip.path)} goes on: "
            "make it as long, or stop there with --duration."
        )


def _with_places(frames: Iterable[Frame], per_frame: int) -> Iterator[tuple[int, Frame]]:
    """Each with its place among the pictures, of which a source's frame gives one for each field or one in all."""
    for number, pictures in itertools.groupby(frames, lambda frame: frame.number):
        yield from enumerate(pictures, number * per_frame)

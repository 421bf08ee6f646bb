"""Finding the frames of a video that are to be invented."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.jobs.alpha import with_alpha_between

# A longer jump in the timestamps is a pause in the recording, not lost frames.
LONGEST_GAP_SECONDS = 10


@dataclass(frozen=True)
class Gaps:
    """Which frames to invent. `repeats` are those that say so, and `listed` counts the source's frames from 0."""

    timestamps: bool = False
    repeats: bool = False
    listed: Sequence[range] = ()
    extend: int = 0

    def __bool__(self) -> bool:
        return bool(self.timestamps or self.repeats or self.listed or self.extend)

    def mark(self, frames: Iterable[Frame], info: VideoInfo) -> Iterator[Frame]:
        """Each frame of the output, marked if it is to be invented. Those that are new hold the last colours."""
        return with_alpha_between(self._marked(frames, info))

    def _marked(self, frames: Iterable[Frame], info: VideoInfo) -> Iterator[Frame]:
        period, last, index = 1 / (info.rate * info.time_base), None, -1
        for frame in frames:
            index = frame.sources[-1]
            if self.timestamps and last is not None:
                yield from (_stand_in(last, pts, round(period)) for pts in _lost_times(last.pts, frame.pts, info))
            last = frame._replace(duration=min(frame.duration, round(period))) if self.timestamps else frame
            if any(number in span for span in self.listed for number in frame.sources):
                yield last._replace(invented=True, is_repeat=False)
            else:
                yield last._replace(invented=self.repeats and frame.is_repeat)
        if any(span.start > index for span in self.listed):
            warnings.warn(f"some frames listed for filling lie past the last, which is {index}.", stacklevel=2)
        if last is None:
            return
        end = last.pts + last.duration
        for count in range(self.extend):
            yield _stand_in(last, end + round(count * period), round(period))


def _stand_in(last: Frame, pts: int, duration: int) -> Frame:
    return last._replace(pts=pts, duration=duration, invented=True, is_repeat=False, captions=b"")


def _lost_times(before: int, after: int, info: VideoInfo) -> list[int]:
    seconds = (after - before) * info.time_base
    if seconds > LONGEST_GAP_SECONDS and seconds * info.rate > 1.5:
        warnings.warn(f"a jump of over {LONGEST_GAP_SECONDS} seconds in the timestamps is left unfilled.", stacklevel=3)
        return []
    # A frame whose field a player is to repeat lasts one and a half periods.
    steps = int(seconds * info.rate + 0.4)
    return [before + round(step * (after - before) / steps) for step in range(1, steps)]

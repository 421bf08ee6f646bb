"""Frames that show the last picture again, found through noise and a codec's changes."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from pkf_torch.ops.imaging import block_means
from pkf_torch.video.files.info import Frame, VideoInfo

# A real step is the third largest within so many frames, which leaves out a cut, or a flash's start and end.
_REACH = 8
_RANK = 3
# Energies are in levels of 255, squared, of blocks of 8 × 8 pixels whose noise has been halved.
# A repeat changes by at most the first share of a real step, or by the second if the whole change is too faint to see.
_SHARE = 0.02
_FAINT_SHARE = 0.15
_FAINT = 1.3**2
# A block that changes by more than this many times what a tenth of them do has moved, unless that is faint too.
_OVER_NOISE = 6
# These codecs change single blocks of a repeat by up to so much, and more where things move.
_PREDICTING_CODECS = ("h264", "hevc", "vp8", "vp9", "libdav1d", "mpeg1video", "mpeg2video", "mpeg4", "wmv3", "vc1")
_CODED = 10.0**2
_MOST = 18.0**2
# A picture that comes more often than this is held on purpose.
MOST_TIMES = 4
# The most pictures after which a pattern of repeats comes round again, as 25 in 30 does after 5.
_LONGEST_PATTERN = 6


def with_repeats(frames: Iterable[Frame], info: VideoInfo) -> Iterator[Frame]:
    """Each frame, with `is_repeat` set. A frame in which any part moves, however small, is none."""
    changes: deque[np.ndarray] = deque(maxlen=2 * _REACH + 1)
    waiting: deque[tuple[Frame, np.ndarray | None]] = deque()
    # What a real step was when a run of repeats began, which may outlast the reach if they are all but exact.
    remembered: np.ndarray | None = None

    def settled() -> Frame:
        nonlocal remembered
        frame, change = waiting.popleft()
        if change is None or frame.order is not None:
            return frame
        step = np.sort(np.stack(changes), 0)[-min(_RANK, 1 + len(changes) // 4)]
        step = step if remembered is None or change.max() >= _FAINT else np.maximum(step, remembered)
        is_repeat = _is_repeat(change, step, is_coded=info.codec in _PREDICTING_CODECS)
        remembered = step if is_repeat else None
        return frame._replace(is_repeat=is_repeat)

    last = None
    for frame in frames:
        change = None
        if last is not None:
            difference = block_means(frame.picture - last.picture, 2)
            change = 255**2 * block_means(difference.square().mean(0), 4).cpu().numpy().ravel()
            changes.append(change)
        waiting.append((frame, change))
        last = frame
        if len(waiting) > _REACH:
            yield settled()
    while waiting:
        yield settled()


def _is_repeat(change: np.ndarray, step: np.ndarray, *, is_coded: bool) -> bool:
    mean = change.mean()
    is_small = mean <= (_FAINT_SHARE if mean < _FAINT else _SHARE) * step.mean() or change.max() <= _SHARE * step.max()
    limit = max(_OVER_NOISE * np.quantile(change, 0.9), 2 * _FAINT)
    if is_coded:
        limit = np.maximum(max(limit, _CODED), _FAINT_SHARE * step)
    return bool(is_small and (change < np.minimum(limit, _MOST)).all())


def without_repeats(frames: Iterable[Frame], info: VideoInfo) -> Iterator[Frame]:
    """Each distinct picture once. Where repeats come in a pattern, as with 24 in 30, at an even rate."""
    period = 1 / (info.rate * info.time_base)
    numbers: deque[int] = deque(maxlen=4 * _LONGEST_PATTERN + 1)
    waiting: deque[Frame] = deque()
    last = None
    for frame in itertools.chain(_distinct(frames), [None]):
        if frame is not None:
            numbers.append(frame.number)
            waiting.append(frame)
        while len(waiting) > (0 if frame is None else 2 * _LONGEST_PATTERN):
            due = waiting.popleft()
            pts = due.pts + round(_shift(list(numbers), len(numbers) - len(waiting) - 1) * period)
            last = pts if last is None else max(pts, last + 1)
            yield due._replace(pts=last, duration=max(due.pts + due.duration - last, 1))


def _distinct(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Each lasts through its repeats, unless there are too many."""
    run: list[Frame] = []
    is_held = False
    for frame in itertools.chain(frames, [None]):
        if run and not (frame and frame.is_repeat):
            captions = b"".join(each.captions for each in run)
            yield run[0]._replace(duration=run[-1].pts + run[-1].duration - run[0].pts, captions=captions)
            run = []
        if frame is not None:
            run.append(frame)
            is_held = frame.is_repeat and (is_held or len(run) > MOST_TIMES)
            if is_held:
                yield from run
                run = []


def _shift(numbers: Sequence[int], place: int) -> Fraction:
    """By how many frames the picture at this place moves, if those around it began at these and have a pattern.

    It goes to a grid that starts with the source's first frame, on which a new rate that is the pictures' own falls.
    """
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    for count in range(2, _LONGEST_PATTERN + 1):
        length = 2 * max(count, 3)
        for first in range(max(place - length, 0), min(place, len(steps) - length) + 1):
            part = steps[first : first + length]
            if part[count:] == part[:-count] and 0 < min(part) == max(part) - 1:
                step = Fraction(sum(part[:count]), count)
                even = sum(numbers[each] + (place - each) * step for each in range(first, first + count)) / count
                return round(even / step) * step - numbers[place]
    return Fraction(0)

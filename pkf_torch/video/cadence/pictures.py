"""From frames whose cadence is known to the pictures that they hold, at an even rate."""

import itertools
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from pkf_torch.video.cadence.tracking import Phase
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.info import ROUNDING, VideoInfo

FILM_RATE = Fraction(24000, 1001)


def _tick_of(time: float, step: Fraction) -> int:
    """The number of the picture that starts at this time, on a grid that starts with the source's first frame.

    The grid makes the rate even through breaks in the cadence, and is the same wherever a run starts. A picture comes
    at most three quarters of a step early.
    """
    return math.floor(Fraction(time) / step + Fraction(1, 4))


def pictures(judged: Iterable[tuple[Decoded, Phase]], info: VideoInfo) -> Iterator[Decoded]:
    """Film's own frames, and video's with their true order. `info` has the source's rate.

    Times below are in fields, from the start of the source's first frame. A field that an edit has left without its
    partner is dropped, and the picture beside it takes its place.
    """
    period = 1 / (info.rate * info.time_base)
    # The last picture that was given, where it ends, and its length.
    shown: Decoded | None = None
    due = step = Fraction(0)
    captions = b""

    def placed(picture: Decoded, frame: Decoded, time: Fraction) -> Decoded:
        nonlocal shown, due, captions
        field = (period if frame.duration > 0.9 * period else Fraction(frame.duration)) / 2
        # Video's last field is not cut short for the grid.
        start = time if shown is None or shown.made_from else max(time, due)
        pts = frame.pts + round((start - 2 * frame.number) * field)
        if picture.made_from:
            picture = picture._replace(number=math.floor(time / step), duration=round(step * field))
        if shown is not None:
            following = shown.pts + shown.duration
            # Rounded times would make film's uneven.
            is_on_time = picture.made_from and abs(pts - following) * info.time_base < 2 * ROUNDING
            pts = following if is_on_time else max(pts, shown.pts + 1)
        shown, due, captions = picture._replace(pts=pts, captions=captions), time + step, b""
        return shown

    def held(frame: Decoded, until: Fraction) -> Iterator[Decoded]:
        while shown is not None and shown.made_from and due + step / 2 < until:
            yield placed(shown, frame, due)

    last = None
    for frame, phase in judged:
        cadence, now = phase.cadence, Fraction(2 * frame.number)
        captions += frame.captions
        if cadence.kind in ("progressive", "interlaced"):
            yield from held(frame, now)
            step = cadence.step
            yield placed(frame.with_order(cadence.order), frame, now)
        elif phase.start is not None:
            time = _tick_of(2 * frame.number + phase.start, cadence.step) * cadence.step
            yield from held(frame, time)
            # Where two pictures fall on one tick, the second goes.
            if shown is None or time + cadence.step / 2 > due or not shown.made_from:
                step = cadence.step
                yield placed(_completed(frame, phase, last), frame, time)
        last = frame
    if last is not None:
        if shown is None:
            yield last
        yield from held(last, Fraction(2 * last.number + 2))


def _completed(frame: Decoded, phase: Phase, last: Decoded | None) -> Decoded:
    if last is None or not phase.is_woven:
        return frame.with_order(None)._replace(made_from=(frame.number,))
    return frame.woven(last, parity=int(phase.cadence.order == "tff"))._replace(made_from=(last.number, frame.number))


def evenly_timed(frames: Iterable[Decoded], info: VideoInfo) -> Iterator[Decoded]:
    """With soft pulldown, film's frames last three fields and two in turn. Each second one is moved to the middle."""
    field = 2 / (5 * FILM_RATE * info.time_base)
    before = None
    for frame, after in itertools.pairwise(itertools.chain(frames, [None])):
        assert frame is not None
        moved = frame
        if before is not None and after is not None and frame.order is None:
            lengths = round((frame.pts - before.pts) / field), round((after.pts - frame.pts) / field)
            moved = frame._replace(pts=(before.pts + after.pts) // 2) if lengths == (3, 2) else frame
        yield moved
        before = frame

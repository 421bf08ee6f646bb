"""Judging a source's cadence: from a sample before any work, which sets the output's rate, and then frame by frame."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

from pkf_torch.video.cadence.evidence import LEAST_HEIGHT, LEAST_WIDTH
from pkf_torch.video.cadence.pictures import FILM_RATE, evenly_timed, pictures
from pkf_torch.video.cadence.tracking import LOOKAHEAD, Cadence, Phase, Tracker
from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.info import Span, VideoInfo
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.sampling import sampled_runs

# The sample is of at most so many runs of frames, from a stretch of this many seconds at least and at most.
_RUNS = 12
_LEAST_SECONDS = 1
_MOST_SECONDS = 300
# A run counts once this many of its frames have shown something.
_ENOUGH = 3
# A source is taken for video if this share of the sample is.
_VIDEO_SHARE = 0.2
# No interlaced format has more lines.
_MOST_LINES = 1152

_ORDERS = {"tff": "top field first", "bff": "bottom field first"}
_KINDS = {
    "progressive": "progressive",
    "interlaced": "interlaced, {}",
    "pulldown": "film with 3:2 pulldown",
    "shifted": "progressive, one field out of step",
}

# How many frames have each flag and each cadence.
Tally = Counter[tuple[Order | None, Cadence]]


def can_be_judged(reader: VideoReader) -> bool:
    info = reader.info
    is_too_large = info.height > _MOST_LINES and reader.field_order is None
    return info.height >= LEAST_HEIGHT and info.width >= LEAST_WIDTH and not is_too_large and info.pixels != "pal8"


class CadenceJudge:
    """Samples a source once, so that all the readers of a job agree.

    Args:
        order: If given, the only order that fields may have.
        keeps_fields: Whether video is to stay interlaced, so that the output must be flagged if it has any.
    """

    def __init__(self, reader: VideoReader, span: Span, order: Order | None, *, keeps_fields: bool) -> None:
        self._order = order
        self._span = span
        self._seen: Tally = Counter()
        sample = self._sample(reader)
        # The most common comes last, and so stays.
        self._expected = dict(reversed([pair for pair, _ in sample.most_common()]))
        video = Counter({pair: count for pair, count in sample.items() if pair[1].kind == "interlaced"})
        self.field_order: Order | None = None
        if video and (keeps_fields or video.total() >= _VIDEO_SHARE * sample.total()):
            self.field_order = video.most_common(1)[0][0][1].order
        elif reader.field_order not in self._expected:
            self.field_order = reader.field_order
        self.has_fields = any(cadence.order for _, cadence in sample)
        pulled_down = sum(count for (_, cadence), count in sample.items() if cadence.kind == "pulldown")
        self._is_film = self.field_order is None and 2 * pulled_down > sample.total()

    def _sample(self, reader: VideoReader) -> Tally:
        """Most sources are plainly what they say, which their first frames show."""
        tracker = Tracker({}, self._order)
        head = itertools.takewhile(lambda _: tracker.evidence < 2 * _ENOUGH, reader.ahead())
        first = _tally(tracker, itertools.islice(head, LOOKAHEAD))
        if first.keys() == {(None, Cadence("progressive"))} and reader.field_order is None:
            return first
        start, stop = self._span
        latest = start + _MOST_SECONDS
        span = Span(start, max(min(stop or latest, latest), start + _LEAST_SECONDS))
        with closing(sampled_runs(reader, span, _RUNS, LOOKAHEAD)) as runs:
            sample = sum((_tally(Tracker({}, self._order), run) for run in runs), Counter())
        return sample or _tally(Tracker({}, self._order), itertools.islice(reader.ahead(), LOOKAHEAD))

    def apply(self, reader: VideoReader) -> None:
        """Have it give the pictures that its frames hold."""
        stored = reader.stored
        given = replace(stored, rate=stored.rate * Fraction(4, 5)) if self._is_film else stored
        # Film's frames must last a whole number of ticks.
        finer = (1 / (given.rate * stored.time_base)).denominator if self._is_film else 1
        source = replace(stored, time_base=stored.time_base / finer)

        def revised(frames: Iterator[Decoded]) -> Iterator[Decoded]:
            frames = (frame._replace(pts=finer * frame.pts, duration=finer * frame.duration) for frame in frames)
            frames = evenly_timed(frames, source) if source.rate == FILM_RATE else frames
            return pictures(self._counted(Tracker(self._expected, self._order).judged(frames), source), source)

        reader.revise(revised, replace(given, time_base=source.time_base), self.field_order)

    def _counted(self, judged: Iterable[tuple[Decoded, Phase]], info: VideoInfo) -> Iterator[tuple[Decoded, Phase]]:
        self._seen.clear()
        for frame, phase in judged:
            self._seen[frame.order, phase.cadence] += self._span.holds(frame.pts * info.time_base)
            yield frame, phase

    def in_words(self) -> str:
        """What the last reader found, unless that was only progressive frames that say so."""
        parts: Counter[str] = Counter()
        for (flag, cadence), count in (+self._seen).items():
            words = _KINDS[cadence.kind].format(_ORDERS.get(cadence.order or ""))
            if cadence.kind in ("progressive", "interlaced") and flag != cadence.order:
                words += f" (though flagged {_ORDERS[flag]})" if flag else " (though not flagged so)"
            parts[words] += count
        if parts.keys() <= {"progressive"}:
            return ""
        listed = [f"{count} {'are' if count > 1 else 'is'} {words}" for words, count in parts.most_common()]
        return f" Of the source's frames, {'; '.join(listed)}."


def _tally(tracker: Tracker, run: Iterable[Decoded]) -> Tally:
    tally = Counter((frame.order, phase.cadence) for frame, phase in tracker.judged(run))
    return tally if tracker.evidence >= _ENOUGH else Counter()

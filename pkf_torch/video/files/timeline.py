"""One timeline for all of a file's streams, which starts at 0 and runs on through joins."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

# A clock that goes back by more than this many seconds, and three packets, has started again.
_BACK = Fraction(1, 5)
# So has one that leaps this far ahead, in the formats whose clocks do.
LEAP_SECONDS = 10
_WRAP = Fraction(2**33, 90_000)
# No stream lies more seconds than this behind another in a file.
INTERLEAVING = 2
# After one stream's clock starts again, the others get this many packets in which to follow.
_PATIENCE = 2000


@dataclass
class _Clock:
    """A stream's last decoding time as the file has it, and where its content ends on the timeline."""

    last: Fraction | None = None
    end: Fraction = Fraction(0)
    has_restarted: bool = False
    before_leap: Fraction | None = None


def is_timed(stream: Stream) -> bool:
    """Whether a stream runs throughout, as subtitles and cover art do not."""
    return stream.type in ("video", "audio") and not stream.disposition & Disposition.attached_pic


def seconds_of(packet: av.Packet) -> Fraction | None:
    ticks = packet.dts if packet.pts is None else packet.pts
    return None if ticks is None else ticks * packet.time_base


def shift(packet: av.Packet, seconds: Fraction) -> None:
    ticks = round(seconds / packet.time_base) if seconds else 0
    packet.pts = None if packet.pts is None else packet.pts + ticks
    packet.dts = None if packet.dts is None else packet.dts + ticks


def _unwrapped(ticks: int | None, time_base: Fraction, last: Fraction) -> int | None:
    """FFmpeg follows an MPEG clock through its wrap only near the start of a file."""
    if ticks is None:
        return None
    nearest = ticks + round((last - ticks * time_base) / _WRAP) * round(_WRAP / time_base)
    return nearest if abs(nearest * time_base - last) < LEAP_SECONDS else ticks


class Timeline:
    """Moves packets onto the timeline. All streams move together, so sound stays with picture.

    Only a leap in all the streams is a join. One stream's alone is a pause in it, or a stray timestamp.
    """

    def __init__(self, container: InputContainer) -> None:
        self.may_leap = bool(av.format.Flags(container.format.flags) & av.format.Flags.ts_discont)
        start = Fraction(container.start_time or 0, av.time_base)
        # Elsewhere, what lies before 0 is an encoder's run-up, which players skip. Here it is a clock about to wrap.
        self.start = start if self.may_leap else max(start, Fraction(0))
        self._offset = -self.start
        self._clocks = {stream.index: _Clock() for stream in container.streams if is_timed(stream)}
        self._held: list[av.Packet] = []
        # The file's own time, by the streams that have not leapt, and what that was when the first of them leapt.
        self._now = self._held_since = self.start

    def retime(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
        for packet in packets:
            clock = self._clocks.get(packet.stream.index)
            if clock is not None and seconds_of(packet) is not None:
                yield from self._follow(clock, packet)
            # What comes after a join waits until every stream has ended what came before.
            if bool(self._held) if clock is None else clock.has_restarted:
                self._held_since = self._held_since if self._held else self._now
                self._held.append(packet)
            else:
                yield self._moved(packet)
            has_all = all(clock.has_restarted for clock in self._clocks.values())
            if self._held and (has_all or len(self._held) > _PATIENCE or self._others_run_on()):
                yield from self._release(is_join=has_all or not self._others_run_on())
        yield from self._release(is_join=True)

    def _follow(self, clock: _Clock, packet: av.Packet) -> Iterator[av.Packet]:
        if clock.last is not None and self.may_leap:
            packet.pts, packet.dts = (_unwrapped(t, packet.time_base, clock.last) for t in (packet.pts, packet.dts))
        if clock.has_restarted and self._leaps(clock, packet):
            away = [held for held in self._held if held.stream.index == packet.stream.index]
            if len(away) == 1:
                away[0].pts = away[0].dts = None
                clock.last = clock.before_leap
            yield from self._release(is_join=len(away) > 1)
        now = seconds_of(packet) or Fraction(0)
        if self._leaps(clock, packet):
            # Just after a join, the demuxer may still guess a decoding time from the old clock.
            packet.dts = None if packet.dts is None or abs(packet.dts * packet.time_base - now) > _BACK else packet.dts
            clock.has_restarted, clock.before_leap, clock.last = True, clock.last, now
        clock.last = clock.last if packet.dts is None else packet.dts * packet.time_base
        if clock.last is not None and not clock.has_restarted:
            self._now = max(self._now, clock.last)

    def _leaps(self, clock: _Clock, packet: av.Packet) -> bool:
        """A stream that begins, or comes back after a pause, is judged by the file's time."""
        now = seconds_of(packet) or Fraction(0)
        duration = (packet.duration or 0) * packet.time_base
        if clock.last is None:
            return self.may_leap and abs(now - self._now) > LEAP_SECONDS
        ahead = now - (clock.last if clock.has_restarted else self._now)
        return now < clock.last - max(_BACK, 3 * duration) or (self.may_leap and ahead > LEAP_SECONDS + duration)

    def _others_run_on(self) -> bool:
        """Whether the streams that have not leapt went on further than the end of a part could take them."""
        ahead = (seconds_of(self._held[0]) or self._now) - self._now
        return self._now > self._held_since + INTERLEAVING and ahead < LEAP_SECONDS

    def _release(self, *, is_join: bool) -> Iterator[av.Packet]:
        timed = [seconds_of(packet) for packet in self._held if packet.stream.index in self._clocks]
        starts = [seconds for seconds in timed if seconds is not None]
        if starts and is_join:
            self._offset = max(clock.end for clock in self._clocks.values()) - min(starts)
            self._now = max(starts)
        for clock in self._clocks.values():
            clock.last = None if is_join and not clock.has_restarted else clock.last
            clock.has_restarted = False
        held = self._held
        self._held = []
        yield from map(self._moved, held)

    def _moved(self, packet: av.Packet) -> av.Packet:
        shift(packet, self._offset)
        seconds = seconds_of(packet)
        clock = self._clocks.get(packet.stream.index)
        if clock is not None and seconds is not None:
            clock.end = max(clock.end, seconds + (packet.duration or 0) * packet.time_base)
        return packet


class FrameClock:
    """Gives frames rising times, in a time base fine enough to fit a repeated time in without delaying the rest."""

    def __init__(self, rate: Fraction, time_base: Fraction) -> None:
        self._finer = 1 if rate * time_base <= Fraction(1, 8) else 8
        self.time_base = time_base / self._finer
        self._period = max(round(1 / (rate * self.time_base)), 1)
        # Matroska counts in milliseconds.
        self._least_step = min(max(self._period // 4, round(Fraction(1, 1000) / self.time_base), 1), self._period)
        self._last: int | None = None
        self._lead = 0

    def times(self, frame: av.VideoFrame) -> tuple[int, int]:
        """Its time and its duration."""
        if frame.pts is None:
            pts = 0 if self._last is None else self._last + self._period
        else:
            pts = frame.pts * self._finer + self._lead
        if self._last is not None and pts < self._last - 4 * self._period:
            # The timeline saw no join here, as in a stream with no decoding times.
            self._lead += self._last + self._period - pts
            pts = self._last + self._period
        self._last = pts if self._last is None or pts > self._last else self._last + self._least_step
        return self._last, frame.duration * self._finer if frame.duration else self._period

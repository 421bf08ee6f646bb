"""A video's frame rate: the one that it states, unless its frames' times show another."""

import itertools
import statistics
from collections.abc import Iterator
from fractions import Fraction

import av

from pkf_torch.video.files.info import USUAL_RATE

# Reading ahead stops at the first of these if the stated rate holds by then, and otherwise at either of the others.
_FEWEST_FRAMES = 16
_MOST_FRAMES = 600
_MOST_BYTES = 2**26
# A higher rate that the frames do not show is only that of the container's clock.
_HIGHEST_RATE = 240
# A measured rate that is this near to a usual one is that one.
_NEAR = 0.02


def shown_rate(stream: av.VideoStream, packets: Iterator[av.Packet]) -> tuple[Fraction, list[av.Packet]]:
    """The rate, and the packets that were read to find it.

    A browser's recording states none, and a DVD states 29.97 for film whose fields a player is to repeat.
    """
    stated = Fraction(stream.guessed_rate or stream.average_rate or USUAL_RATE)
    is_explicit = stated == stream.average_rate and stated <= _HIGHEST_RATE
    head, times, size = [], [], 0
    for packet in packets:
        head.append(packet)
        size += packet.size
        ticks = packet.pts if packet.dts is None else packet.dts
        if packet.stream.index == stream.index and ticks is not None:
            times.append(float(ticks * packet.time_base * stated))
            if len(times) == _FEWEST_FRAMES and _keeps_time(_steps(times), is_explicit):
                break
        if len(times) == _MOST_FRAMES or size > _MOST_BYTES:
            break
    steps = _steps(times)
    if not steps or _keeps_time(steps, is_explicit):
        return stated, head
    # Pauses are left out.
    longest = 2.5 * sorted(steps)[len(steps) // 4]
    measured = stated / statistics.mean(step for step in steps if step <= longest)
    if is_explicit and measured < stated / 2:
        return stated, head
    usual = [rate for rate in (stated, Fraction(24000, 1001), 25, 30, 50, 60) if abs(measured / rate - 1) < _NEAR]
    return Fraction(usual[0]) if usual else Fraction(max(round(100 * measured), 1), 100), head


def _steps(times: list[float]) -> list[float]:
    return [after - before for before, after in itertools.pairwise(sorted(set(times)))]


def _keeps_time(steps: list[float], is_explicit: bool) -> bool:
    """Whether steps, in stated periods, are whole ones: single, or several where frames were lost or held."""
    whole = [round(step) for step in steps if abs(step - max(round(step), 1)) < 0.2]
    return len(whole) >= 0.8 * len(steps) and (is_explicit or whole.count(1) >= 0.1 * len(steps))

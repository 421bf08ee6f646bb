"""Changing the frame rate, with new frames made from both sides along the motion."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import resize
from pkf_torch.video.files.info import ROUNDING, Frame, VideoInfo
from pkf_torch.video.pipeline import Pairs
from pkf_torch.video.retimer import frames_between

# A frame that lasts more periods than this is held on purpose, and changes into the next only in its last period.
HELD = Fraction(9, 2)

Pair = tuple[Frame, Tensor]


class Clock(NamedTuple):
    """Tells a frame's time on the timeline, in seconds. Its times count from `origin`."""

    info: VideoInfo
    origin: Fraction = Fraction(0)

    def start_of(self, frame: Frame) -> Fraction:
        return self.origin + frame.pts * self.info.time_base

    def end_of(self, frame: Frame) -> Fraction:
        return self.origin + (frame.pts + frame.duration) * self.info.time_base

    def ticks(self, seconds: Fraction) -> int:
        return round((seconds - self.origin) / self.info.time_base)


def retimed(pairs: Pairs, source: Clock, output: Clock, realism: float) -> Pairs:
    """A frame for each tick of the `output` clock. One that falls on a source frame is that frame, as it is."""
    captions = b""
    for pair, following in _with_the_next(pairs):
        start = source.start_of(pair[0])
        end = source.end_of(pair[0]) if following is None else source.start_of(following[0])
        moves_from = start if (end - start) * source.info.rate < HELD else end - 1 / source.info.rate
        captions += pair[0].captions
        ticks = range(_first_tick(output, start), _first_tick(output, end))
        moved = [output.origin + tick * output.info.time_base - moves_from for tick in ticks]
        times = [float(each / (end - moves_from)) if following and each > ROUNDING else 0 for each in moved]
        for tick, (frame, picture) in zip(ticks, _pairs_between(pair, following or pair, times, realism), strict=True):
            yield frame._replace(pts=tick, duration=1, captions=captions), picture
            captions = b""


def _pairs_between(before: Pair, after: Pair, times: list[float], realism: float) -> Pairs:
    ends = (_with_alpha(*before), _with_alpha(*after))
    for time, made in zip(times, frames_between(*ends, times, realism), strict=True):
        frame, picture = before if time <= 0.5 else after
        if not any(made is end for end in ends):
            invented = before[0].invented or after[0].invented
            frame = frame.without_origin()._replace(invented=invented, interpolated=True)
            picture, alpha = made[: len(picture)], made[len(picture) :]
            if len(alpha):
                alpha = resize(alpha[None], frame.picture.shape[1:])[0].to(frame.picture)
                frame = frame._replace(picture=torch.cat([frame.picture[:3], alpha]))
        yield frame, picture


def _with_alpha(frame: Frame, picture: Tensor) -> Tensor:
    if len(frame.picture) < 4:
        return picture
    return torch.cat([picture, resize(frame.picture[None, 3:], picture.shape[1:])[0].to(picture)])


def _with_the_next(pairs: Pairs) -> Iterator[tuple[Pair, Pair | None]]:
    for pair, following in itertools.pairwise(itertools.chain(pairs, [None])):
        assert pair is not None
        yield pair, following


def _first_tick(clock: Clock, seconds: Fraction) -> int:
    return max(math.ceil((seconds - clock.origin - ROUNDING) / clock.info.time_base), 0)

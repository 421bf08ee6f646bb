"""Changing the frame rate, with new frames made from both sides along the motion."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.between import between, ends_of
from pkf_torch.ops.imaging import resize
from pkf_torch.video.files.info import ROUNDING, Frame, VideoInfo
from pkf_torch.video.pipeline import Pairs

# A frame that lasts more periods than this is held on purpose, and changes into the next only in its last period.
_HELD = Fraction(9, 2)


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
    """A frame for each tick of the `output` clock. One that falls on a source frame is that frame, as it is.

    The pictures may have more axes in front.
    """
    captions = b""
    for (frame, picture), following in _with_the_next(pairs):
        start = source.start_of(frame)
        end = source.end_of(frame) if following is None else source.start_of(following[0])
        moves_from = start if (end - start) * source.info.rate < _HELD else end - 1 / source.info.rate
        captions += frame.captions
        ends = None
        for tick in range(_first_tick(output, start), _first_tick(output, end)):
            moved = output.origin + tick * output.info.time_base - moves_from
            made, shown = frame, picture
            if following is not None and moved > ROUNDING:
                time = float(moved / (end - moves_from))
                made, shown = (frame, picture) if time <= 0.5 else following
                ends = ends or ends_of(_with_alpha(frame, picture), _with_alpha(*following))
                if not ends.is_cut.any():
                    invented = frame.invented or following[0].invented
                    made = made.without_origin()._replace(invented=invented, interpolated=True)
                    moving = between(ends, time, realism).pixels.clamp(0, 1)
                    shown, alpha = (
                        moving[:, : picture.shape[-3]].reshape(picture.shape),
                        moving[:1, picture.shape[-3] :],
                    )
                    if alpha.numel():
                        alpha = resize(alpha, made.picture.shape[1:])[0].to(made.picture)
                        made = made._replace(picture=torch.cat([made.picture[:3], alpha]))
            yield made._replace(pts=tick, duration=1, captions=captions), shown
            captions = b""


def _with_alpha(frame: Frame, picture: Tensor) -> Tensor:
    """(batch, channels, height, width), with the frame's alpha last if it has one."""
    pictures = picture.reshape(-1, *picture.shape[-3:])
    if len(frame.picture) < 4:
        return pictures
    alpha = resize(frame.picture[None, 3:], pictures.shape[2:]).to(pictures)
    return torch.cat([pictures, alpha.expand(len(pictures), -1, -1, -1)], 1)


def _with_the_next(pairs: Pairs) -> Iterator[tuple[tuple[Frame, Tensor], tuple[Frame, Tensor] | None]]:
    for pair, following in itertools.pairwise(itertools.chain(pairs, [None])):
        assert pair is not None
        yield pair, following


def _first_tick(clock: Clock, seconds: Fraction) -> int:
    return max(math.ceil((seconds - clock.origin - ROUNDING) / clock.info.time_base), 0)

"""Undoing a blur and a reduction."""

import functools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pkf_torch.ops.imaging import from_opponent, per_item, to_opponent
from pkf_torch.ops.motion import reversed_motion
from pkf_torch.runtime.records import map_tensors
from pkf_torch.video.models.limiter import Limiter, noise_left_by
from pkf_torch.video.models.spectral.upscaler import LargeFrame, SmallFrame, Upscaler
from pkf_torch.video.stages.choosing import unless_repeated
from pkf_torch.video.stages.observing import deblurred
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead

# Frames further away than this add little detail, and each one ahead costs a step of the filter.
MOST_AHEAD = 6


class PreparedFrame(NamedTuple):
    picture: Picture
    frame: SmallFrame


class LargeEstimate(NamedTuple):
    """What a filter gives, and how many frames it has drawn on."""

    large: LargeFrame
    frames: Tensor


class EnlargingState(NamedTuple):
    forwards: LargeEstimate
    shown: Tensor


class Enlarge(LookAhead[PreparedFrame, EnlargingState]):
    """Sharpens by `blur` pixels and enlarges by `scale` all but what a scene's mean picture supplies.

    With a `lag` it is a two-filter smoother: a second filter runs backwards from the newest frame, and the upscaler
    fuses the two.
    """

    def __init__(
        self,
        upscaler: Upscaler,
        scale: int,
        blur: float = 0.0,
        tuning: Tuning | None = None,
        *,
        lag: int = 0,
        limiter: Limiter | None = None,
    ) -> None:
        super().__init__(tuning)
        self.upscaler = upscaler
        self.scale = scale
        self.blur = blur
        self.lag = lag
        self.limiter = limiter

    def describe(self) -> str:
        return f"enlarge by {self.scale} with {type(self.upscaler).__name__}, {self.lag} ahead"

    def enter(self, picture: Picture, newest: PreparedFrame | None) -> PreparedFrame:
        colours = to_opponent(picture.pixels)
        removed = (to_opponent(picture.source) - colours)[:, :1]
        if picture.view is not None:
            colours = colours - per_item(picture.view.match) * picture.view.degraded
        sharp = deblurred(colours, self.blur, picture, noise_left_by(self.limiter))
        frame = SmallFrame(sharp, removed, picture.motion)
        return PreparedFrame(picture, self.upscaler.prepare(frame, self.scale) if self.scale > 1 else frame)

    def settle(self, waiting: Sequence[PreparedFrame], past: EnlargingState | None) -> tuple[Picture, EnlargingState]:
        def advance() -> EnlargingState:
            backwards = deque(self.backwards(waiting), maxlen=1)[0] if self.lag else None
            return self.joined(waiting[0], past, backwards)

        picture = waiting[0].picture
        now = unless_repeated(picture, self.tuning, past, advance)
        colours = now.shown
        if picture.view is not None:
            colours = colours + per_item(picture.view.match) * picture.view.mean
        return picture._replace(pixels=from_opponent(colours), small=picture.pixels), now

    def _filter(self, entry: PreparedFrame, last: LargeEstimate | None, is_first: Tensor) -> LargeEstimate:
        """`is_first` marks the items that have no past."""
        frame = entry.frame._replace(is_first=is_first)
        frames = frame.estimate.new_ones(len(frame.estimate))
        if last is not None:
            frames = frames + last.frames.clamp_max(MOST_AHEAD) * ~is_first
        if self.scale == 1:
            return LargeEstimate(LargeFrame(frame.estimate, None), frames)
        return LargeEstimate(self._enlarged(entry, frame, None if last is None else last.large.state), frames)

    def _enlarged(self, entry: PreparedFrame, frame: SmallFrame, state: Any) -> LargeFrame:
        return self.upscaler(frame, state, scale=self.scale)

    def backwards(self, waiting: Sequence[PreparedFrame]) -> Iterator[LargeEstimate]:
        """From the newest entry to the oldest. It works upside down, where it errs in other places."""
        enlarged = self._filter(_turned(waiting[-1], None), None, waiting[-1].picture.begins_shot)
        yield enlarged
        for entry, later in zip(waiting[-2::-1], waiting[:0:-1], strict=True):
            motion = None if later.frame.motion is None else reversed_motion(later.frame.motion)
            step = functools.partial(self._filter, _turned(entry, motion), enlarged, later.picture.begins_shot)
            enlarged = unless_repeated(later.picture, self.tuning, enlarged, step)
            yield enlarged

    def joined(
        self, entry: PreparedFrame, past: EnlargingState | None, backwards: LargeEstimate | None
    ) -> EnlargingState:
        """A step of the forward filter, fused with what the backward one made of this entry."""
        forwards = self._filter(entry, None if past is None else past.forwards, entry.picture.begins_shot)
        if backwards is None:
            return EnlargingState(forwards, forwards.large.colours)
        share = backwards.frames / (backwards.frames + forwards.frames)
        upright = map_tensors(lambda part: part.flip(2, 3), backwards.large)
        return EnlargingState(forwards, self.upscaler.fuse(entry.frame, forwards.large, upright, share, self.scale))


def _turned(entry: PreparedFrame, motion: Tensor | None) -> PreparedFrame:
    """Upside down, and with another motion."""
    frame = entry.frame._replace(motion=None if motion is None else -motion)
    return entry._replace(frame=map_tensors(lambda part: part.flip(2, 3), frame))

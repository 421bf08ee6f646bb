"""Undoing a blur and a reduction."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.estimators.wiener import deconvolve
from pkf_torch.ops.imaging import from_opponent, gaussian_kernel, per_item, to_opponent
from pkf_torch.ops.motion import reversed_motion
from pkf_torch.runtime.records import map_tensors
from pkf_torch.video.networks.profile import noise_level
from pkf_torch.video.networks.upscaler import SmallFrame, Upscaler
from pkf_torch.video.stages.choosing import choose, unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead

# For deblurring: the share of the noise that filtering leaves, the error of even a clean frame, and the usual step
# from one pixel to the next.
_NOISE_LEFT = 0.35
_LEAST_ERROR = 0.7 / 255
_GRADIENT = 0.05
# Frames further away than this add little detail, and each one ahead costs a step of the filter.
MOST_AHEAD = 6


class Entry(NamedTuple):
    picture: Picture
    frame: SmallFrame
    realism: Tensor | float


class Enlarged(NamedTuple):
    """A large picture in opponent colours, the filter's state, and how many frames it has drawn on."""

    colours: Tensor
    state: Any
    frames: Tensor


class Past(NamedTuple):
    forwards: Enlarged
    shown: Tensor


class Enlarge(LookAhead[Entry, Past]):
    """Sharpens by `blur` pixels and enlarges by `scale` all but what a scene's mean picture supplies.

    With a `lag` it is a two-filter smoother: a second filter runs backwards from the newest frame, and the result is
    the mean of the two, weighted by how many frames each has drawn on.
    """

    def __init__(
        self, upscaler: Upscaler, scale: int, blur: float = 0.0, tuning: Tuning | None = None, *, lag: int = 0
    ) -> None:
        super().__init__(tuning)
        self.upscaler = upscaler
        self.scale = scale
        self.blur = blur
        self.lag = lag

    def describe(self) -> str:
        return f"enlarge by {self.scale} with {type(self.upscaler).__name__}, {self.lag} ahead"

    def enter(self, picture: Picture, newest: Entry | None) -> Entry:
        colours = to_opponent(picture.pixels if picture.offset is None else picture.pixels - picture.offset)
        offset = None if picture.offset is None else to_opponent(picture.offset)
        removed = (to_opponent(picture.source) - colours)[:, :1]
        view = picture.view
        realism: Tensor | float = self.tuning.realism
        if view is not None:
            colours = colours - per_item(view.match) * view.degraded
            realism = realism * (1 - per_item(view.match))
        offset = None if offset is None else self._sharpened(offset, picture)
        frame = SmallFrame(self._sharpened(colours, picture), offset, removed, picture.motion)
        return Entry(picture, self.upscaler.prepare(frame, self.scale) if self.scale > 1 else frame, realism)

    def settle(self, waiting: Sequence[Entry], past: Past | None) -> tuple[Picture, Past]:
        picture = waiting[0].picture

        def advance() -> Past:
            forwards = self._filter(waiting[0], None if past is None else past.forwards, picture.restart)
            if not self.lag:
                return Past(forwards, forwards.colours)
            backwards = self._backwards(waiting)
            share = per_item(backwards.frames / (backwards.frames + forwards.frames))
            return Past(forwards, torch.lerp(forwards.colours, backwards.colours.flip(2, 3), share))

        now = unless_repeated(picture, self.tuning, past, advance)
        colours = now.shown
        if picture.view is not None:
            colours = colours + per_item(picture.view.match) * picture.view.mean
        return picture._replace(pixels=from_opponent(colours)).with_offset(None), now

    def _sharpened(self, colours: Tensor, picture: Picture) -> Tensor:
        if not self.blur:
            return colours
        level = 0 if picture.denoising is None else per_item(noise_level(picture.denoising.profile))
        residue = _LEAST_ERROR + _NOISE_LEFT * level
        return deconvolve(colours, gaussian_kernel(self.blur, colours), sigma=residue, gradient_var=_GRADIENT**2)

    def _filter(self, entry: Entry, last: Enlarged | None, restart: Tensor | None) -> Enlarged:
        """`restart` marks the items that have no past."""
        if last is not None and restart is not None:
            return choose(restart, self._filter(entry, None, None), self._filter(entry, last, None))
        frame = entry.frame
        frames = frame.estimate.new_ones(len(frame.estimate)) if last is None else last.frames.clamp_max(MOST_AHEAD) + 1
        if self.scale == 1:
            return Enlarged(frame.estimate if frame.offset is None else frame.estimate + frame.offset, None, frames)
        state = None if last is None else last.state
        colours, state = self.upscaler(frame, state, scale=self.scale, realism=entry.realism)
        return Enlarged(colours, state, frames)

    def _backwards(self, waiting: Sequence[Entry]) -> Enlarged:
        """It works upside down, where it errs in other places."""
        enlarged = self._filter(_turned(waiting[-1], None), None, None)
        for entry, later in zip(waiting[-2::-1], waiting[:0:-1], strict=True):
            motion = None if later.frame.motion is None else reversed_motion(later.frame.motion)
            step = functools.partial(self._filter, _turned(entry, motion), enlarged, later.picture.restart)
            enlarged = unless_repeated(later.picture, self.tuning, enlarged, step)
        return enlarged


def _turned(entry: Entry, motion: Tensor | None) -> Entry:
    """Upside down, and with another motion."""
    frame = entry.frame._replace(motion=None if motion is None else -motion)
    return entry._replace(frame=map_tensors(lambda part: part.flip(2, 3), frame))

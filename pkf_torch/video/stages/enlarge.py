"""Undoing a blur and a reduction."""

import functools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from pkf_torch.estimators.wiener import deconvolve
from pkf_torch.ops.imaging import from_opponent, gaussian_kernel, per_item, to_opponent
from pkf_torch.ops.motion import reversed_motion
from pkf_torch.runtime.records import map_tensors
from pkf_torch.video.networks.profile import noise_level
from pkf_torch.video.networks.upscaler import LargeFrame, SmallFrame, Upscaler
from pkf_torch.video.stages.choosing import unless_repeated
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
    """What a filter gives, and how many frames it has drawn on."""

    large: LargeFrame
    frames: Tensor


class Past(NamedTuple):
    forwards: Enlarged
    shown: Tensor


class Enlarge(LookAhead[Entry, Past]):
    """Sharpens by `blur` pixels and enlarges by `scale` all but what a scene's mean picture supplies.

    With a `lag` it is a two-filter smoother: a second filter runs backwards from the newest frame, and the upscaler
    fuses the two.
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
        def advance() -> Past:
            backwards = deque(self.backwards(waiting), maxlen=1)[0] if self.lag else None
            return self.joined(waiting[0], past, backwards)

        picture = waiting[0].picture
        now = unless_repeated(picture, self.tuning, past, advance)
        colours = now.shown
        if picture.view is not None:
            colours = colours + per_item(picture.view.match) * picture.view.mean
        return picture._replace(pixels=from_opponent(colours), small=picture.pixels).with_offset(None), now

    def _sharpened(self, colours: Tensor, picture: Picture) -> Tensor:
        if not self.blur:
            return colours
        level = 0 if picture.denoising is None else per_item(noise_level(picture.denoising.profile))
        residue = _LEAST_ERROR + _NOISE_LEFT * level
        return deconvolve(colours, gaussian_kernel(self.blur, colours), sigma=residue, gradient_var=_GRADIENT**2)

    def _filter(self, entry: Entry, last: Enlarged | None, is_first: Tensor) -> Enlarged:
        """`is_first` marks the items that have no past."""
        frame = entry.frame._replace(is_first=is_first)
        frames = frame.estimate.new_ones(len(frame.estimate))
        if last is not None:
            frames = frames + last.frames.clamp_max(MOST_AHEAD) * ~is_first
        if self.scale == 1:
            colours = frame.estimate if frame.offset is None else frame.estimate + frame.offset
            return Enlarged(LargeFrame(colours, None), frames)
        state = None if last is None else last.large.state
        return Enlarged(self.upscaler(frame, state, scale=self.scale, realism=entry.realism), frames)

    def backwards(self, waiting: Sequence[Entry]) -> Iterator[Enlarged]:
        """From the newest entry to the oldest. It works upside down, where it errs in other places."""
        enlarged = self._filter(_turned(waiting[-1], None), None, waiting[-1].picture.begins_shot)
        yield enlarged
        for entry, later in zip(waiting[-2::-1], waiting[:0:-1], strict=True):
            motion = None if later.frame.motion is None else reversed_motion(later.frame.motion)
            step = functools.partial(self._filter, _turned(entry, motion), enlarged, later.picture.begins_shot)
            enlarged = unless_repeated(later.picture, self.tuning, enlarged, step)
            yield enlarged

    def joined(self, entry: Entry, past: Past | None, backwards: Enlarged | None) -> Past:
        """A step of the forward filter, fused with what the backward one made of this entry."""
        forwards = self._filter(entry, None if past is None else past.forwards, entry.picture.begins_shot)
        if backwards is None:
            return Past(forwards, forwards.large.colours)
        share = backwards.frames / (backwards.frames + forwards.frames)
        upright = map_tensors(lambda part: part.flip(2, 3), backwards.large)
        return Past(forwards, self.upscaler.fuse(entry.frame, forwards.large, upright, share, self.scale))


def _turned(entry: Entry, motion: Tensor | None) -> Entry:
    """Upside down, and with another motion."""
    frame = entry.frame._replace(motion=None if motion is None else -motion)
    return entry._replace(frame=map_tensors(lambda part: part.flip(2, 3), frame))

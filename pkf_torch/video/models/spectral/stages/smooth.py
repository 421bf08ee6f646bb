"""Fixed-lag smoothing: each frame gains from those that follow it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import from_opponent, pad_to_multiple, per_item, to_opponent
from pkf_torch.ops.motion import warp
from pkf_torch.video.models.spectral.profile import FLOOR, luma_variance
from pkf_torch.video.models.spectral.smoother import Link, Smoother
from pkf_torch.video.models.spectral.stages.denoise import Denoise
from pkf_torch.video.stages.choosing import choose
from pkf_torch.video.stages.picture import Analysis, Picture, SideInputs
from pkf_torch.video.stages.stage import Stage


class FilteredFrame(NamedTuple):
    """A picture, and its link to the next once that has come. The tensors between are in opponent colours."""

    picture: Picture
    observation: Tensor
    estimate: Tensor
    predicted: Tensor  # from the frame before, or the estimate if there is none
    variance: Tensor  # (batch,): of all the damage in the luma
    link: Link | None = None


class RefinerInputs(NamedTuple):
    """A smoothed frame, and the other arguments of the smoother's refiner."""

    estimate: Tensor
    observation: Tensor
    views: list[Tensor]
    level: Tensor


class SmoothingWindow(NamedTuple):
    waiting: tuple[FilteredFrame, ...]
    summary: Tensor | None
    age: Tensor  # of the newest, (batch,)


class Smooth(Stage[SmoothingWindow]):
    """Holds `lag` frames back, and corrects the oldest by a pass backwards through them.

    `denoise` is the filter that came before it, which it also runs backwards.
    """

    def __init__(self, smoother: Smoother, denoise: Denoise, lag: int) -> None:
        super().__init__(denoise.tuning)
        self.smoother = smoother
        self.denoise = denoise
        self.lag = lag

    def describe(self) -> str:
        return f"look {self.lag} ahead"

    def advance(self, picture: Picture, memory: SmoothingWindow | None) -> tuple[Picture | None, SmoothingWindow]:
        queue = self.joined(picture, memory)
        if len(queue.waiting) <= self.lag:
            return None, queue
        oldest = self._corrected(queue.waiting, self.smoothed(queue.waiting), 0)
        return oldest, queue._replace(waiting=queue.waiting[1:])

    def finish(self, memory: SmoothingWindow | None) -> Iterator[Picture]:
        if memory is not None:
            smoothed = self.smoothed(memory.waiting)
            yield from (self._corrected(memory.waiting, smoothed, index) for index in range(len(smoothed)))

    def joined(self, picture: Picture, memory: SmoothingWindow | None) -> SmoothingWindow:
        """The queue with this picture at its end."""
        parts = (picture.source, self._estimate(picture))
        observation, estimate = (to_opponent(pad_to_multiple(part, self.smoother.alignment)) for part in parts)
        newest = FilteredFrame(picture, observation, estimate, estimate, self._variance(picture))
        if memory is None:
            return SmoothingWindow(
                (newest,), None, torch.zeros(len(observation), dtype=torch.long, device=observation.device)
            )
        *older, last = memory.waiting
        removed = (last.observation - last.estimate)[:, :1]
        link, summary = self.smoother.link(last.estimate, estimate, removed, last.variance, memory.age, memory.summary)
        predicted = link.predicted
        age = memory.age + 1
        if picture.restart is not None:
            going_on = ~picture.restart[:, None, None]
            link = link._replace(luma_gain=link.luma_gain * going_on, chroma_gain=link.chroma_gain * going_on)
            predicted = choose(picture.restart, estimate, predicted)
            summary = summary * going_on
            age = age * ~picture.restart
        return SmoothingWindow((*older, last._replace(link=link), newest._replace(predicted=predicted)), summary, age)

    def _estimate(self, picture: Picture) -> Tensor:
        return picture.pixels

    def _variance(self, picture: Picture) -> Tensor:
        if picture.latent is None:
            return picture.pixels.new_full((len(picture.pixels),), FLOOR)
        return luma_variance(picture.latent.profile) * self.tuning.damage_factors[0] ** 2

    def smoothed(self, waiting: Sequence[FilteredFrame]) -> list[Tensor]:
        smoothed = [waiting[-1].estimate]
        for frame in waiting[-2::-1]:
            assert frame.link is not None
            smoothed.append(self.smoother.step_back(frame.estimate, smoothed[-1], frame.link))
        return smoothed[::-1]

    def draft(self, waiting: Sequence[FilteredFrame], smoothed: Sequence[Tensor], index: int) -> RefinerInputs:
        """A frame that has no next one is shown its own estimate in place of what that one would give."""
        frame = waiting[index]
        later = (frame.estimate, frame.estimate)
        if frame.link is not None:
            following = waiting[index + 1]
            found = (warp(smoothed[index + 1], frame.link.motion), self._backwards(following, frame, frame.link.motion))
            later = found if following.picture.restart is None else choose(following.picture.restart, later, found)
        views = [frame.estimate, frame.predicted, *later]
        return RefinerInputs(smoothed[index], frame.observation, views, per_item(frame.variance.sqrt()))

    def _backwards(self, later: FilteredFrame, earlier: FilteredFrame, motion: Tensor) -> Tensor:
        """The estimate of a filter that meets these frames in turn. Upside down, it errs in other places."""
        analysis = Analysis(-motion.flip(2, 3), later.picture.analysis.is_repeat)
        memory = None
        for frame in (later, earlier):
            pixels = from_opponent(frame.observation).flip(2, 3)
            turned = Picture(pixels, given=SideInputs(frame.picture.given.grey), analysis=analysis)
            picture, memory = self.denoise.advance(turned, memory)
        return to_opponent(picture.pixels.flip(2, 3))

    def _corrected(self, waiting: Sequence[FilteredFrame], smoothed: Sequence[Tensor], index: int) -> Picture:
        refiner = self.smoother.refiner
        result = smoothed[index] if refiner is None else refiner(*self.draft(waiting, smoothed, index))
        picture = waiting[index].picture
        height, width = picture.pixels.shape[2:]
        change = from_opponent(result - waiting[index].estimate)[..., :height, :width]
        return picture._replace(pixels=(picture.pixels + change).clamp(0, 1))

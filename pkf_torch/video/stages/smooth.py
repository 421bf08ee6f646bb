"""Fixed-lag smoothing: each frame gains from those that follow it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.video.networks.blind.smoother import Link, Smoother
from pkf_torch.video.networks.format1.noise import FLOOR
from pkf_torch.video.ops.imaging import from_opponent, pad_to_multiple, per_item, to_opponent
from pkf_torch.video.ops.motion import warp
from pkf_torch.video.stages.choosing import choose
from pkf_torch.video.stages.stage import Picture, Stage, Tuning


class Waiting(NamedTuple):
    """A picture, and its link to the next once that has come. The tensors between are in opponent colours."""

    picture: Picture
    seen: Tensor
    estimate: Tensor
    predicted: Tensor  # from the frame before, or the estimate if there is none
    link: Link | None = None

    @property
    def variance(self) -> Tensor:
        known = self.picture.damage_var
        return self.seen.new_full((len(self.seen),), FLOOR) if known is None else known


class Draft(NamedTuple):
    """A smoothed frame, and the other arguments of the smoother's refiner."""

    estimate: Tensor
    seen: Tensor
    views: list[Tensor]
    level: Tensor


class Queue(NamedTuple):
    waiting: tuple[Waiting, ...]
    summary: Tensor | None
    age: Tensor  # of the newest, (batch,)


class Smooth(Stage[Queue]):
    """Holds `lag` frames back, and corrects the oldest by a pass backwards through them."""

    def __init__(self, smoother: Smoother, lag: int, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.smoother = smoother
        self.lag = lag

    def describe(self) -> str:
        return f"look {self.lag} ahead"

    def advance(self, picture: Picture, memory: Queue | None) -> tuple[Picture | None, Queue]:
        queue = self.joined(picture, memory)
        if len(queue.waiting) <= self.lag:
            return None, queue
        oldest = self._corrected(queue.waiting[0], next(self.drafts(queue.waiting)))
        return oldest, queue._replace(waiting=queue.waiting[1:])

    def finish(self, memory: Queue | None) -> Iterator[Picture]:
        if memory is not None:
            yield from map(self._corrected, memory.waiting, self.drafts(memory.waiting))

    def joined(self, picture: Picture, memory: Queue | None) -> Queue:
        """The queue with this picture at its end."""
        seen, estimate = (
            to_opponent(pad_to_multiple(picture.pixels if part is None else part, self.smoother.alignment))
            for part in (picture.source, picture.plain)
        )
        newest = Waiting(picture._replace(plain=None), seen, estimate, estimate)
        if memory is None:
            return Queue((newest,), None, torch.zeros(len(seen), dtype=torch.long, device=seen.device))
        *older, last = memory.waiting
        removed = (last.seen - last.estimate)[:, :1]
        link, summary = self.smoother.link(last.estimate, estimate, removed, last.variance, memory.age, memory.summary)
        predicted = link.predicted
        age = memory.age + 1
        if picture.restart is not None:
            going_on = ~picture.restart[:, None, None]
            link = link._replace(luma_gain=link.luma_gain * going_on, chroma_gain=link.chroma_gain * going_on)
            predicted = choose(picture.restart, estimate, predicted)
            summary = summary * going_on
            age = age * ~picture.restart
        return Queue((*older, last._replace(link=link), newest._replace(predicted=predicted)), summary, age)

    def smoothed(self, waiting: Sequence[Waiting]) -> list[Tensor]:
        smoothed = [waiting[-1].estimate]
        for frame in waiting[-2::-1]:
            assert frame.link is not None
            smoothed.append(self.smoother.step_back(frame.estimate, smoothed[-1], frame.link))
        return smoothed[::-1]

    def drafts(self, waiting: Sequence[Waiting]) -> Iterator[Draft]:
        """Oldest first. A frame that has no next one is shown its own estimate in that one's place."""
        smoothed = self.smoothed(waiting)
        for index, frame in enumerate(waiting):
            later = [frame.estimate, frame.estimate]
            if frame.link is not None and self.smoother.refiner is not None:
                following = waiting[index + 1]
                moved = warp(torch.cat([smoothed[index + 1], following.seen], 1), frame.link.motion)
                restart = following.picture.restart
                later = list((moved if restart is None else choose(restart, torch.cat(later, 1), moved)).chunk(2, 1))
            views = [frame.estimate, frame.predicted, *later]
            yield Draft(smoothed[index], frame.seen, views, per_item(frame.variance.sqrt()))

    def _corrected(self, frame: Waiting, draft: Draft) -> Picture:
        refiner = self.smoother.refiner
        smoothed = draft.estimate if refiner is None else refiner(*draft)
        pixels = frame.picture.pixels
        change = from_opponent(smoothed - frame.estimate)[..., : pixels.shape[2], : pixels.shape[3]]
        return frame.picture._replace(pixels=(pixels + change).clamp(0, 1))

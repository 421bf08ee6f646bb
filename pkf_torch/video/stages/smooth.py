"""Fixed-lag smoothing: each frame gains from those that follow it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.video.networks.blind.smoother import Link, Smoother
from pkf_torch.video.networks.format1.noise import FLOOR
from pkf_torch.video.ops.imaging import GREY, from_opponent, pad_to_multiple, to_opponent
from pkf_torch.video.stages.stage import Picture, Stage, Tuning


class Waiting(NamedTuple):
    """A picture, its Kalman estimate in opponent colours, and its link to the next once that has come."""

    picture: Picture
    estimate: Tensor
    link: Link | None = None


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
        plain = picture.pixels if picture.plain is None else picture.plain
        newest = Waiting(picture._replace(plain=None), to_opponent(pad_to_multiple(plain, self.smoother.alignment)))
        if memory is None:
            return None, Queue((newest,), None, torch.zeros(len(plain), dtype=torch.long, device=plain.device))
        *older, last = memory.waiting
        link, summary = self._link(last, newest, memory)
        age = memory.age + 1
        if picture.restart is not None:
            going_on = ~picture.restart[:, None, None]
            link = link._replace(luma_gain=link.luma_gain * going_on, chroma_gain=link.chroma_gain * going_on)
            summary = summary * going_on
            age = age * ~picture.restart
        waiting = (*older, last._replace(link=link), newest)
        if len(waiting) <= self.lag:
            return None, Queue(waiting, summary, age)
        return _corrected(waiting[0], self._pass_back(waiting)[0]), Queue(waiting[1:], summary, age)

    def finish(self, memory: Queue | None) -> Iterator[Picture]:
        if memory is not None:
            yield from map(_corrected, memory.waiting, self._pass_back(memory.waiting))

    def _link(self, earlier: Waiting, later: Waiting, memory: Queue) -> tuple[Link, Tensor]:
        picture = earlier.picture
        source = picture.pixels if picture.source is None else picture.source
        removed = pad_to_multiple(source.sum(1, keepdim=True) * GREY, self.smoother.alignment) - earlier.estimate[:, :1]
        variance = source.new_full((len(source),), FLOOR) if picture.damage_var is None else picture.damage_var
        return self.smoother.link(earlier.estimate, later.estimate, removed, variance, memory.age, memory.summary)

    def _pass_back(self, waiting: tuple[Waiting, ...]) -> list[Tensor]:
        smoothed = [waiting[-1].estimate]
        for _, estimate, link in waiting[-2::-1]:
            assert link is not None
            smoothed.append(self.smoother.step_back(estimate, smoothed[-1], link))
        return smoothed[::-1]


def _corrected(waiting: Waiting, smoothed: Tensor) -> Picture:
    pixels = waiting.picture.pixels
    change = from_opponent(smoothed - waiting.estimate)[..., : pixels.shape[2], : pixels.shape[3]]
    return waiting.picture._replace(pixels=(pixels + change).clamp(0, 1))

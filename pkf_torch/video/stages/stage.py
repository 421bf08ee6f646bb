"""A stage does one job, a frame at a time. A chain of stages is a stage too."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from pkf_torch.video.stages.picture import Findings, Picture
from pkf_torch.video.stages.stream import VideoFilter
from pkf_torch.video.stages.tuning import Tuning

Memory = TypeVar("Memory")


class Stage(VideoFilter, Generic[Memory]):
    """One job, done a frame at a time. A subclass defines `advance`, and `finish` too if it has a `lag`."""

    # How many frames late its output is, and how many times as large.
    lag = 0
    scale = 1
    draws_noise = False
    # Whether it works on RGB in [0, 1], or on any channels.
    takes_colours = True
    # Whether NaN is marked as absent even where no value may be read on the host.
    expects_gaps = False
    # Whether a graph of its operators is sure to do what it does. A user's own code may keep anything in Python.
    is_repeatable = True
    # Whether its memory is the count that `Chain.tally` gives.
    keeps_tally = False

    def __init__(self, tuning: Tuning | None = None) -> None:
        super().__init__()
        self.tuning = tuning or Tuning()

    def advance(self, picture: Picture, memory: Memory | None) -> tuple[Picture | None, Memory | None]:
        """The next finished picture, or None for the first `lag`, and what to remember. Memory starts as None."""
        raise NotImplementedError

    def finish(self, memory: Memory | None) -> Iterator[Picture]:
        """The pictures that it still holds, in order."""
        yield from ()

    def findings(self, memory: Any) -> Findings | None:
        """The damage in the newest picture, if this stage looks for it and has seen one."""
        return None

    def describe(self) -> str:
        """Stages that give the same words can share a state."""
        return type(self).__name__.lower()

    def _default_tensor(self) -> Tensor:
        return next(self.buffers(), next(self.parameters(), torch.empty(0)))

    def _stage(self) -> "Stage[Any]":
        return self


class Chain(Stage[tuple[Any, ...]]):
    """Stages in turn."""

    def __init__(self, stages: Sequence[Stage[Any]], tuning: Tuning) -> None:
        super().__init__(tuning)
        self.stages: Any = nn.ModuleList(stages)
        self.lag = sum(stage.lag for stage in stages)
        self.scale = torch.Size(stage.scale for stage in stages).numel()
        self.draws_noise = any(stage.draws_noise for stage in stages)
        self.takes_colours = any(stage.takes_colours for stage in stages)
        self.expects_gaps = any(stage.expects_gaps for stage in stages)
        self.is_repeatable = all(stage.is_repeatable for stage in stages)
        self._words = ", ".join(stage.describe() for stage in stages)

    def advance(self, picture: Picture, memory: tuple[Any, ...] | None) -> tuple[Picture | None, tuple[Any, ...]]:
        memories = list(memory or [None] * len(self.stages))
        return self._pass_on(picture, memories, 0), tuple(memories)

    def finish(self, memory: tuple[Any, ...] | None) -> Iterator[Picture]:
        return self._drain(list(memory or ()))

    def tally(self, memory: tuple[Any, ...]) -> Tensor | None:
        """What was counted, in the pictures that still wait too. Only the stages up to the count are run on those."""
        for index, stage in enumerate(self.stages):
            if stage.keeps_tally:
                memories = list(memory[: index + 1])
                deque(self._drain(memories), maxlen=0)
                return memories[index]
        return None

    def _drain(self, memories: list[Any]) -> Iterator[Picture]:
        for index in range(len(memories)):
            for held in self.stages[index].finish(memories[index]):
                done = self._pass_on(held, memories, index + 1)
                if done is not None:
                    yield done

    def findings(self, memory: tuple[Any, ...] | None) -> Findings | None:
        found = (stage.findings(part) for stage, part in zip(self.stages, memory or (), strict=False))
        return next(filter(None, found), None)

    def describe(self) -> str:
        return self._words

    def _pass_on(self, picture: Picture | None, memories: list[Any], first: int) -> Picture | None:
        for index in range(first, len(memories)):
            if picture is not None:
                picture, memories[index] = self.stages[index].advance(picture, memories[index])
        return picture

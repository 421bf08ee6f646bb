"""A stretch of planned gains."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from pkf_torch.statespace.schedule import Matrices, at, length, window

Value = TypeVar("Value")


class Plan:
    """The float64 gains from step `start` to `stop`, or for ever if `stop` is None.

    `parts` is the model that they were planned for, from step 0, and `limit` is the most steps a stream may take.
    A plan never changes: a stream that runs past its end, or meets a gap that it did not foresee, gets a new one.
    """

    def __init__(self, parts: Matrices, limit: int | None, gains: Matrices, start: int, stop: int | None) -> None:
        self.parts, self.limit, self.start, self.stop = parts, limit, start, stop
        self.gains = gains
        # Where a schedule turns constant. Running up to each in turn lets a constant be applied as one matrix.
        self.turns = sorted({start + length(schedule) - 1 for schedule in gains.values()})
        self.batch_shape = torch.broadcast_shapes(*{schedule.shape[:-3] for schedule in gains.values()})
        flags = gains.get("noisy")
        known = flags is not None and flags.device.type != "meta"
        self._noisy = flags.movedim(-3, 0).flatten(1).any(1).tolist() if flags is not None and known else [True]
        self._memo: dict[Hashable, Any] = {}

    def covers(self, step: int) -> bool:
        return self.stop is None or step < self.stop

    def noisy(self, start: int, stop: int) -> list[bool]:
        """Whether each of these steps uses fresh noise."""
        return [self._noisy[min(step - self.start, len(self._noisy) - 1)] for step in range(start, stop)]

    def before(self, name: str, step: int) -> Tensor:
        """A carried matrix as it stood before `step`, which is later than the plan's start."""
        return at(self.gains[name], step - 1 - self.start)

    def span(self, start: int, stop: int, names: tuple[str, ...] | None = None, like: Tensor | None = None) -> Matrices:
        """The schedules of steps `start` to `stop`: all, or those in `names` with the dtype and device of `like`."""
        first, last = start - self.start, stop - self.start
        if names is None or like is None:
            return {name: window(schedule, first, last) for name, schedule in self.gains.items()}
        names = tuple(name for name in names if name in self.gains)
        if torch.compiler.is_compiling():
            return {name: window(self.gains[name], first, last).to(like) for name in names}
        cast = self.remember(
            (names, like.dtype, like.device), lambda: {name: self.gains[name].to(like) for name in names}
        )
        return {name: window(schedule, first, last) for name, schedule in cast.items()}

    def remember(self, key: Hashable, make: Callable[[], Value]) -> Value:
        # What is made without a graph, or for inference, would cut or break a later backward pass.
        key = key, torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

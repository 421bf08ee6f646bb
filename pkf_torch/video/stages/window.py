"""Stages that settle each picture once they have seen those after it."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage

Entry = TypeVar("Entry")
Past = TypeVar("Past")


class Window(NamedTuple):
    waiting: tuple[Any, ...]
    past: Any


class LookAhead(Stage[Window], Generic[Entry, Past]):
    """Holds `lag` pictures back. A subclass says what to keep of each as it comes, and how to settle the oldest."""

    def enter(self, picture: Picture, newest: Entry | None) -> Entry:
        """`newest` is the entry before this one, if that still waits."""
        raise NotImplementedError

    def settle(self, waiting: Sequence[Entry], past: Past | None) -> tuple[Picture, Past]:
        """The finished picture of `waiting[0]`, and what to remember. Fewer than `lag` follow it at a stream's end."""
        raise NotImplementedError

    def advance(self, picture: Picture, memory: Window | None) -> tuple[Picture | None, Window]:
        waiting, past = memory or ((), None)
        waiting = (*waiting, self.enter(picture, waiting[-1] if waiting else None))
        if len(waiting) <= self.lag:
            return None, Window(waiting, past)
        done, past = self.settle(waiting, past)
        return done, Window(waiting[1:], past)

    def finish(self, memory: Window | None) -> Iterator[Picture]:
        waiting, past = memory or ((), None)
        for index in range(len(waiting)):
            done, past = self.settle(waiting[index:], past)
            yield done

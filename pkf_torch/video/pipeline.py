"""The one frame loop: from a source, through filters, to a sink."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.files.info import Frame
from pkf_torch.video.overlap import Overlap, overlapped
from pkf_torch.video.stages.stream import StreamState

# Takes a frame of the source, and what the filters made of it.
Sink = Callable[[Frame, Tensor], None]


Pairs = Iterator[tuple[Frame, Tensor]]
# Works on the stream itself, where frames are to be added or retimed.
Reframe = Callable[[Pairs], Pairs]
# Deinterlacing looks this many frames ahead, and no other looks further.
_REFRAME_DELAY = 2


class Timing(NamedTuple):
    frames: int
    seconds: float


def colours(frame: Frame) -> Tensor:
    return frame.picture[:3]


@dataclass
class Pipeline:
    """`feed` gives the first filter's input for a frame. `watch` is shown each frame, and a filter's state after it.

    The sink gets every frame with its own output, in order, whatever the filters' delays.
    """

    filters: Sequence[Filter[Any] | Reframe] = ()
    feed: Callable[[Frame], Tensor] = colours
    watch: Callable[[Frame, Filter[Any], Any], None] = lambda frame, filter, state: None
    device: torch.device | None = None
    seed: int = 0
    overlap: Overlap | None = None

    @property
    def delay(self) -> int:
        """How many later frames an output may depend on."""
        return sum(filter.delay if isinstance(filter, Filter) else _REFRAME_DELAY for filter in self.filters)

    @torch.inference_mode()
    def run(
        self, source: Iterable[Frame], sink: Sink, label: str, *, count: int | None = None, most: int | None = None
    ) -> Timing:
        """`count` is how many frames the source is thought to have, and only the first `most` are taken."""
        started = time.perf_counter()
        total = min((known for known in (count, most) if known), default=None)
        frames: Iterable[Frame] = itertools.islice(source, most)
        done = 0
        with ExitStack() as stack:
            bar = stack.enter_context(progress_bar(None, label, total=total, unit="frame"))
            if self.overlap is not None:
                frames, sink = stack.enter_context(overlapped(frames, sink, self.overlap))
            generator = torch.Generator(self.device or "cpu").manual_seed(self.seed)
            pairs = self._fed(frames, bar.update)
            for filter in self.filters:
                pairs = self._through(filter, pairs, generator) if isinstance(filter, Filter) else filter(pairs)
            for frame, output in pairs:
                sink(frame, output)
                done += 1
        return Timing(done, time.perf_counter() - started)

    def _fed(self, frames: Iterable[Frame], count: Callable[[], object]) -> Pairs:
        """Progress is in the source's frames, since a filter may give more or fewer."""
        for frame in frames:
            yield frame, upload(self.feed(frame), self.device)
            count()

    def _through(
        self, filter: Filter[Any], pairs: Iterable[tuple[Frame, Tensor]], generator: torch.Generator
    ) -> Iterator[tuple[Frame, Tensor]]:
        state = filter.initial_state()
        is_first = True
        waiting: deque[Frame] = deque()
        for frame, picture in pairs:
            if is_first and isinstance(state, StreamState):
                # Invented texture depends on a frame's number, and a part of a clip must get what the whole would.
                state = state._replace(first=frame.number)
            is_first = False
            guide = {} if frame.guide is None else {"guide": upload(frame.guide, picture.device)}
            output, state = filter.step(picture, state, generator=generator, **guide)
            self.watch(frame, filter, state)
            waiting.append(frame)
            if len(waiting) > filter.delay:
                yield waiting.popleft(), output
        yield from zip(waiting, filter.flush(state).unbind(-4), strict=True)

"""Examples that stay on the device, and are renewed beside the training."""

import itertools
import multiprocessing
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Self

import torch

from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.examples.dataset import Examples, shuffled
from pkf_torch.video.examples.sampler import Sampler


class Makers:
    """`count` threads that make examples, and as many processes that run their codecs. With 0, the caller does it."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._own = threading.local()
        self._threads = ThreadPoolExecutor(count) if count else None
        # A forked process would wait for ever on the threads that FFmpeg had in its parent.
        self._codecs = ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) if count else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in filter(None, (self._threads, self._codecs)):
            pool.shutdown(cancel_futures=True)

    def start(self, examples: Examples, index: int) -> Future[Clips]:
        if self._threads is not None:
            return self._threads.submit(self._make, examples, index)
        done: Future[Clips] = Future()
        done.set_result(examples.get(index))
        return done

    def each(self, examples: Examples, indices: Iterable[int]) -> Iterator[Clips]:
        """In order, with only a few made ahead."""
        started: deque[Future[Clips]] = deque()
        for index in indices:
            started.append(self.start(examples, index))
            if len(started) > 2 * self.count:
                yield started.popleft().result()
        yield from (future.result() for future in started)

    def _make(self, examples: Examples, index: int) -> Clips:
        if examples.device.type != "cuda":
            return examples.get(index, self._codecs)
        # Making an example reads values on the host. On a stream of its own, that never waits for the training.
        if not hasattr(self._own, "stream"):
            self._own.stream = torch.cuda.Stream(examples.device)
        stream = self._own.stream
        with torch.cuda.stream(stream):
            clips = examples.get(index, self._codecs)
        stream.synchronize()
        for part in clips:
            part.record_stream(torch.cuda.default_stream(examples.device))
        return clips


class Bank:
    """Holds the newest examples that fit in `room` bytes. Each draw starts some new ones, and waits for none."""

    # New examples for each that is drawn.
    _RENEWAL = 0.5
    # It begins with this many batches' worth.
    _FIRST_BATCHES = 4
    # With more, new examples would be drawn too seldom.
    _MOST_EXAMPLES = 2000

    def __init__(self, examples: Examples, makers: Makers, room: int) -> None:
        self._examples = examples
        self._makers = makers
        self._order: Iterator[int] = iter(())
        self._held: deque[Clips] = deque()
        self._room = room
        self._started: deque[Future[Clips]] = deque()
        self._owed = 0.0

    def draw(self, sampler: Sampler, count: int) -> list[Clips]:
        if not self._held:
            # The first draw sets the order, so a run that is resumed goes on with other examples.
            self._order = shuffled(self._examples.count, sampler.index(0, 2**62))
            first = min(self._FIRST_BATCHES * count, self._examples.count)
            made = list(self._makers.each(self._examples, itertools.islice(self._order, first)))
            capacity = self._room // sum(part.nbytes for part in made[0])
            self._held = deque(made, maxlen=max(min(capacity, self._MOST_EXAMPLES), 1))
        elif len(self._held) < self._examples.count:
            self._renew(count)
        return [self._held[sampler.index(0, len(self._held))] for _ in range(count)]

    def _renew(self, drawn: int) -> None:
        self._owed = min(self._owed + self._RENEWAL * drawn, drawn)
        while self._owed >= 1 and len(self._started) < max(drawn, 2 * self._makers.count):
            self._started.append(self._makers.start(self._examples, next(self._order)))
            self._owed -= 1
        while self._started and self._started[0].done():
            self._held.append(self._started.popleft().result())

"""Decoding and encoding on threads of their own, while the caller computes."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.runtime.transfers import beside_the_queue
from pkf_torch.video.files.info import Frame

# Frames in hand keep the threads busy while their times vary. Large frames get fewer, to bound the memory.
_MOST_WAITING = 8
_WAITING_PIXELS = 2**22


Write = Callable[[Frame, Tensor], None]


class Overlap(NamedTuple):
    """The `pixels` of an output frame, and the `threads` that the caller's torch has meanwhile."""

    pixels: int
    threads: int


@contextmanager
def overlapped(frames: Iterable[Frame], write: Write, overlap: Overlap) -> Iterator[tuple[Iterator[Frame], Write]]:
    """Yield the same frames and writer, reading ahead and writing behind."""
    source, usual_threads = iter(frames), torch.get_num_threads()
    depth = min(max(_WAITING_PIXELS // overlap.pixels, 1), _MOST_WAITING)
    writing: deque[Future[None]] = deque()
    torch.set_num_threads(overlap.threads)
    # Their own small tensor operations should not start more teams of threads.
    reader, writer = (ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(1,)) for _ in range(2))

    def read() -> Future[Frame | None]:
        return reader.submit(lambda: next(source, None))

    def read_ahead() -> Iterator[Frame]:
        reading = deque(read() for _ in range(depth))
        while (frame := reading.popleft().result()) is not None:
            reading.append(read())
            yield frame

    def write_behind(frame: Frame, output: Tensor) -> None:
        writing.append(writer.submit(beside_the_queue(partial(write, frame, output), output.device)))
        if len(writing) > depth:
            writing.popleft().result()

    try:
        yield read_ahead(), write_behind
        for pending in writing:
            pending.result()
    finally:
        for pool in (reader, writer):
            pool.shutdown(cancel_futures=True)
        torch.set_num_threads(usual_threads)
        if isinstance(source, Generator):
            source.close()

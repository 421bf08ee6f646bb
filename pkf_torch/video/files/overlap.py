"""Decoding and encoding on a thread of their own, while the caller computes."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import torch

from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.writer import Write


@contextmanager
def overlapped(frames: Iterable[Frame], write: Write) -> Iterator[tuple[Iterator[Frame], Write]]:
    """Yield the same frames and writer, reading one frame ahead and writing one behind.

    One thread does both, since reading also writes: it passes the other tracks on to the output.
    """
    source, threads, writing = iter(frames), torch.get_num_threads(), []
    # The thread's own small tensor operations should not start a second team of threads.
    pool = ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(1,))

    def read_ahead() -> Iterator[Frame]:
        reading: Future[Frame | None] = pool.submit(lambda: next(source, None))
        while (frame := reading.result()) is not None:
            reading = pool.submit(lambda: next(source, None))
            yield frame

    def write_behind(frame: Frame) -> None:
        writing.append(pool.submit(write, frame))
        if len(writing) > 1:
            writing.pop(0).result()

    try:
        yield read_ahead(), write_behind
        for pending in writing:
            pending.result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
        if isinstance(source, Generator):
            source.close()

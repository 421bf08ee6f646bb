"""Short runs of frames from all through a source, for what its start does not show."""

import itertools
import warnings
from collections.abc import Generator
from contextlib import closing
from fractions import Fraction

from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.reader import VideoReader


def sampled_runs(reader: VideoReader, span: Span, count: int, length: int) -> Generator[list[Decoded]]:
    """At most `count` runs of `length` frames of its size, spread over the span. A pipe has none.

    The reader stays where it is.
    """
    with closing(_runs(reader, span, count, length)) as runs:
        for run in runs:
            if sized := [frame for frame in run if frame.form[:2] == (reader.info.height, reader.info.width)]:
                yield sized


def _runs(reader: VideoReader, span: Span, count: int, length: int) -> Generator[list[Decoded]]:
    source = reader.source
    end = min((end for end in (span.stop, source.count and source.count / source.rate) if end), default=Fraction(0))
    spacing = max((end - span.start) / count, length / source.rate)
    if isinstance(source, Demuxer):
        if not is_pipe(reader.path):
            with closing(Demuxer(reader.path)) as demuxer:
                for frames in itertools.islice(demuxer.runs(span, spacing, length), count):
                    yield [Decoded(frame, demuxer.order_of(frame)) for frame in frames]
        return
    # The pages of one picture can only be read from the first.
    for start in (span.start + index * spacing for index in range(count if source.files else 1)):
        if start < end:
            with warnings.catch_warnings(action="ignore"):
                run = [Decoded(frame) for _, frame in itertools.islice(source.frames(start), length)]
            yield run

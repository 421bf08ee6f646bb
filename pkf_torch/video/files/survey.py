"""A look through a file before any work, for what its start does not show."""

import itertools
import statistics
from collections import defaultdict
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import WHOLE, Span
from pkf_torch.video.files.opening import is_pipe, refuse_new_size
from pkf_torch.video.files.stills import are_stills
from pkf_torch.video.files.timeline import seconds_of

# These can change their form on the way, and have few enough key frames to look at them all.
_CHANGING_CODECS = ("h264", "hevc", "mpeg1video", "mpeg2video", "mpeg4", "vp8", "vp9", "libdav1d")
# These are slow to decode, and most files of them have too few slices to share among threads.
_THREADED_CODECS = ("h264", "hevc")
# Sound that pauses for fewer seconds than this in all stays near enough to its picture.
_UNHEARD = 0.05


class Survey(NamedTuple):
    """The order of a span's first interlaced key frame, and its size and the shape of its pixels where it starts.

    If it `suits_frame_threads`, it may be decoded several frames at a time.
    """

    field_order: Order | None = None
    pixel_aspect: Fraction | None = None
    size: tuple[int, int] | None = None
    span: Span = WHOLE
    suits_frame_threads: bool = False


def survey(path: Path, span: Span) -> Survey:
    """Also refuses a change of size, which would otherwise stop the work halfway."""
    if is_pipe(path) or are_stills(path):
        return Survey()
    found = Survey(span=span)
    aspects = set()
    with closing(Demuxer(path)) as demuxer:
        for index, frame in demuxer.key_frames(span):
            size = found.size or (frame.width, frame.height)
            refuse_new_size(path, f"frame {index}", size, (frame.width, frame.height))
            order = found.field_order or demuxer.order_of(frame)
            found = Survey(order, found.pixel_aspect or demuxer.pixel_aspect, size, span)
            aspects.add(demuxer.pixel_aspect)
            if demuxer.codec not in _CHANGING_CODECS:
                break
    is_plain = len(aspects) == 1 and demuxer.has_all_times
    return found._replace(suits_frame_threads=is_plain and demuxer.codec in _THREADED_CODECS)


def pausing_streams(path: Path, span: Span) -> set[int]:
    """The indices of the streams, other than the video, whose packets leave gaps in a span."""
    times = defaultdict(list)
    with closing(Demuxer(path)) as demuxer:
        demuxer.send_others_to(lambda packet: times[packet.stream.index].append(float(seconds_of(packet) or 0)))
        demuxer.pass_others_until(span.stop)

    def paused(times: list[float]) -> float:
        steps = [after - before for before, after in itertools.pairwise(times) if before and after > span.start]
        usual = statistics.median(steps or [0])
        return sum(step - usual for step in steps if step > 1.5 * usual + 0.01)

    return {index for index in times if paused(times[index]) > _UNHEARD}

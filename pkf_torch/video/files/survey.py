"""A look at a file's key frames before any work, for what its first frame does not show."""

from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Order, Span
from pkf_torch.video.files.interlacing import order_of
from pkf_torch.video.files.opening import is_pipe, refuse_new_size
from pkf_torch.video.files.stills import are_stills

# These can change their form on the way, and have few enough key frames to look at them all.
_CHANGING_CODECS = ("h264", "hevc", "mpeg1video", "mpeg2video", "mpeg4", "vp8", "vp9", "libdav1d")


class Survey(NamedTuple):
    """The order of a span's first interlaced key frame, and the shape of its pixels where it starts."""

    field_order: Order | None = None
    pixel_aspect: Fraction | None = None


def survey(path: Path, span: Span) -> Survey:
    """Also refuses a change of size, which would otherwise stop the work halfway."""
    if is_pipe(path) or are_stills(path):
        return Survey()
    found = Survey()
    first_size = None
    with closing(Demuxer(path)) as demuxer:
        codec = demuxer.stream.codec_context.name
        if codec not in (*_CHANGING_CODECS, "dvvideo"):
            return found
        for index, frame in demuxer.key_frames(span):
            if first_size is None:
                first_size = frame.width, frame.height
                found = found._replace(pixel_aspect=demuxer.pixel_aspect)
            refuse_new_size(path, f"frame {index}", first_size, (frame.width, frame.height))
            found = found._replace(field_order=found.field_order or order_of(frame))
            if codec not in _CHANGING_CODECS:
                break
    return found

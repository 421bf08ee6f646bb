"""Telling interlaced frames, and deinterlacing them."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Literal

import av
from torch import Tensor

from pkf_torch.video.deinterlacer import FieldWindow, Order
from pkf_torch.video.files.formats import filtered
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.quantising import with_excess

Deinterlace = Literal["field", "frame", "off"]
FieldOrder = Literal["auto", "tff", "bff", "progressive"]
# As FFmpeg's `field_order` numbers them.
FIELD_ORDERS: dict[Order | None, int] = {None: 0, "tff": 2, "bff": 3}


def order_of(frame: av.VideoFrame) -> Order | None:
    """PyAV does not tell which field is first, but a filter can."""
    if not frame.interlaced_frame:
        return None
    return "tff" if filtered(frame, ("select", "eq(interlace_type,TOPFIRST)")) else "bff"


def flagged(frame: av.VideoFrame, order: Order | None) -> av.VideoFrame:
    """Nor can it set the order, but by a filter."""
    return filtered(frame, ("setfield", order or "prog"))[0]


def deinterlaced(
    pairs: Iterable[tuple[Frame, Tensor]], *, each_field: bool, period: int = 1
) -> Iterator[tuple[Frame, Tensor]]:
    """Frames with their pictures -> a whole picture for each frame, or for each field.

    Each frame's own `order` is followed, and a progressive one passes as it is. `period` is a frame's usual duration.
    """
    window = FieldWindow()
    waiting: deque[Frame] = deque()
    for frame, picture in pairs:
        if frame.order is not None:
            frame = frame.without_origin()
            picture = with_excess(picture.clamp(0, 1), frame.excess)
        waiting += _fields_of(frame, period) if each_field and frame.order else [frame]
        pictures, window = window.add(picture, frame.order, each_field=each_field)
        yield from (_in_range(waiting.popleft(), values) for values in pictures)
    yield from map(_in_range, waiting, window.finish())


def _fields_of(frame: Frame, period: int) -> list[Frame]:
    """Where a frame is held, it is the second field that stays."""
    half = min(frame.duration, 3 * period // 2) // 2
    second = frame._replace(pts=frame.pts + half, duration=frame.duration - half, captions=b"")
    return [frame._replace(duration=half), second]


def _in_range(frame: Frame, values: Tensor) -> tuple[Frame, Tensor]:
    """What lies outside the RGB cube goes back to the frame, if it had any."""
    if frame.order is None:
        return frame, values
    picture = values.clamp(0, 1)
    excess = None if frame.excess is None else (values - picture)[:3].expand(3, -1, -1)
    return frame._replace(order=None, excess=excess), picture

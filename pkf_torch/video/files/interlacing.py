"""Telling interlaced frames, and deinterlacing them with FFmpeg's bwdif."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Literal

import av
import numpy as np
import torch
from torch import Tensor

from pkf_torch.video.files.graphs import filter_graph, ready
from pkf_torch.video.files.info import Frame, Order
from pkf_torch.video.files.quantising import with_excess

Deinterlace = Literal["field", "frame", "off"]
FieldOrder = Literal["auto", "tff", "bff", "progressive"]
# As FFmpeg's `field_order` numbers them.
FIELD_ORDERS: dict[Order | None, int] = {None: 0, "tff": 2, "bff": 3}
# bwdif takes 16 bits. They span -½ to 1½ here, to leave room for what lies outside the RGB cube.
_BLACK = 16384
_WHITE = 32767


def order_of(frame: av.VideoFrame) -> Order | None:
    """PyAV does not tell which field is first, but a filter can."""
    if not frame.interlaced_frame:
        return None
    graph = filter_graph(frame, Fraction(1), [("select", "eq(interlace_type,TOPFIRST)")])
    graph.vpush(frame)
    return "tff" if list(ready(graph)) else "bff"


def flagged(frame: av.VideoFrame, order: Order | None) -> av.VideoFrame:
    """Nor can it set the order, but by a filter."""
    graph = filter_graph(frame, frame.time_base or Fraction(1), [("setfield", order or "prog")])
    graph.vpush(frame)
    return graph.vpull()


def deinterlaced(
    pairs: Iterable[tuple[Frame, Tensor]], *, each_field: bool, period: int = 1
) -> Iterator[tuple[Frame, Tensor]]:
    """Frames with their pictures -> a whole picture for each frame, or for each field.

    Each frame's own `order` is followed, and a progressive one passes as it is. The pictures may have more axes in
    front. `period` is a frame's usual duration.
    """
    waiting: deque[tuple[Frame, Tensor, bool]] = deque()
    graph = None

    def finished(graph: av.filter.Graph) -> Iterator[tuple[Frame, Tensor]]:
        for done in ready(graph):
            frame, picture, is_interlaced = waiting.popleft()
            yield _from_plane(done, frame, picture) if is_interlaced else (frame, picture)

    for index, (frame, picture) in enumerate(pairs):
        if graph is None and frame.order is None:
            yield frame, picture
            continue
        order = frame.order
        if order is None:
            waiting.append((frame, picture, False))
        else:
            frame = frame.without_origin()._replace(order=None)
            parts = _fields_of(frame, period) if each_field else [frame]
            waiting.extend(zip(parts, itertools.repeat(picture), itertools.repeat(True)))
        plane = _as_plane(picture, frame.excess)
        plane.pts = 2 * index
        if graph is None:
            mode = "send_field" if each_field else "send_frame"
            graph = filter_graph(plane, Fraction(1), [("bwdif", f"mode={mode}:parity=auto:deint=interlaced")])
        graph.vpush(flagged(plane, order))
        yield from finished(graph)
    if graph is not None:
        graph.vpush(None)
        yield from finished(graph)


def _fields_of(frame: Frame, period: int) -> list[Frame]:
    """Where a frame is held, it is the second field that stays."""
    half = min(frame.duration, 3 * period // 2) // 2
    second = frame._replace(pts=frame.pts + half, duration=frame.duration - half, captions=b"")
    return [frame._replace(duration=half), second]


def _as_plane(picture: Tensor, excess: Tensor | None) -> av.VideoFrame:
    """bwdif works down the columns, so the channels can lie side by side."""
    plane = with_excess(picture.cpu().clamp(0, 1), excess).movedim(-2, 0).flatten(1)
    samples = (plane * _WHITE + _BLACK).round_().clamp_(0, 65535).numpy().astype(np.uint16)
    return av.VideoFrame.from_ndarray(samples, "gray16le")


def _from_plane(plane: av.VideoFrame, frame: Frame, like: Tensor) -> tuple[Frame, Tensor]:
    values = (torch.from_numpy(plane.to_ndarray().astype(np.float32)) - _BLACK) / _WHITE
    values = values.view(like.movedim(-2, 0).shape).movedim(0, -2)
    picture = values.clamp(0, 1)
    if frame.excess is not None and like.ndim == 3:
        frame = frame._replace(excess=(values - picture)[:3].expand(3, -1, -1))
    return frame, picture.to(like)

"""Telling interlaced frames, and deinterlacing them with FFmpeg's bwdif."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Literal

import av
import numpy as np
import torch
from torch import Tensor

from pkf_torch.video.files.graphs import filter_graph
from pkf_torch.video.files.info import Frame

Order = Literal["tff", "bff"]
# As FFmpeg's `field_order` numbers them.
FIELD_ORDERS: dict[Order | None, int] = {None: 0, "tff": 2, "bff": 3}


def order_of(frame: av.VideoFrame) -> Order | None:
    """PyAV does not tell which field is first, but a filter can."""
    if not frame.interlaced_frame:
        return None
    graph = filter_graph(frame, Fraction(1), [("select", "eq(interlace_type,TOPFIRST)")])
    graph.vpush(frame)
    return "tff" if list(_ready(graph)) else "bff"


def through_bwdif(frames: Iterable[av.VideoFrame], time_base: Fraction, settings: str) -> Iterator[av.VideoFrame]:
    graph = None
    for frame in itertools.chain(frames, [None]):
        if graph is None and frame is not None:
            graph = filter_graph(frame, time_base, [("bwdif", settings), ("settb", str(time_base))])
        if graph is not None:
            graph.vpush(frame)
            yield from _ready(graph)


def deinterlaced(
    pairs: Iterable[tuple[Frame, Tensor]], order: Order, *, each_field: bool
) -> Iterator[tuple[Frame, Tensor]]:
    """Frames with their pictures, which may have more axes in front -> the same uncombed, or one for each field."""
    waiting: deque[tuple[Frame, Tensor]] = deque()

    def coded() -> Iterator[av.VideoFrame]:
        for index, (frame, picture) in enumerate(pairs):
            frame = frame._replace(origin=None)
            half = frame.duration // 2
            parts = [
                frame._replace(duration=half),
                frame._replace(pts=frame.pts + half, duration=frame.duration - half),
            ]
            waiting.extend((part, picture) for part in (parts if each_field else [frame]))
            # bwdif works down the columns, so the channels can lie side by side.
            plane = picture.movedim(-2, 0).flatten(1)
            samples = (plane.clamp(0, 1) * 65535).round().cpu().numpy().astype(np.uint16)
            deep = av.VideoFrame.from_ndarray(samples, "gray16le")
            deep.pts = 2 * index
            yield deep

    settings = f"mode={'send_field' if each_field else 'send_frame'}:parity={order}:deint=all"
    for done in through_bwdif(coded(), Fraction(1), settings):
        frame, like = waiting.popleft()
        plane = torch.from_numpy(done.to_ndarray().astype(np.float32)) / 65535
        yield frame, plane.view(like.movedim(-2, 0).shape).movedim(0, -2).to(like)


def _ready(graph: av.filter.Graph) -> Iterator[av.VideoFrame]:
    with suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield graph.vpull()

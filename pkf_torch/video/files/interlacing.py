"""Telling interlaced frames, and deinterlacing them."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import av
from torch import Tensor

from pkf_torch.ops.deinterlace import Field, interpolated, settled, whole
from pkf_torch.video.files.formats import filtered
from pkf_torch.video.files.info import Frame, Order
from pkf_torch.video.files.quantising import with_excess

Deinterlace = Literal["field", "frame", "off"]
FieldOrder = Literal["auto", "tff", "bff", "progressive"]
# As FFmpeg's `field_order` numbers them.
FIELD_ORDERS: dict[Order | None, int] = {None: 0, "tff": 2, "bff": 3}
# A field's picture depends on this many fields on each side.
_REACH = 3


def order_of(frame: av.VideoFrame) -> Order | None:
    """PyAV does not tell which field is first, but a filter can."""
    if not frame.interlaced_frame:
        return None
    return "tff" if filtered(frame, ("select", "eq(interlace_type,TOPFIRST)")) else "bff"


def flagged(frame: av.VideoFrame, order: Order | None) -> av.VideoFrame:
    """Nor can it set the order, but by a filter."""
    return filtered(frame, ("setfield", order or "prog"))[0]


class _Moment(NamedTuple):
    """A field, or a progressive frame, and the frame that shows it if any does."""

    frame: Frame | None
    source: Tensor
    field: Field


def deinterlaced(
    pairs: Iterable[tuple[Frame, Tensor]], *, each_field: bool, period: int = 1
) -> Iterator[tuple[Frame, Tensor]]:
    """Frames with their pictures -> a whole picture for each frame, or for each field.

    Each frame's own `order` is followed, and a progressive one passes as it is. The pictures may have more axes in
    front. `period` is a frame's usual duration.
    """
    moments = _moments(pairs, each_field, period)
    held: dict[int, _Moment] = {}
    second_guesses: dict[int, Field] = {}

    def around(index: int) -> list[Field]:
        """Past an end of the clip, the field as far to the other side stands in, or else the nearest other."""
        choices = ((index + step, index - step, index + 1, index - 1, index) for step in range(-2, 3))
        return [held[next(place for place in places if place in held)].field for places in choices]

    def second_guess(index: int) -> Field | None:
        if index in held and index not in second_guesses:
            second_guesses[index] = settled(around(index))
        return second_guesses.get(index)

    for index in itertools.count():
        # Progressive video waits for nothing.
        while (last := max(held, default=-1)) < index or (
            last < index + _REACH and held[index].field.parity is not None
        ):
            if (moment := next(moments, None)) is None:
                break
            held[last + 1] = moment
        if index not in held:
            return
        frame, source, field = held[index]
        if frame is not None and field.parity is None:
            yield frame, source
        elif frame is not None:
            values = whole(around(index), second_guess(index - 1), second_guess(index + 1)).view_as(source)
            yield _in_range(frame, values)
        held.pop(index - _REACH, None)
        second_guesses.pop(index - 1, None)


def _moments(pairs: Iterable[tuple[Frame, Tensor]], each_field: bool, period: int) -> Iterator[_Moment]:
    last = None
    for frame, picture in pairs:
        if frame.order is None:
            last = interpolated(picture.reshape(-1, *picture.shape[-3:]), None, last)
            yield _Moment(frame, picture, last)
            continue
        parities = (0, 1) if frame.order == "tff" else (1, 0)
        frame = frame.without_origin()._replace(order=None)
        excess = None if frame.excess is None else frame.excess.to(picture)
        values = with_excess(picture.clamp(0, 1), excess).reshape(-1, *picture.shape[-3:])
        for shown, parity in zip(_fields_of(frame, period) if each_field else (frame, None), parities, strict=True):
            last = interpolated(values, parity, last)
            yield _Moment(shown, picture, last)


def _fields_of(frame: Frame, period: int) -> list[Frame]:
    """Where a frame is held, it is the second field that stays."""
    half = min(frame.duration, 3 * period // 2) // 2
    second = frame._replace(pts=frame.pts + half, duration=frame.duration - half, captions=b"")
    return [frame._replace(duration=half), second]


def _in_range(frame: Frame, values: Tensor) -> tuple[Frame, Tensor]:
    """What lies outside the RGB cube goes back to the frame, if it had any."""
    picture = values.clamp(0, 1)
    if frame.excess is not None and values.ndim == 3:
        frame = frame._replace(excess=(values - picture)[:3].expand(3, -1, -1))
    return frame, picture

"""Deinterlacing a stream of frames."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Literal, NamedTuple

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.deinterlace import Field, interpolated, settled, whole
from pkf_torch.video.stages.rate_filter import RateFilter

# Top field first, or bottom.
Order = Literal["tff", "bff"]
# The parities of a frame's rows, in the order in which they were seen.
PARITIES: dict[Order | None, tuple[int | None, ...]] = {"tff": (0, 1), "bff": (1, 0), None: (None,)}
# A field's picture depends on this many fields on each side.
_REACH = 3


class FieldWindow(NamedTuple):
    """The fields, by their numbers, around those that are `waiting` for a picture."""

    fields: Mapping[int, Field] = {}
    second_guesses: Mapping[int, Field] = {}
    waiting: tuple[int, ...] = ()

    def add(self, frame: Tensor, order: Order | None, *, each_field: bool) -> tuple[list[Tensor], "FieldWindow"]:
        """The pictures that a frame, (channels, height, width), completes. With no order it is progressive."""
        fields, waiting = dict(self.fields), self.waiting
        for turn, parity in enumerate(PARITIES[order]):
            number = max(fields, default=-1) + 1
            fields[number] = interpolated(frame[None], parity, fields.get(number - 1))
            waiting += (number,) if each_field or not turn else ()
        return _pictures(FieldWindow(fields, self.second_guesses, waiting), last=number - _REACH)

    def finish(self) -> list[Tensor]:
        return _pictures(self, last=max(self.fields, default=0))[0]


def _pictures(window: FieldWindow, last: int) -> tuple[list[Tensor], FieldWindow]:
    """Those of the waiting fields up to `last`. A progressive frame waits for nothing later."""
    fields, guesses, waiting = window.fields, dict(window.second_guesses), window.waiting
    pictures = []
    while waiting and (waiting[0] <= last or fields[waiting[0]].parity is None):
        number, waiting = waiting[0], waiting[1:]
        if fields[number].parity is None:
            pictures.append(fields[number].pixels[0])
        else:
            beside = {number - 1, number + 1} & fields.keys()
            guesses |= {other: settled(_around(fields, other)) for other in beside - guesses.keys()}
            pictures.append(whole(_around(fields, number), guesses.get(number - 1), guesses.get(number + 1))[0])
        fields = {other: field for other, field in fields.items() if other > number - _REACH}
        guesses = {other: field for other, field in guesses.items() if other >= number}
    return pictures, FieldWindow(fields, guesses, waiting)


def _around(fields: Mapping[int, Field], number: int) -> list[Field]:
    """Past an end of the clip, the field as far to the other side stands in, or else the nearest other."""
    choices = ((number + step, number - step, number + 1, number - 1, number) for step in range(-2, 3))
    return [fields[next(place for place in places if place in fields)] for places in choices]


class Deinterlacer(RateFilter):
    """Deinterlaces along the motion: (*batch, time, channels, height, width) in [0, 1] -> whole pictures.

    The lines that a field lacks are filled from those around them and from the fields before and after, so what stands
    still keeps all its detail. What is NaN is filled from around it, and a frame of NaN repeats the last. The layer has
    no weights, and works on the frames' device.

    Args:
        field_order: "tff" if each frame's top field, which is its even rows, was seen first, or else "bff".
        mode: "field" gives a picture for each field, so twice as many frames, and `step` gives two on a time axis.
            "frame" gives one for each frame.
    """

    def __init__(self, *, field_order: Order = "tff", mode: Literal["field", "frame"] = "field") -> None:
        super().__init__()
        if field_order not in ("tff", "bff"):
            raise InputError(f"field_order is {field_order!r}: pass 'tff' or 'bff'.")
        if mode not in ("field", "frame"):
            raise InputError(f"mode is {mode!r}: pass 'field' or 'frame'.")
        self._order = field_order
        self._mode = mode
        self.ratio = Fraction(2 if mode == "field" else 1)

    @property
    def delay(self) -> int:
        """How many of the output's frames late `step` and `run` are."""
        return _REACH if self._mode == "field" else _REACH // 2

    def extra_repr(self) -> str:
        return f"field_order={self._order}, mode={self._mode}"

    def _advance(self, frame: Tensor, index: int, memory: FieldWindow | None) -> tuple[list[Tensor], FieldWindow]:
        pictures, window = (memory or FieldWindow()).add(frame, self._order, each_field=self._mode == "field")
        return [picture.clamp(0, 1) for picture in pictures], window

    def _finish(self, count: int, memory: FieldWindow) -> list[Tensor]:
        return [picture.clamp(0, 1) for picture in memory.finish()]

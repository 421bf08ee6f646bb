"""Recursions on independent scalars, over a span of steps at once.

A recursion gives only the values that each step starts from. The step's own equations then run on all of them together,
so a span of one step is those equations and nothing else.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.recursion import Map, scan
from pkf_torch.statespace.schedule import join


class _Limits(NamedTuple):
    """Rounds pay for this many steps or more, of at most this size. A span holds at most so many numbers."""

    fewest_steps: int
    most_per_step: int
    most_per_span: int


_ON_CPU = _Limits(32, 2**9, 2**17)
_ON_GPU = _Limits(8, 2**19, 2**23)


class Linear(NamedTuple):
    """x -> a x + d."""

    factor: Tensor
    drive: Tensor

    def act(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.drive, self.factor, values)

    def then(self, later: "Linear") -> "Linear":
        return Linear(_finite(later.factor * self.factor), later.act(self.drive))


def _finite(factor: Tensor) -> Tensor:
    """The powers of an unstable factor overflow, and infinity would spoil even a state that stays at zero."""
    if factor.is_complex():
        return torch.view_as_complex(torch.view_as_real(factor).nan_to_num())
    return factor.nan_to_num()


class Fractional(NamedTuple):
    """x -> (a x + b) / (c x + d). Nothing is negative, so no digits cancel. Such maps compose as 2 × 2 matrices do."""

    a: Tensor
    b: Tensor
    c: Tensor
    d: Tensor

    def act(self, values: Tensor) -> Tensor:
        divisor = torch.addcmul(self.d, self.c, values)
        return torch.addcmul(self.b, self.a, values) / torch.where(divisor > 0, divisor, 1)

    def then(self, later: "Fractional") -> "Fractional":
        a = torch.addcmul(later.a * self.a, later.b, self.c)
        b = torch.addcmul(later.a * self.b, later.b, self.d)
        c = torch.addcmul(later.c * self.a, later.d, self.c)
        d = torch.addcmul(later.c * self.b, later.d, self.d)
        # A common factor changes nothing, and this one keeps the products in range.
        size = (a + d).detach().clamp_min(torch.finfo(a.dtype).tiny)
        return Fractional(a / size, b / size, c / size, d / size)


class Span(NamedTuple):
    """Some steps along an axis that is counted from the end. A tensor has length `steps` there, or 1 if constant."""

    axis: int
    steps: int

    def last(self, values: Tensor) -> Tensor:
        return values.select(self.axis, -1)

    def before_each(self, start: Tensor, maps: Callable[[], Map]) -> Tensor:
        """`start`, which has no time axis, and what each map but the last makes of it.

        The maps are applied in double precision, since a factor near 1 would round a slow filter's gain away.
        """
        start = start.unsqueeze(self.axis)
        if self.steps == 1:
            return start
        exact = in_double(start)
        used = map_tensors(lambda part: in_double(self._but_last(part)), maps())
        path = join([exact, scan(used, exact, self.steps - 1, self.axis)], self.axis)
        return path.to(start.dtype)

    def after_each(self, start: Tensor, maps: Map) -> Tensor:
        return maps.act(self.before_each(start, lambda: maps))

    def _but_last(self, values: Tensor) -> Tensor:
        return values.narrow(self.axis, 0, min(values.shape[self.axis], self.steps - 1))


def in_double(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float64))


def spans(axis: int, steps: int, parts: Sequence[Tensor | None], like: Tensor) -> Iterator[tuple[Span, list[Any]]]:
    """Cut sequences into spans, given a tensor of one step's size. A step with enough work of its own is a span."""
    limits = _ON_CPU if like.is_cpu else _ON_GPU
    is_parallel = steps >= limits.fewest_steps and like.numel() <= limits.most_per_step
    most = limits.most_per_span // max(like.numel(), 1) if is_parallel else 1
    # A slice's gradient has the size of the whole, so many slices would take quadratic time.
    pieces = [() if part is None else part.split(most, axis) for part in parts]
    for index, first in enumerate(range(0, steps, most)):
        yield Span(axis, min(most, steps - first)), [own[index] if own else None for own in pieces]

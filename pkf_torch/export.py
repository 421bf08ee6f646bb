"""A filter's step as modules over plain tensors, for `torch.export`, ONNX and CUDA graphs."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter
from pkf_torch.filters.diagonal.filter import DiagonalState
from pkf_torch.filters.plan import MOST_STEPS, Carry, Plan, PlanSpec
from pkf_torch.filters.state import FilterState
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.schedule import length
from pkf_torch.video.stages.stream import StreamState

__all__ = ["Steps", "step_modules"]

Stepped = tuple[Tensor, tuple[Tensor, ...]]


class Steps(NamedTuple):
    """`first(y, noise=None, controls=None)` and `later(y, state, noise=None, controls=None)`.

    Each gives the output and the next state, a tuple of tensors whose shapes never change.
    """

    first: nn.Module
    later: nn.Module


def step_modules(filter: Filter[Any], y: Tensor, *, controls: Tensor | None = None) -> Steps:
    """Frozen modules that take one step of a planned filter, a diagonal one, a restorer or `TemporalConsistency`.

    `y` and `controls` are examples of one step's, and set the shapes. NaN is not looked for.
    """
    name = type(filter).__name__
    if filter.delay or not hasattr(filter, "missing") or getattr(filter, "gate", None) is not None:
        raise InputError(f"this {name} looks ahead, or finds its gains from the data, so its step cannot be exported.")
    frozen: Any = copy.deepcopy(filter).requires_grad_(False).eval()
    frozen.missing = "planned"
    start = frozen.initial_state()
    if isinstance(start, DiagonalState):
        # The copy never changes, and its steps are traced.
        start = start._replace(snapshot=None)
    if isinstance(start, StreamState) and frozen.noise_size:
        raise InputError("a restorer with a scene or fill_gaps branches on each frame, so its step cannot be exported.")
    if isinstance(start, DiagonalState) and frozen.has_planned_gaps:
        raise InputError("a diagonal filter with observed= cannot be exported: leave that out.")
    # A generator of its own leaves the caller's random stream alone.
    _, after = frozen.step(y, start, controls=controls, generator=torch.Generator())
    stepper = _PlannedStepper(frozen, start) if isinstance(start, FilterState) else _Stepper(frozen, start, after)
    return Steps(_First(stepper).eval(), _Later(stepper).eval())


def _refilled(record: Any, tensors: Sequence[Tensor]) -> Any:
    """The record with other tensors, in the order of `tensors_in`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), record)


class _Constants(nn.Module):
    """A record whose tensors are buffers, so that they follow `.to(...)` and are exported."""

    def __init__(self, record: Any) -> None:
        super().__init__()
        self._form = map_tensors(lambda _: torch.empty(0), record)
        for index, tensor in enumerate(tensors_in(record)):
            self.register_buffer(f"part{index}", tensor.clone())

    def forward(self) -> Any:
        return _refilled(self._form, list(self.buffers()))


class _Stepper(nn.Module):
    """For a filter whose state is the same after every step, but for the values of some tensors."""

    def __init__(self, filter: Any, start: Any, after: Any) -> None:
        super().__init__()
        self.filter = filter
        self.start = _Constants(start)
        # The field that never changes is no part of what the caller passes on.
        self._constant = "values" if isinstance(after, DiagonalState) else "like"
        self._form = map_tensors(lambda _: torch.empty(0), after._replace(**{self._constant: None}))

    def forward(self, y: Tensor, state: Sequence[Tensor] | None, **inputs: Any) -> Stepped:
        whole = self.start()
        if state is not None:
            whole = _refilled(self._form, state)._replace(**{self._constant: getattr(whole, self._constant)})
        output, after = self.filter.step(y, whole, **inputs)
        return output, tuple(part.contiguous() for part in tensors_in(after._replace(**{self._constant: None})))


class _PlannedStepper(nn.Module):
    """The state's first tensor counts the steps, and picks each step's gains from the plan."""

    def __init__(self, filter: Any, start: FilterState) -> None:
        super().__init__()
        plan = start.plan
        if plan.stop is not None and all(plan.stop < limit.steps for limit in plan.spec.limits):
            raise InputError(f"the gains still change after {plan.stop} steps: pass a horizon, of up to {MOST_STEPS}.")
        self.filter = filter
        self.means = _Constants(start.means)
        self.gains = _Constants(plan.gains._replace(objective=(), analysis=()))
        self._method = plan.spec.method

    def forward(self, y: Tensor, state: Sequence[Tensor] | None, **inputs: Any) -> Stepped:
        count, *means = (y.new_zeros(1, dtype=torch.long), *self.means()) if state is None else state
        gains = map_tensors(lambda part: part.index_select(-3, count.clamp_max(length(part) - 1)), self.gains())
        plan = Plan(
            PlanSpec(gains.system, (), self._method, y.device, gains.system.observed),
            gains,
            0,
            None,
            Carry(gains.kalman.error_cov),
        )
        output, after = self.filter.step(y, FilterState(0, tuple(means), plan), **inputs)
        return output, (count + 1, *(mean.contiguous() for mean in after.means))


class _First(nn.Module):
    def __init__(self, stepper: nn.Module) -> None:
        super().__init__()
        self.stepper = stepper

    def forward(self, y: Tensor, noise: Tensor | None = None, controls: Tensor | None = None) -> Stepped:
        return self.stepper(y, None, noise=noise, controls=controls)


class _Later(nn.Module):
    def __init__(self, stepper: nn.Module) -> None:
        super().__init__()
        self.stepper = stepper

    def forward(
        self, y: Tensor, state: Sequence[Tensor], noise: Tensor | None = None, controls: Tensor | None = None
    ) -> Stepped:
        return self.stepper(y, state, noise=noise, controls=controls)

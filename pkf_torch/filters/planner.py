"""Filters whose gains are planned from the model, once, and planned again only when they must be."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter, needs_gradients
from pkf_torch.filters.gains import plan_kalman
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern, split_gaps
from pkf_torch.filters.plan import Plan
from pkf_torch.linalg import holds, trace
from pkf_torch.statespace.checks import ArrayLike, as_count
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, length, longest, trim, unroll, window

State = TypeVar("State")

# One plan holds at most this many steps.
_MOST_STEPS = 4096
# How far an endless stream is planned before it starts, if its gains do not converge sooner.
_LOOK_AHEAD = 1024


class _Cached(NamedTuple):
    values: list[Tensor]
    inference: bool
    aim: int
    plan: Plan


class PlannedFilter(Filter[State]):
    """Keeps the plan for the model's current values. Subclasses add their own gains to the Kalman filter's."""

    # The matrices that planning carries from step to step. All start at zero.
    _carried: tuple[str, ...] = ("error_cov",)
    # The most numbers in each schedule of a plan, and of one that covers a whole horizon and so is never made again.
    _plan_numbers, _horizon_numbers = 2**23, 2**26

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        observed: ArrayLike | None = None,
        missing: Missing = "detect",
    ) -> None:
        super().__init__()
        if not isinstance(model, LinearGaussianModel):
            raise TypeError(f"model is a {type(model).__name__}: pass a LinearGaussianModel.")
        self.model, self.missing = model, checked_missing(missing)
        self._horizon = None if horizon is None else as_count("horizon", horizon, 1)
        self._observed = None if observed is None else checked_pattern(observed)
        self._cache: _Cached | None = None
        for name, steps in self._limits().items():
            if self._horizon is not None and steps < self._horizon:
                raise ValueError(f"horizon is {self._horizon}, but {name} has only {steps} steps.")

    @property
    def horizon(self) -> int | None:
        return self._horizon

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}

    def _default_tensor(self) -> Tensor:
        return self.model.transition.new_empty(0, dtype=self.model.dtype)

    def _limits(self) -> dict[str, int]:
        observed = None if self._observed is None else len(self._observed)
        limits = {"the horizon": self._horizon, "observed": observed, "the model's time axis": self.model.steps}
        return {name: steps for name, steps in limits.items() if steps is not None}

    def _limit(self) -> int | None:
        return min(self._limits().values(), default=None)

    def _check_within(self, plan: Plan, stop: int) -> None:
        if plan.limit is not None and stop > plan.limit:
            limits = self._limits()
            name = min(limits, key=limits.__getitem__, default="the plan")
            raise ValueError(f"step {stop - 1} is past the end of {name} ({plan.limit} steps): make that longer.")

    def _parts(self) -> Matrices:
        """The schedules, from step 0, that gains are planned from."""
        parts = self.model._schedules()
        if self._observed is not None:
            parts["observed"] = trim(self._observed[:, None, None]).to(parts["transition"].device)
        return parts

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        """This filter's own schedules, given the model's and the Kalman filter's, and whether they converged."""
        return {}, True

    def _plan(self, parts: Matrices, earlier: Plan | None, start: int, stop: int, seen: Tensor | None = None) -> Plan:
        """Plan from `start` towards `stop`, as far as one plan can hold. `seen` is (*batch, time, m, 1)."""
        size = parts["transition"].shape[-1]
        limit = self._limit() if earlier is None else earlier.limit
        if start == 0 or earlier is None:
            carried = dict.fromkeys(self._carried, parts["transition"].new_zeros(size, size))
        else:
            carried = {name: earlier.before(name, start) for name in self._carried}
        batches = [part.shape[:-3] for part in parts.values()] + [matrix.shape[:-2] for matrix in carried.values()]
        per_step = size * size
        if seen is not None:
            batches.append(seen.shape[:-3])
            per_step = max(size, seen.shape[-2]) * max(size, parts["observation_cov"].shape[-1])
        per_step *= max(torch.broadcast_shapes(*set(batches)).numel(), 1)
        most = min(_MOST_STEPS, max(self._plan_numbers // per_step, 1))
        if "cost" in parts and seen is None and length(parts["cost"]) * per_step <= self._horizon_numbers:
            most = max(most, length(parts["cost"]))
        stop = min(stop, start + most)

        gains = {name: window(part, start, stop) for name, part in parts.items()}
        seen = None if seen is None else window(seen, 0, stop - start)
        kalman, kalman_converged = plan_kalman(gains, carried["error_cov"], stop - start, seen)
        more, converged = self._plan_more(gains | kalman, carried, stop - start)
        for_ever = kalman_converged and converged and seen is None and longest(parts.values()) <= stop
        return Plan(parts, limit, gains | kalman | more, start, None if for_ever else stop)

    def _first_plan(self, steps: int | None) -> Plan:
        """The plan from step 0 for the model's values now. It aims to cover `steps`, or a whole stream if None."""
        limit = self._limit()
        values = [*self.parameters(), *self.buffers()]
        if needs_gradients(*values):
            # A graph can be walked back only once, so this plan is neither kept nor made longer than needed.
            return self._plan(self._parts(), None, 0, max(min(steps or 1, limit or _MOST_STEPS), 1))
        stop = max((limit or _LOOK_AHEAD) if steps is None else min(steps, limit or steps), 1)
        inference = torch.is_inference_mode_enabled()
        cached = self._cache
        if cached is not None and cached.inference == inference and _same(cached.values, values):
            if stop <= cached.aim or cached.plan.stop != cached.aim:
                return cached.plan
            parts = cached.plan.parts
        else:
            parts = self._parts()
        plan = self._plan(parts, None, 0, stop)
        self._cache = _Cached([value.detach().clone() for value in values], inference, stop, plan)
        return plan

    def _spans(self, plan: Plan, start: int, stop: int, seen: Tensor | None = None) -> Iterator[tuple[Plan, int, int]]:
        """Cover the steps from `start` to `stop` with plans. `seen`, (*batch, time, m), marks what y holds."""
        if seen is None and stop > start and plan.covers(stop - 1):
            yield plan, start, stop
            return
        first_gap = last_gap = stop
        if seen is not None:
            gaps = (~seen).movedim(-2, 0).flatten(1).any(1).nonzero()[:, 0].tolist()
            first_gap, last_gap = start + gaps[0], start + gaps[-1]
            shared = seen.reshape(-1, *seen.shape[-2:])[0]
            seen = (shared if holds(seen == shared) else seen)[..., None].to(plan.parts["transition"].device)
        step = start
        while step < stop:
            if seen is not None and first_gap <= step <= last_gap:
                plan = self._plan(plan.parts, plan, step, last_gap + 1, seen[..., step - start :, :, :])
            elif not plan.covers(step):
                plan = self._plan(plan.parts, plan, step, first_gap if step < first_gap else stop)
            end = first_gap if step < first_gap else stop
            end = end if plan.stop is None else min(end, plan.stop)
            yield plan, step, end
            step = end

    def _without_gaps(self, y: Tensor, plan: Plan, start: int) -> tuple[Tensor, Tensor | None]:
        """y with zeros for what is not observed, and a mask of what is, if there are gaps that were not planned."""
        self._check_within(plan, start + y.shape[-2])
        sensors = plan.parts["observation"].shape[-2]
        if y.is_complex():
            raise TypeError("y is complex: use the diagonal filters for complex states.")
        if y.shape[-1] != sensors:
            raise ValueError(f"y has shape {tuple(y.shape)}, but there are {sensors} sensors: that is its last axis.")
        if "observed" in plan.parts and y.shape[-2]:
            planned = unroll(window(plan.parts["observed"], start, start + y.shape[-2]), y.shape[-2])
            y = torch.where(planned[..., 0].to(y.device), y, 0)
        return (y, None) if self.missing == "planned" else split_gaps(y)

    def _expected(self, steps: int) -> Iterator[tuple[Matrices, int]]:
        """The gains of the first `steps` steps, span by span, each with its length."""
        first = self._first_plan(as_count("steps", steps))
        self._check_within(first, steps)
        for plan, start, stop in self._spans(first, 0, steps):
            yield plan.span(start, stop), stop - start


def traces(schedule: Tensor, steps: int) -> Tensor:
    """(*batch, steps), from a schedule that may be shorter."""
    return unroll(trace(schedule)[..., None, None], steps)[..., 0, 0]


def _same(before: Sequence[Tensor], now: Sequence[Tensor]) -> bool:
    """Values are compared, since fused optimisers and `.data` leave version counters alone."""
    return len(before) == len(now) and all(
        old.dtype == new.dtype and old.device == new.device and old.device.type != "meta" and torch.equal(old, new)
        for old, new in zip(before, now, strict=True)
    )

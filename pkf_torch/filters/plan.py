"""Gains that are planned from the model, once, and planned further only when they must be."""

import copy
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.diffuse import DiffusePart, DiffuseParts
from pkf_torch.filters.gains import Riccati, Sensors, plan_kalman
from pkf_torch.filters.host import moved
from pkf_torch.filters.snapshot import Snapshot
from pkf_torch.linalg import holds, identity_like, is_transformed
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.schedule import any_by_step, at, batch_of, length, longest, window, windows_by_item
from pkf_torch.statespace.system import System

Value = TypeVar("Value")

# One plan holds at most this many steps.
MOST_STEPS = 4096


class Gains(NamedTuple):
    """The float64 schedules of a stretch of steps. The last three are records of the filter's own."""

    system: System
    sensors: Sensors
    kalman: Riccati
    diffuse: DiffuseParts | None
    objective: Any  # what it plans from, beside the model
    running: Any = ()  # what it needs to run
    analysis: Any = ()  # what it needs to plan further, or to work out its error


class KalmanRun(NamedTuple):
    """What running the Kalman filter takes."""

    closed_loop: Tensor
    gain: Tensor
    sensor: Tensor
    reduction: Tensor | None
    transition: Tensor
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None

    @classmethod
    def of(cls, gains: Gains) -> "KalmanRun":
        system = gains.system
        return cls(
            gains.kalman.closed_loop,
            gains.kalman.gain,
            gains.sensors.matrix,
            gains.sensors.reduction,
            system.transition,
            system.control,
            system.transition_offset,
            system.observation_offset,
        )


class Carry(NamedTuple):
    """The matrices that planning carries from one step to the next. `analysis` is None before step 0."""

    error_cov: Tensor
    diffuse: DiffusePart | None = None
    analysis: Any = None

    @classmethod
    def at_start(cls, system: System) -> "Carry":
        identity = identity_like(system.transition)
        return cls(torch.zeros_like(identity), DiffusePart(identity, identity) if system.diffuse else None)

    def restarted(self, system: System, items: Tensor) -> "Carry":
        """With the marked batch items as they are before step 0."""
        chosen = items.to(self.error_cov.device)[..., None, None]
        cleared = map_tensors(lambda matrix: torch.where(chosen, matrix.new_zeros(()), matrix), self)
        if not system.diffuse:
            return cleared
        unknown = chosen * identity_like(self.error_cov)
        parts = (unknown, unknown) if cleared.diffuse is None else (part + unknown for part in cleared.diffuse)
        return cleared._replace(diffuse=DiffusePart(*parts))


# Adds a filter's own schedules to the Kalman filter's, and says whether they converged. It is also given what the step
# before carries, and the number of steps.
Extend = Callable[[Gains, Carry, int], tuple[Gains, bool]]


def kalman_only(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    return gains, True


class Method(NamedTuple):
    """How a kind of filter is planned."""

    extend: Extend = kalman_only
    # The most numbers in each schedule of a plan, and of one that covers a whole horizon and so is never made again.
    plan_numbers: int = 2**23
    horizon_numbers: int = 2**26
    swamped: float = 0.0  # as `plan_kalman` takes it
    is_sequential: bool = False  # whether it decomposes matrices step by step
    has_kernel: bool = False  # whether the kernel `filter_each` runs it, with the objective's first schedule as B


class Limit(NamedTuple):
    """The most steps that may be taken, and what sets that."""

    steps: int
    cause: str
    restarts: bool = True  # whether an item that is reset may take them all again


class PlanSpec(NamedTuple):
    """All that a stream's plans are made from, with schedules from step 0."""

    system: System
    objective: Any
    method: Method
    device: torch.device  # the model's. The schedules are on the CPU if it is planned there.
    observed: Tensor | None = None  # the system's, on that device
    limits: tuple[Limit, ...] = ()
    snapshot: Snapshot | None = None  # of the filter that it was read from
    origins: Tensor | None = None  # the step at which each item was last reset, on the CPU

    def is_current(self, values: list[Tensor], options: object, *, may_wait: bool) -> bool:
        return self.snapshot is None or self.snapshot.is_current(values, options, may_wait=may_wait)

    def check_within(self, stop: int) -> None:
        for limit in self.limits:
            steps = stop - int(self.origins.min()) if limit.restarts and self.origins is not None else stop
            if steps > limit.steps:
                raise InputError(
                    f"step {steps - 1} is past the end of {limit.cause} ({limit.steps} steps): make that longer."
                )

    def between(self, start: int, stop: int) -> tuple[System, Any]:
        """The system and the objective of these steps. An item that was reset counts from there, but for `observed`."""
        if self.origins is None:
            return _windows((self.system, self.objective), start, stop)
        own = functools.partial(windows_by_item, starts=start - self.origins, steps=stop - start)
        system, objective = map_tensors(own, (self.system._replace(observed=None), self.objective))
        return system._replace(observed=_windows(self.system.observed, start, stop)), objective

    def is_constant_from(self, step: int) -> bool:
        latest = 0 if self.origins is None else int(self.origins.max())
        return longest(tensors_in((self.system, self.objective))) <= step - latest + 1


class Plan:
    """The gains from step `start` to `stop`, or for ever if `stop` is None.

    A plan never changes: a stream that runs past its end, or meets a gap that it did not foresee, gets a new one.
    `gains` are on the model's device, and `planned` are the same where they were worked out.
    """

    def __init__(self, spec: PlanSpec, gains: Gains, start: int, stop: int | None, earlier: Carry) -> None:
        self.earlier = earlier
        self.spec = spec
        self.planned = gains
        self.gains = gains if torch.compiler.is_compiling() else moved(gains, spec.device)
        self.start = start
        self.stop = stop
        schedules = list(tensors_in(gains))
        # Where a schedule turns constant.
        self.turns = sorted({start + length(schedule) - 1 for schedule in schedules})
        self.batch_shape = batch_of(schedules)
        self._noisy = _listed(getattr(gains.analysis, "noisy", True))
        self._running = (KalmanRun.of(self.gains), self.gains.running)
        self._memo: dict[Hashable, Any] = {}

    def covers(self, step: int) -> bool:
        return self.stop is None or step < self.stop

    def needs_gains_by_item(self, step: int) -> bool:
        """Whether going on from this step means planning for each batch item."""
        return not self.covers(step) and self.before(step).error_cov.shape[:-2].numel() > 1

    def noisy(self, start: int, stop: int) -> list[bool]:
        """Whether each of these steps uses fresh noise."""
        listed = self._noisy[start - self.start : stop - self.start]
        return listed + self._noisy[-1:] * (stop - start - len(listed))

    def before(self, step: int) -> Carry:
        """What the step before this one carries."""
        if step == self.start:
            return self.earlier
        gains = self.planned
        carried = Carry(gains.kalman.error_cov, gains.diffuse and gains.diffuse.filtered, gains.analysis)
        return map_tensors(lambda schedule: at(schedule, step - 1 - self.start), carried)

    def handed_over(self, step: int, spec: PlanSpec, before: Carry) -> "Plan":
        """A plan of no steps, from which the stream goes on with another spec or other covariances."""
        plan = copy.copy(self)
        plan.spec, plan.earlier = spec, before
        plan.start = plan.stop = step
        return plan

    def span(self, start: int, stop: int) -> Gains:
        return _windows(self.gains, start - self.start, stop - self.start)

    def running(self, start: int, stop: int, like: Tensor) -> tuple[KalmanRun, Any]:
        """What these steps need to run, with the dtype and device of `like`."""

        def cast(record: Value) -> Value:
            return map_tensors(lambda schedule: schedule.to(like), record)

        if torch.compiler.is_compiling():
            return cast(_windows(self._running, start - self.start, stop - self.start))
        whole = self.remember((like.dtype, like.device), lambda: cast(self._running))
        if start >= self.turns[-1]:
            settled = self.turns[-1] - self.start
            return self.remember(("settled", like.dtype, like.device), lambda: _windows(whole, settled, settled + 1))
        return _windows(whole, start - self.start, stop - self.start)

    def remember(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if is_transformed():
            return make()
        # What is made without a graph, or for inference, would cut or break a later backward pass.
        key = key, torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def spans(self, start: int, stop: int, mask: Tensor | None = None) -> Iterator[tuple["Plan", int, int]]:
        """Cover the steps from `start` to `stop` with plans. `mask`, (*batch, time, m), marks what y holds."""
        if mask is None and stop > start and self.covers(stop - 1):
            yield self, start, stop
            return
        first_gap = last_gap = stop
        if mask is not None:
            gappy = (~mask).movedim(-2, 0).flatten(1).any(1)
            gaps = range(len(gappy)) if is_transformed(gappy) else gappy.nonzero()[:, 0].tolist()
            first_gap = start + gaps[0]
            last_gap = start + gaps[-1]
            shared = mask.reshape(-1, *mask.shape[-2:])[0]
            mask = (shared if holds(mask == shared) else mask)[..., None]
        plan = self
        step = start
        while step < stop:
            end = first_gap if step < first_gap else stop
            if mask is not None and first_gap <= step <= last_gap:
                plan = make_plan(plan.spec, plan.before(step), step, last_gap + 1, mask[..., step - start :, :, :])
            elif not plan.covers(step):
                plan = make_plan(plan.spec, plan.before(step), step, end)
            end = end if plan.stop is None else min(end, plan.stop)
            yield plan, step, end
            step = end


def _listed(flags: Tensor | bool) -> list[bool]:
    """Whether any item's flag is set, at each step. Flags that cannot be read count as set."""
    if isinstance(flags, bool):
        return [flags]
    return [True] if flags.is_meta or is_transformed(flags) else any_by_step(flags).cpu().tolist()


def _windows(record: Value, start: int, stop: int) -> Value:
    return map_tensors(lambda schedule: window(schedule, start, stop), record)


def first_plan(spec: PlanSpec, stop: int) -> Plan:
    return make_plan(spec, Carry.at_start(spec.system), 0, stop)


def make_plan(spec: PlanSpec, before: Carry, start: int, stop: int, mask: Tensor | None = None) -> Plan:
    """Plan from `start` towards `stop`, as far as one plan can hold. `mask` is (*batch, time, m, 1)."""
    parts = tensors_in((spec.system, spec.objective, before.error_cov[..., None, :, :], mask))
    items = batch_of(parts).numel()
    stop = min(stop, start + _most_steps(spec, items, mask))
    system, objective = spec.between(start, stop)
    mask = None if mask is None else window(mask, 0, stop - start)
    # Many sets of gains are work enough for the device.
    device = spec.device if items > 1 and not spec.method.is_sequential else spec.system.transition.device
    gains, converged = _plan_gains(*moved((system, objective, before, mask), device), spec.method, stop - start)
    is_endless = converged and mask is None and spec.is_constant_from(stop - 1)
    return Plan(spec, gains, start, None if is_endless else stop, before)


def _plan_gains(
    system: System, objective: Any, before: Carry, mask: Tensor | None, method: Method, steps: int
) -> tuple[Gains, bool]:
    sensors, kalman, diffuse, kalman_converged = plan_kalman(
        system, before.error_cov, steps, mask, before.diffuse, method.swamped
    )
    gains, converged = method.extend(Gains(system, sensors, kalman, diffuse, objective), before, steps)
    return gains, kalman_converged and converged


def _most_steps(spec: PlanSpec, items: int, mask: Tensor | None) -> int:
    size = spec.system.transition.shape[-1]
    per_step = size * size
    if mask is not None:
        per_step = max(size, mask.shape[-2]) * max(size, spec.system.observation_cov.shape[-1])
    per_step *= max(items, 1)
    most = min(MOST_STEPS, max(spec.method.plan_numbers // per_step, 1))
    horizon = max(map(length, tensors_in(spec.objective)), default=0)
    return max(most, horizon) if mask is None and horizon * per_step <= spec.method.horizon_numbers else most

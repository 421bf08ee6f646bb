"""Gains that are planned from the model, once, and planned further only when they must be."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.diffuse import DiffusePart, DiffuseParts
from pkf_torch.filters.gains import Riccati, Sensors, plan_kalman
from pkf_torch.filters.host import on_host
from pkf_torch.filters.missing import Missing, split_gaps
from pkf_torch.linalg import holds, identity_like, is_transformed
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.schedule import any_by_step, at, length, longest, unroll, window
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


# Adds a filter's own schedules to the Kalman filter's, and says whether they converged. It is given the matrices of the
# step before, or None at step 0, and the number of steps.
Extend = Callable[[Gains, Gains | None, int], tuple[Gains, bool]]


def kalman_only(gains: Gains, before: Gains | None, steps: int) -> tuple[Gains, bool]:
    return gains, True


class Method(NamedTuple):
    """How a kind of filter is planned."""

    extend: Extend = kalman_only
    # The most numbers in each schedule of a plan, and of one that covers a whole horizon and so is never made again.
    plan_numbers: int = 2**23
    horizon_numbers: int = 2**26
    swamped: float = 0.0  # as `plan_kalman` takes it
    is_sequential: bool = False  # whether it decomposes matrices step by step

    def call(self, plan: Callable[..., Value], system: System, *others: Any) -> Value:
        """`plan(system, *others)`, worked out on the device that suits this method."""
        return on_host(plan, system, *others) if self.is_sequential else plan(system, *others)


class Limit(NamedTuple):
    """The most steps that a stream may take, and what sets that."""

    steps: int
    cause: str


class PlanSpec(NamedTuple):
    """All that a stream's plans are made from, with schedules from step 0."""

    system: System
    objective: Any
    method: Method
    limit: Limit | None


class Plan:
    """The gains from step `start` to `stop`, or for ever if `stop` is None.

    A plan never changes: a stream that runs past its end, or meets a gap that it did not foresee, gets a new one.
    """

    def __init__(self, spec: PlanSpec, gains: Gains, start: int, stop: int | None, earlier: Gains | None) -> None:
        self._earlier = earlier
        self.spec = spec
        self.gains = gains
        self.start = start
        self.stop = stop
        schedules = list(tensors_in(gains))
        # Where a schedule turns constant. Running up to each in turn lets a constant be applied as one matrix.
        self.turns = sorted({start + length(schedule) - 1 for schedule in schedules})
        self.batch_shape = torch.broadcast_shapes(*{schedule.shape[:-3] for schedule in schedules})
        flags = getattr(gains.analysis, "noisy", None)
        known = flags is not None and not flags.is_meta and not is_transformed(flags)
        self._noisy = any_by_step(flags).tolist() if flags is not None and known else [True]
        self._running = (KalmanRun.of(gains), gains.running)
        self._memo: dict[Hashable, Any] = {}

    def covers(self, step: int) -> bool:
        return self.stop is None or step < self.stop

    def noisy(self, start: int, stop: int) -> list[bool]:
        """Whether each of these steps uses fresh noise."""
        listed = self._noisy[start - self.start : stop - self.start]
        return listed + self._noisy[-1:] * (stop - start - len(listed))

    def before(self, step: int) -> Gains | None:
        """The matrices of the step before this one, or None at step 0."""
        if step == self.start:
            return self._earlier
        return map_tensors(lambda schedule: at(schedule, step - 1 - self.start), self.gains)

    def span(self, start: int, stop: int) -> Gains:
        return _windows(self.gains, start - self.start, stop - self.start)

    def running(self, start: int, stop: int, like: Tensor) -> tuple[KalmanRun, Any]:
        """What these steps need to run, with the dtype and device of `like`."""

        def cast(record: Value) -> Value:
            return map_tensors(lambda schedule: schedule.to(like), record)

        if torch.compiler.is_compiling():
            return cast(_windows(self._running, start - self.start, stop - self.start))
        whole = self.remember((like.dtype, like.device), lambda: cast(self._running))
        return _windows(whole, start - self.start, stop - self.start)

    def remember(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if is_transformed():
            return make()
        # What is made without a graph, or for inference, would cut or break a later backward pass.
        key = key, torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def check_within(self, stop: int) -> None:
        limit = self.spec.limit
        if limit is not None and stop > limit.steps:
            raise InputError(
                f"step {stop - 1} is past the end of {limit.cause} ({limit.steps} steps): make that longer."
            )

    def without_gaps(self, y: Tensor, start: int, missing: Missing) -> tuple[Tensor, Tensor | None]:
        """y with zeros for what is not observed, and a mask of what is, if there are gaps that were not planned."""
        system = self.spec.system
        steps = y.shape[-2]
        self.check_within(start + steps)
        sensors = system.observation.shape[-2]
        if y.is_complex():
            raise TypeError("y is complex: use the diagonal filters for complex states.")
        if y.shape[-1] != sensors:
            raise InputError(f"y has shape {tuple(y.shape)}, but there are {sensors} sensors: that is its last axis.")
        if system.observed is not None and steps:
            planned = unroll(window(system.observed, start, start + steps), steps)
            y = torch.where(planned[..., 0].to(y.device), y, 0)
        return (y, None) if missing == "planned" else split_gaps(y)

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
            mask = (shared if holds(mask == shared) else mask)[..., None].to(self.spec.system.transition.device)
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


def _windows(record: Value, start: int, stop: int) -> Value:
    return map_tensors(lambda schedule: window(schedule, start, stop), record)


def make_plan(spec: PlanSpec, before: Gains | None, start: int, stop: int, mask: Tensor | None = None) -> Plan:
    """Plan from `start` towards `stop`, as far as one plan can hold. `mask` is (*batch, time, m, 1)."""
    stop = min(stop, start + _most_steps(spec, _error_cov_before(spec.system, before), mask))
    system, objective = _windows((spec.system, spec.objective), start, stop)
    mask = None if mask is None else window(mask, 0, stop - start)
    gains, converged = spec.method.call(_plan_gains, system, objective, before, mask, spec.method, stop - start)
    steady = mask is None and longest(tensors_in((spec.system, spec.objective))) <= stop
    return Plan(spec, gains, start, None if converged and steady else stop, before)


def _plan_gains(
    system: System, objective: Any, before: Gains | None, mask: Tensor | None, method: Method, steps: int
) -> tuple[Gains, bool]:
    sensors, kalman, diffuse, kalman_converged = plan_kalman(
        system, _error_cov_before(system, before), steps, mask, diffuse_before(system, before), method.swamped
    )
    gains, converged = method.extend(Gains(system, sensors, kalman, diffuse, objective), before, steps)
    return gains, kalman_converged and converged


def _error_cov_before(system: System, before: Gains | None) -> Tensor:
    return system.transition.new_zeros(system.transition.shape[-2:]) if before is None else before.kalman.error_cov


def diffuse_before(system: System, before: Gains | None) -> DiffusePart | None:
    """What a diffuse start has left unknown before a plan's first step."""
    if before is None:
        identity = identity_like(system.transition)
        return DiffusePart(identity, identity) if system.diffuse else None
    return None if before.diffuse is None else before.diffuse.filtered


def _most_steps(spec: PlanSpec, error_cov: Tensor, mask: Tensor | None) -> int:
    size = error_cov.shape[-1]
    batches = {part.shape[:-3] for part in tensors_in((spec.system, spec.objective, mask))} | {error_cov.shape[:-2]}
    per_step = size * size
    if mask is not None:
        per_step = max(size, mask.shape[-2]) * max(size, spec.system.observation_cov.shape[-1])
    per_step *= max(torch.broadcast_shapes(*batches).numel(), 1)
    most = min(MOST_STEPS, max(spec.method.plan_numbers // per_step, 1))
    horizon = max(map(length, tensors_in(spec.objective)), default=0)
    return max(most, horizon) if mask is None and horizon * per_step <= spec.method.horizon_numbers else most

"""The base of the filters whose gains are planned: what each kind supplies, and when a plan is made."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.cache import PlanCache
from pkf_torch.filters.contract import (
    check_noise,
    check_started,
    check_unused_noise,
    checked_mask,
    detach,
    no_steps,
)
from pkf_torch.filters.diffuse import with_infinities
from pkf_torch.filters.gate import outliers
from pkf_torch.filters.host import moved, planning_device
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern, without_nan
from pkf_torch.filters.path import KalmanPath, kalman_path
from pkf_torch.filters.plan import Gains, KalmanRun, Limit, Method, Plan, PlanSpec
from pkf_torch.filters.readings import Readings, examined, examined_unless
from pkf_torch.filters.runner import Inputs, run_plan
from pkf_torch.filters.shapes import ModelFilter
from pkf_torch.filters.snapshot import Snapshot, tensors_of
from pkf_torch.filters.state import FilterState, gradient_link
from pkf_torch.filters.unplanned import run_unplanned, runs_unplanned
from pkf_torch.linalg import needs_gradients
from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count, broadcast_batches
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.low_rank import decoded
from pkf_torch.statespace.model import LinearGaussianModel, parts_of, system_of
from pkf_torch.statespace.precision import are_products_coarse
from pkf_torch.statespace.schedule import traces, trim, unroll
from pkf_torch.statespace.system import System, check_controls, refuse_lost_controls


class LinearFilter(ModelFilter[FilterState]):
    """A filter with planned gains, whose output is the Kalman estimate plus `realism` times an offset."""

    _method = Method()
    _gate: float | None = None
    # The vectors carried beside the Kalman estimate, and the noise that a step takes for each state.
    _extra_means = 0
    _noises = 0
    _least_precision = torch.float32

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        observed: ArrayLike | None = None,
        missing: Missing = "detect",
    ) -> None:
        super().__init__()
        if isinstance(model, DiagonalGaussianModel):
            raise TypeError(
                f"{type(self).__name__} needs a LinearGaussianModel: for a DiagonalGaussianModel, use "
                "DiagonalKalmanFilter, DiagonalTicFilter, DiagonalPerceptualFilter or DiagonalKalmanSmoother."
            )
        if not isinstance(model, LinearGaussianModel):
            raise TypeError(f"model is a {type(model).__name__}: pass a LinearGaussianModel.")
        self.model = model
        self.missing = checked_missing(missing)
        self._horizon = None if horizon is None else as_count("horizon", horizon, 1)
        self._observed = None if observed is None else checked_pattern(observed).tolist()
        self._cache = PlanCache()
        for limit in self._limits():
            if self._horizon is not None and limit.steps < self._horizon:
                raise InputError(f"horizon is {self._horizon}, but {limit.cause} has only {limit.steps} steps.")

    @property
    def horizon(self) -> int | None:
        """The number of steps that it was planned for, or None for an endless stream."""
        return self._horizon

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return self._noises * self.model.state_size

    def initial_state(self, batch_shape: Sequence[int] = ()) -> FilterState:
        return self._start(self._first_plan(None), batch_shape)._replace(coarse_products=are_products_coarse())

    def flush(self, state: FilterState) -> Tensor:
        return decoded(self.model, no_steps(state.means[0], state.dtype))

    def reset(self, state: FilterState, mask: ArrayLike) -> FilterState:
        check_started(state)
        items = checked_mask(mask, state.means[0].shape[:-1]).cpu()
        return self._restarted(self._resumed(state, 1), items) if state.step and items.any() else state

    def expected_mse(self, steps: int) -> Tensor:
        """The exact mean squared error at each step, summed over the state's entries.

        Args:
            steps: how many steps.

        Returns:
            (*model batch, steps).
        """
        batch, like = self.model.batch_shape, self.model.transition
        errors = [like.new_zeros(*batch, 0, dtype=torch.float64)]
        offset_cov = errors[0].new_zeros(like.shape[-2:])
        for gains, count in self._expected(steps):
            excess, offset_cov = self._excess_error(gains, offset_cov, count)
            error_cov = unroll(gains.kalman.error_cov, count)
            if gains.diffuse is not None:
                diffuse = map_tensors(functools.partial(unroll, steps=count), gains.diffuse.filtered)
                error_cov = with_infinities(error_cov, diffuse)
            errors.append((traces(error_cov, count) + self._realism**2 * excess).expand(*batch, count))
        return torch.cat(errors, -1).to(self.model.dtype)

    def _objective(self, system: System) -> Any:
        """A record of the schedules, from step 0, that this filter plans from beside the model's."""
        return ()

    def _options(self) -> tuple[object, ...]:
        """What its plans depend on, beside its tensors."""
        return self._method, self._horizon, self._observed, self.model.time_varying, self.model.is_stationary

    def _check_follows(self, state: FilterState) -> None:
        """Refuse a stream from another filter or model, if this one cannot rightly take it on."""
        spec, size = state.plan.spec, self.model.state_size
        if spec.method.extend is not self._method.extend:
            raise InputError(f"this state is from another kind of filter than {type(self).__name__}: start a new one.")
        if state.means[0].shape[-1] != size:
            raise InputError(f"this state has {state.means[0].shape[-1]} entries, but the model's have {size}.")

    def _excess_error(self, gains: Gains, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The trace of the offset's covariance at each step, and that covariance after the last."""
        return offset_cov.new_zeros(()), offset_cov

    def _offset(
        self, kalman: KalmanRun, own: Any, path: KalmanPath, extra: Sequence[Tensor], noise: Any
    ) -> tuple[Tensor | None, tuple[Tensor, ...]]:
        """The output less the Kalman estimate over a span, and the extra vectors after it."""
        return None, ()

    def _forward(
        self, y: Tensor, generator: torch.Generator | None, noise: Tensor | None, controls: ArrayLike | None
    ) -> Tensor:
        values = tensors_of(self)
        plan = self._cache.likely_plan(values, self._options(), y.shape[-2], self._most_steps())
        readings = None
        if plan is not None and plan.spec.snapshot is not None:
            # One sync shows both whether the model is unchanged, and what y holds.
            state = self._start(plan, y.shape[:-2])
            readings = examined_unless(plan.spec.snapshot.differs(values), y, state, self.missing)
        if readings is None:
            state = self._state_for(y)
            readings = examined(y, state, self.missing)
        return self._filter(readings, y.dtype, state, generator, noise, controls)[0]

    def _limits(self) -> tuple[Limit, ...]:
        counts = {"the horizon": self._horizon, "the model's time axis": self.model.steps}
        limits = tuple(Limit(steps, cause) for cause, steps in counts.items() if steps is not None)
        return limits if self._observed is None else (*limits, Limit(len(self._observed), "observed", restarts=False))

    def _system(self) -> System:
        device = planning_device(self.model, is_sequential=self._method.is_sequential)
        system = system_of(self.model, moved(parts_of(self.model), device))
        if self._observed is None:
            return system
        observed = trim(torch.tensor(self._observed, device="cpu")[:, None, None])
        return system._replace(observed=moved(observed, device))

    def _spec(self) -> PlanSpec:
        system = self._system()
        device = self.model.transition.device
        observed = moved(system.observed, device)
        snapshot = Snapshot(tensors_of(self), self._options())
        return PlanSpec(system, self._objective(system), self._method, device, observed, self._limits(), snapshot)

    def _most_steps(self) -> int | None:
        return min((limit.steps for limit in self._limits()), default=None)

    def _first_plan(self, steps: int | None) -> Plan:
        return self._cache.first_plan(tensors_of(self), self._options(), self._spec, steps, self._most_steps())

    def _resumed(self, state: FilterState, steps: int) -> FilterState:
        """The state, set to go on from its covariances with the model as it is now."""
        if not steps:
            return state
        old = state.plan.spec
        is_current = old.is_current(tensors_of(self), self._options(), may_wait=self.missing == "detect")
        if is_current and not self._is_detached(state.link):
            return state
        batch = state.means[0].shape[:-1]
        if state.step == 0:
            return self._start(self._first_plan(steps), batch)._replace(coarse_products=state.coarse_products)
        if not is_current:
            self._check_follows(state)
        broadcast_batches(state=batch, model=self.model.batch_shape)
        spec = self._spec()._replace(origins=old.origins)
        is_attached = state.link is not None and needs_gradients(state.link)
        before = state.plan.before(state.step)
        plan = state.plan.handed_over(state.step, spec, before if is_attached else detach(before))
        link = gradient_link(plan)
        means = tuple(mean.expand(*torch.broadcast_shapes(batch, self.model.batch_shape), -1) for mean in state.means)
        state = state._replace(means=means, plan=plan, link=state.link if link is None and is_attached else link)
        return state if old.origins is None else self._restarted(state, old.origins == state.step)

    def _restarted(self, state: FilterState, items: Tensor) -> FilterState:
        """`items`, on the CPU, marks those whose next step is their first."""
        if not items.any():
            return state
        spec = state.plan.spec
        origins = torch.where(items, state.step, 0 if spec.origins is None else spec.origins)
        before = state.plan.before(state.step).restarted(spec.system, items)
        chosen = items.to(state.means[0].device)[..., None]
        starts = self._start(self._first_plan(1), items.shape).means
        means = tuple(start.to(mean).where(chosen, mean) for start, mean in zip(starts, state.means, strict=True))
        plan = state.plan.handed_over(state.step, spec._replace(origins=origins), before)
        return state._replace(means=means, plan=plan)

    def _expected(self, steps: int) -> Iterator[tuple[Gains, int]]:
        """The gains of the first `steps` steps, span by span, each with its length."""
        first = self._first_plan(as_count("steps", steps))
        first.spec.check_within(steps)
        for plan, start, stop in first.spans(0, steps):
            yield plan.span(start, stop), stop - start

    def _state_for(self, y: Tensor) -> FilterState:
        return self._start(self._first_plan(y.shape[-2]), y.shape[:-2])

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        batch = broadcast_batches(batch_shape=batch_shape, model=plan.batch_shape)
        mean = plan.gains.system.start.expand(*batch, -1)
        return FilterState(
            0, (mean, *(torch.zeros_like(mean) for _ in range(self._extra_means))), plan, None, gradient_link(plan)
        )

    def _run(
        self,
        y: Tensor,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, FilterState]:
        state = self._resumed(state, y.shape[-2])
        return self._filter(examined(y, state, self.missing), y.dtype, state, generator, noise, controls)

    def _filter(
        self,
        readings: Readings,
        dtype: torch.dtype,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, FilterState]:
        """The output, in `dtype`, and the next state."""
        y, has_gaps = readings
        state, inputs = self._conformed(y, state, generator, noise, controls)
        has_gaps = has_gaps or self._gate is not None
        if (has_gaps or state.plan.needs_gains_by_item(state.step)) and runs_unplanned(state, inputs, self._gate):
            estimates, offsets, state = run_unplanned(state, inputs, self._gate, generator)
            return self._blended(estimates, offsets).to(dtype), state.after_call(dtype)
        y, mask = without_nan(self._gated(y, state, controls)) if has_gaps else (y, None)
        noise_size = self._noises * state.means[0].shape[-1]
        output, state = run_plan(self._advance, state, inputs._replace(y=y), mask, noise_size, generator)
        return output.to(dtype), state.after_call(dtype)

    def _conformed(
        self,
        y: Tensor,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[FilterState, Inputs]:
        """The state, with vectors for the whole batch in the working precision, and the checked inputs."""
        steps = y.shape[-2]
        size = state.means[0].shape[-1]
        # A compiled step cannot turn TF32 off, so it keeps clear of float32.
        least = torch.float64 if state.coarse_products and torch.compiler.is_compiling() else self._least_precision
        like = y.new_empty(0, dtype=torch.promote_types(y.dtype, least))
        pushes = check_controls(state.plan.spec.system, controls, steps, like)
        if self.missing == "detect":
            refuse_lost_controls(pushes)
        push_batch = () if pushes is None else pushes.shape[:-2]
        batch = broadcast_batches(y=y.shape[:-2], state=state.means[0].shape[:-1], controls=push_batch)
        if self._noises:
            check_noise(noise, generator, (*batch, steps, self._noises * size))
        else:
            check_unused_noise(noise, generator, (*batch, steps, size))
        state = state._replace(means=tuple(mean.to(like).expand(*batch, -1) for mean in state.means))
        return state, Inputs(y, pushes, noise if self._noises else None)

    def _gated(self, y: Tensor, state: FilterState, controls: ArrayLike | None) -> Tensor:
        """y, with NaN for any readings that a gate shuts out."""
        return y if self._gate is None else y.where(~outliers(y, state, controls, self._gate), torch.nan)

    def _advance(
        self, kalman: KalmanRun, own: Any, means: Sequence[Tensor], inputs: Inputs
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The filter's equations, over steps whose gains are known."""
        path = kalman_path(kalman, means[0], inputs.y, inputs.controls)
        offsets, extra = self._offset(kalman, own, path, means[1:], inputs.noise)
        return self._blended(path.means[..., 1:, :], offsets), (path.means[..., -1, :], *extra)

    def _blended(self, estimates: Tensor, offsets: Tensor | None) -> Tensor:
        """output = x* + λ d, as a new tensor."""
        if offsets is None:
            return estimates.clone(memory_format=torch.contiguous_format)
        return estimates.add(offsets, alpha=self._realism)

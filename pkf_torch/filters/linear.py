"""Running a planned filter on data."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.errors import InputError
from pkf_torch.filters.blocks import block_steps, make_block
from pkf_torch.filters.cache import PlanCache
from pkf_torch.filters.contract import (
    Filter,
    check_noise,
    detach,
    draw_steps,
    full_precision,
    needs_gradients,
    no_steps,
    working_dtype,
)
from pkf_torch.filters.diffuse import with_infinities
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern
from pkf_torch.filters.plan import Brief, Gains, KalmanRun, Limit, Method, Plan, make_plan
from pkf_torch.filters.prior import check_prior, is_ruled_out
from pkf_torch.filters.steps import STRETCH, Steps, are_small, make_steps
from pkf_torch.linalg import holds, is_transformed
from pkf_torch.records import map_tensors, tensors_in
from pkf_torch.statespace.checks import ArrayLike, as_count, broadcast_batches
from pkf_torch.statespace.model import LinearGaussianModel, like_model, system_of
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.schedule import apply, length, longest, traces, trim, unroll
from pkf_torch.statespace.system import System, check_controls, known_drive

# On the CPU, steps are run in pieces of about this many numbers, which stay in the cache.
_PIECE_NUMBERS = 2**19


class FilterState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    means: tuple[Tensor, ...]
    plan: Plan
    dtype: torch.dtype | None = None
    link: Tensor | None = None  # passes gradients to the model if the plan does, until the state is detached

    def after(self, steps: int, means: tuple[Tensor, ...], plan: Plan, dtype: torch.dtype) -> "FilterState":
        return FilterState(self.step + steps, means, plan, dtype, self.link if torch.is_grad_enabled() else None)


def _link(plan: Plan) -> Tensor | None:
    return next((part for part in tensors_in(plan.brief) if part.requires_grad), None)


def screened(y: Tensor, state: FilterState, missing: Missing) -> tuple[Tensor, Tensor | None]:
    """y with zeros for what is not observed, and a mask of what is, if there are gaps that were not planned."""
    found = state.plan.without_gaps(y.to(working_dtype(y)), state.step, missing)
    if state.step == 0 and missing == "detect":
        broadcast_batches(y=y.shape[:-2], state=state.means[0].shape[:-1])
        check_prior(state.plan, y)
    return found


class KalmanPath(NamedTuple):
    """The Kalman estimates over a span, the one before it first, and the readings less what is known to drive them."""

    means: Tensor
    readings: Tensor
    drive: Tensor | None


def kalman_path(gains: KalmanRun, start: Tensor, y: Tensor, controls: Tensor | None) -> KalmanPath:
    """x = (I − K C) A x + K (y − d − C b) + b, where b is the known drive."""
    steps = y.shape[-2]
    if gains.observation_offset is not None:
        y = y - unroll(gains.observation_offset, steps)[..., 0]
    readings = y if gains.reduction is None else apply(gains.reduction, y)
    drive = known_drive(gains.control, gains.transition_offset, controls, steps)
    if drive is None:
        return KalmanPath(recur(gains.closed_loop, apply(gains.gain, readings), start), readings, None)
    readings = readings - apply(gains.sensor, drive)
    return KalmanPath(recur(gains.closed_loop, apply(gains.gain, readings) + drive, start), readings, drive)


class LinearFilter(Filter[FilterState]):
    """A filter with planned gains, whose output is the Kalman estimate plus `realism` times an offset."""

    _method = Method()
    # The vectors carried beside the Kalman estimate, and the noise that a step takes for each state.
    _extra_means = 0
    _noises = 0
    _least_precision = torch.float32
    _realism = 0.0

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
        self.model = model
        self.missing = checked_missing(missing)
        self._horizon = None if horizon is None else as_count("horizon", horizon, 1)
        self._observed = None if observed is None else checked_pattern(observed)
        self._cache = PlanCache()
        limit = self._limit()
        if limit is not None and self._horizon is not None and limit.steps < self._horizon:
            raise InputError(f"horizon is {self._horizon}, but {limit.cause} has only {limit.steps} steps.")

    @property
    def horizon(self) -> int | None:
        return self._horizon

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return self._noises * self.model.state_size

    def initial_state(self, batch_shape: Sequence[int] = ()) -> FilterState:
        return self._start(self._first_plan(None), batch_shape)

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole sequences: (*batch, time, m) -> (*batch, time, n)."""
        y = self._observations(y, timed=True)
        with full_precision(y.device):
            plan = self._ready_plan(y)
            state = self._state_for(y) if plan is None else self._start(plan, y.shape[:-2])
            return self._filter(y, state, generator, noise, controls, self.missing if plan is None else "planned")[0]

    def flush(self, state: FilterState) -> Tensor:
        return no_steps(state.means[0], state.dtype)

    def expected_mse(self, steps: int) -> Tensor:
        """The exact mean squared error at each step, summed over the state's entries: (*model batch, steps)."""
        batch, like = self.model.batch_shape, self.model.transition
        errors = [like.new_zeros(*batch, 0, dtype=torch.float64)]
        offset_cov = errors[0].new_zeros(like.shape[-2:])
        for gains, count in self._expected(steps):
            excess, offset_cov = self._excess_error(gains, offset_cov, count)
            unknown = None if gains.unknown is None else unroll(gains.unknown.filtered, count)
            error_cov = with_infinities(unroll(gains.kalman.error_cov, count), unknown)
            errors.append((traces(error_cov, count) + self._realism**2 * excess).expand(*batch, count))
        return torch.cat(errors, -1).to(self.model.dtype)

    def _aim(self, system: System) -> Any:
        """A record of the schedules, from step 0, that this filter plans from beside the model's."""
        return ()

    def _excess_error(self, gains: Gains, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The trace of the offset's covariance at each step, and that covariance after the last."""
        return offset_cov.new_zeros(()), offset_cov

    def _offset(
        self, kalman: KalmanRun, own: Any, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor | None, tuple[Tensor, ...]]:
        """The output less the Kalman estimate over a span, and the extra vectors after it."""
        return None, ()

    def _default_tensor(self) -> Tensor:
        return like_model(self.model)

    def _limit(self) -> Limit | None:
        observed = None if self._observed is None else len(self._observed)
        limits = {"the horizon": self._horizon, "observed": observed, "the model's time axis": self.model.steps}
        known = [Limit(steps, cause) for cause, steps in limits.items() if steps is not None]
        return min(known, key=lambda limit: limit.steps, default=None)

    def _system(self) -> System:
        system = system_of(self.model)
        if self._observed is None:
            return system
        return system._replace(observed=trim(self._observed[:, None, None]).to(system.transition.device))

    def _brief(self) -> Brief:
        system = self._system()
        return Brief(system, self._aim(system), self._method, self._limit())

    def _values(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _most_steps(self) -> int | None:
        limit = self._limit()
        return None if limit is None else limit.steps

    def _first_plan(self, steps: int | None) -> Plan:
        return self._cache.first_plan(self._values(), self._brief, steps, self._most_steps())

    def _ready_plan(self, y: Tensor) -> Plan | None:
        """The last plan, if one sync shows that the model is unchanged and that y needs no closer look."""
        likely = self._cache.likely_plan(self._values(), y.shape[-2], self._most_steps())
        if likely is None or not y.numel() or y.is_complex() or y.shape[-1] != self.model.observation_size:
            return None
        plan, ready = likely
        if self.missing == "detect":
            broadcast_batches(y=y.shape[:-2], model=plan.batch_shape)
            ready = ready & y.sum(dtype=working_dtype(y)).isfinite().to(ready.device) & ~is_ruled_out(plan, y)
        return plan if holds(ready) else None

    def _resumed(self, state: FilterState, steps: int) -> FilterState:
        """A detached state goes on from its covariances, with gains that are planned from the model as it is now."""
        if not steps or not self._is_detached(state.link):
            return state
        if state.step == 0:
            return self._start(self._first_plan(steps), state.means[0].shape[:-1])
        state.plan.check_within(state.step + steps)
        plan = make_plan(self._brief(), detach(state.plan.before(state.step)), state.step, state.step + steps)
        return state._replace(plan=plan, link=_link(plan))

    def _expected(self, steps: int) -> Iterator[tuple[Gains, int]]:
        """The gains of the first `steps` steps, span by span, each with its length."""
        first = self._first_plan(as_count("steps", steps))
        first.check_within(steps)
        for plan, start, stop in first.spans(0, steps):
            yield plan.span(start, stop), stop - start

    def _state_for(self, y: Tensor) -> FilterState:
        return self._start(self._first_plan(y.shape[-2]), y.shape[:-2])

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        batch = broadcast_batches(batch_shape=batch_shape, model=plan.batch_shape)
        mean = plan.brief.system.start.expand(*batch, -1)
        return FilterState(
            0, (mean, *(torch.zeros_like(mean) for _ in range(self._extra_means))), plan, None, _link(plan)
        )

    def _run(
        self,
        y: Tensor,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, FilterState]:
        return self._filter(y, self._resumed(state, y.shape[-2]), generator, noise, controls, self.missing)

    def _filter(
        self,
        y: Tensor,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
        missing: Missing,
    ) -> tuple[Tensor, FilterState]:
        first, means, plan = state[:3]
        dtype = y.dtype
        steps = y.shape[-2]
        y, seen = screened(y, state, missing)
        like = y.new_empty(0, dtype=torch.promote_types(y.dtype, self._least_precision))
        pushes = check_controls(plan.brief.system, controls, steps, like)
        pushes = like.new_empty(steps, 0) if pushes is None else pushes
        batch = broadcast_batches(y=y.shape[:-2], state=means[0].shape[:-1], controls=pushes.shape[:-2])
        noise_size = self._noises * means[0].shape[-1]
        if noise_size:
            check_noise(noise, generator, (*batch, steps, noise_size))
        means = tuple(mean.to(like).expand(*batch, -1) for mean in means)
        # Without gradients each piece goes straight to its place, which halves the memory that is touched.
        sources = (y, pushes, *means, *tensors_in((noise, plan.brief)))
        direct = steps > 1 and not needs_gradients(*sources) and not is_transformed(*sources)
        estimate, outputs = y.new_empty(*batch, steps * direct, means[0].shape[-1], dtype=dtype), []
        given = (y, pushes, *means, *tensors_in(noise))
        natively = direct and batch.numel() > 0 and native.serves(estimate, like) and all(part.is_cpu for part in given)
        natively = natively and are_small(means, (y, pushes, like.new_empty(0, noise_size)))
        for plan, start, stop, whole in self._pieces(state, first + steps, seen, batch, y, natively):  # noqa: B020
            here = slice(start - first, stop - first)
            if noise_size and noise is None:
                fresh = _draw(plan.noisy(start, stop), (*batch, stop - start, noise_size), like, generator)
            else:
                fresh = noise[..., here, :] if noise_size and noise is not None else like.new_empty(stop - start, 0)
            inputs = [part.to(like).expand(*batch, -1, -1) for part in (y[..., here, :], pushes[..., here, :], fresh)]
            if whole and natively:
                means = self._steps(plan, start, means, inputs).advance(start, means, inputs, estimate[..., here, :])
                continue
            if whole:
                output, means = self._advance_block(plan, start, stop, means, inputs)
            else:
                output, means = self._advance(*plan.running(start, stop, like), means, inputs)
            if direct:
                estimate[..., here, :] = output
            else:
                outputs.append(output.to(dtype))
        return torch.cat(outputs, -2) if outputs else estimate, state.after(steps, means, plan, dtype)

    def _pieces(
        self, state: FilterState, stop: int, seen: Tensor | None, batch: torch.Size, y: Tensor, natively: bool
    ) -> Iterator[tuple[Plan, int, int, bool]]:
        """Cut the steps into pieces to run at once. The flag marks a piece to run as one block, or with the kernel."""
        if stop == state.step + 1:
            yield from ((*span, False) for span in state.plan.spans(state.step, stop, seen))
            return
        size = state.means[0].shape[-1]
        most = max(_PIECE_NUMBERS // max(batch.numel() * size, 1), 1) if y.is_cpu else stop
        for plan, step, end in state.plan.spans(state.step, stop, seen):
            # A block pays only if its matrix is used again, which a plan made for one call never is.
            reused = (plan is state.plan or plan.stop is None) and not plan.gains.kalman.gain.requires_grad
            block = block_steps(max(size, y.shape[-1])) if reused and not plan.batch_shape else None
            while step < end and block and natively:
                until = min(end, step + most, step + STRETCH - step % STRETCH)
                yield plan, step, until, True
                step = until
            while step < end:
                turn = min([end, *(turn for turn in plan.turns if turn > step)])
                to_edge = block and block - (step % block if step < plan.turns[-1] else 0)
                whole = block is not None and to_edge == block and step + block <= end
                until = min(end, step + to_edge) if to_edge else min(turn, step + most)
                yield plan, step, until, whole
                step = until

    def _advance(
        self, kalman: KalmanRun, own: Any, means: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        y, controls, noise = inputs
        path = kalman_path(kalman, means[0], y, controls)
        estimate = path.means[..., 1:, :]
        offset, extra = self._offset(kalman, own, path, means[1:], noise)
        output = estimate if offset is None else estimate.add(offset, alpha=self._realism)
        return output, (path.means[..., -1, :], *extra)

    def _advance_block(
        self, plan: Plan, start: int, stop: int, means: Sequence[Tensor], inputs: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        exact = plan.gains.kalman.gain

        def advance(means: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
            return self._advance(*plan.running(start, stop, exact), means, inputs)

        key = min(start, plan.turns[-1]), inputs[0].dtype, inputs[0].device
        realism, block = plan.remember(key, lambda: (self._realism, make_block(advance, means, inputs, exact)))
        if realism != self._realism:
            block = make_block(advance, means, inputs, exact)
        return block.advance(means, inputs)

    def _steps(self, plan: Plan, step: int, means: Sequence[Tensor], inputs: Sequence[Tensor]) -> Steps:
        """The matrices of the stretch that holds this step."""
        exact = plan.gains.kalman.gain
        edge = min(step - step % STRETCH, plan.turns[-1])
        start = max(edge, plan.start)

        def make() -> Steps:
            running = plan.running(start, edge + STRETCH, exact)
            count = longest(tensors_in(running))
            apart = map_tensors(lambda part: part if length(part) == 1 else unroll(part, count)[:, None], running)
            return make_steps(functools.partial(self._advance, *apart), start, count, means, inputs, exact)

        realism, steps = plan.remember(("steps", start), lambda: (self._realism, make()))
        return steps if realism == self._realism else make()


def _draw(noisy: list[bool], shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Noise for the steps that use it, and zeros for the others."""
    if all(noisy):
        return draw_steps(shape, like, generator)
    if not any(noisy):
        return like.new_zeros(()).expand(shape)
    noise = like.new_zeros(shape)
    noise[..., noisy, :] = draw_steps((*shape[:-2], sum(noisy), shape[-1]), like, generator)
    return noise

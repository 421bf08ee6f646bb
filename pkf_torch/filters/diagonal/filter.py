"""The Kalman, tic and perceptual filters for independent scalar states. They are element-wise, and need no plan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters import elementwise
from pkf_torch.filters.compiled import Compilable, OutputForm
from pkf_torch.filters.contract import Filter, Realistic, check_noise, check_started, check_unused_noise, checked_mask
from pkf_torch.filters.diagonal.fused import Offset, Series, filter_fused, is_fused
from pkf_torch.filters.diagonal.span import Linear, Span, in_double, spans
from pkf_torch.filters.diagonal.steps import (
    Belief,
    Dynamics,
    dynamics_of,
    filter_steps,
    first_process_var,
    mean_steps,
    power,
    variance_steps,
)
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern, split_gaps
from pkf_torch.filters.noise import draw_in_turn
from pkf_torch.filters.snapshot import Snapshot, tensors_of
from pkf_torch.linalg import RANK_TOLERANCE, occurs
from pkf_torch.runtime.records import map_tensors
from pkf_torch.runtime.transfers import CPU, upload
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor, broadcast_batches
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, Values, check_time_axis, diagonal_parts, values_of


class Variances(NamedTuple):
    """Of the Kalman estimate's error. The tic filter also follows those of the state and of that estimate."""

    error: Tensor
    marginal: Tensor
    estimate: Tensor


class DiagonalState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    mean: Tensor  # about the model's own
    offset: Tensor
    variances: Variances
    values: Values
    starting: Tensor | None = None  # the items whose next step is their first
    dtype: torch.dtype | None = None
    snapshot: Snapshot | None = None  # of the filter that `values` were read from


class Coupling(NamedTuple):
    """The output's offset from the Kalman estimate is kept d + (factor − 1) source + fresh ξ."""

    kept: Tensor
    factor: Tensor
    fresh: Tensor
    source_var: Tensor


class SpanPlan(NamedTuple):
    """What each step of a span does. A filter that draws nothing has no coupling."""

    gain: Tensor
    error_var: Tensor
    coupling: Coupling | None


class Readings(NamedTuple):
    """Observations with zeros for gaps, a mask of what was seen, and any variance that was given for their noise."""

    y: Tensor
    mask: Tensor | None
    noise_vars: Tensor | None


def output_form(model: DiagonalGaussianModel, y: Tensor) -> OutputForm:
    """What a filter or smoother of this model gives for y."""
    axes = model.state_axes
    batches = {name: part.shape[:-axes] for name, part in diagonal_parts(model).items()}
    batch = broadcast_batches(y=y.shape[: -1 - axes], **batches)
    dtype = torch.promote_types(y.dtype, torch.complex64) if model.dtype.is_complex or y.is_complex() else y.dtype
    return OutputForm((*batch, *y.shape[-1 - axes :]), dtype)


def _match_variance(target: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and the fresh noise that turn a source of one variance into a value of another."""
    usable = source > RANK_TOLERANCE**2 * target
    needed = target > 0
    factor = elementwise.amplification(torch.where(usable & needed, target, 1), torch.where(usable, source, 1))
    return factor * (usable & needed), torch.where(needed, target, 1).sqrt() * (needed & ~usable)


class DiagonalKalmanFilter(Compilable, Filter[DiagonalState]):
    """The Kalman filter of independent scalar states: (*batch, time, *state) -> the same.

    Args:
        model: a `DiagonalGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _draws = False
    _amplifies_estimate = False

    def __init__(
        self, model: DiagonalGaussianModel, *, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        if not isinstance(model, DiagonalGaussianModel):
            raise TypeError(f"model is a {type(model).__name__}: pass a DiagonalGaussianModel.")
        self.model = model
        self.missing = checked_missing(missing)
        self._observed = None if observed is None else checked_pattern(observed).tolist()
        self._axes = ("sensors",) * model.state_axes
        self._time = -1 - model.state_axes

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes, if the parts have the state's size. `noise=` is shaped as y."""
        return self._values().mean.shape[self._time + 1 :].numel() * self._draws

    @property
    def has_planned_gaps(self) -> bool:
        """Whether it was given `observed`."""
        return self._observed is not None

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DiagonalState:
        values = self._values()
        zero = torch.zeros_like(values.initial_var)
        batch = broadcast_batches(batch_shape=batch_shape, model=zero.shape[: self._time + 1])
        mean = zero.expand(*batch, *zero.shape[self._time + 1 :])
        return DiagonalState(0, mean, mean, Variances(zero, zero, zero), values, snapshot=self._snapshot())

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
        observation_var: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole sequences.

        Args:
            observation_var: the noise's variance for each value, in place of the model's. It broadcasts to y.
        """
        y = self._observations(y, timed=True)
        inputs: dict[str, Any] = {"noise": noise, "controls": controls, "observation_var": observation_var}
        if self._is_compiled(generator):
            return self._as_operator(output_form(self.model, y), draws=self._draws, y=y, **inputs)
        self._check_plain(controls)
        return self._filter(y, self._state_for(y), generator, noise, observation_var)[0]

    def step(
        self,
        y: ArrayLike,
        state: DiagonalState,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
        observation_var: ArrayLike | None = None,
    ) -> tuple[Tensor, DiagonalState]:
        """Filter one step: (*batch, *state) -> the same, and the state after it.

        Args:
            observation_var: the noise's variance for each value, in place of the model's. It broadcasts to y.
        """
        y = self._observations(y, timed=False)
        if observation_var is not None:
            observation_var = _like_observations(observation_var, y).unsqueeze(self._time)
        check_started(state)
        self._check_plain(controls)
        noise = None if noise is None else noise.unsqueeze(self._time)
        estimate, state = self._filter(y.unsqueeze(self._time), self._resumed(state), generator, noise, observation_var)
        return estimate.squeeze(self._time), state

    def run(
        self,
        y: ArrayLike,
        state: DiagonalState,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
        observation_var: ArrayLike | None = None,
    ) -> tuple[Tensor, DiagonalState]:
        """Filter the next steps of a stream, and give the state after them.

        Args:
            observation_var: the noise's variance for each value, in place of the model's. It broadcasts to y.
        """
        check_started(state)
        y = self._observations(y, timed=True)
        self._check_plain(controls)
        return self._filter(y, self._resumed(state), generator, noise, observation_var)

    def flush(self, state: DiagonalState) -> Tensor:
        return state.mean.unsqueeze(self._time).narrow(self._time, 0, 0).to(state.dtype or torch.float32)

    def reset(self, state: DiagonalState, mask: ArrayLike) -> DiagonalState:
        chosen = checked_mask(mask, state.mean.shape[: self._time + 1])[(...,) + (None,) * len(self._axes)]
        mean, offset, variances = map_tensors(
            lambda part: torch.where(chosen.to(part.device), 0, part), (state.mean, state.offset, state.variances)
        )
        chosen = chosen.to(variances.error.device)
        starting = chosen if state.starting is None else chosen | state.starting
        return state._replace(mean=mean, offset=offset, variances=variances, starting=starting)

    def log_likelihood(self, y: ArrayLike, *, observation_var: ArrayLike | None = None) -> Tensor:
        """The log density of all that was observed in each sequence: (*batch,).

        Args:
            y: the observations, (*batch, time, *state), with NaN for what was not observed.
            observation_var: the noise's variance for each value, in place of the model's. It broadcasts to y.
        """
        y = self._observations(y, timed=True)
        density = self._belief(y, observation_var)[0].log_likelihood
        return density.sum((0, *range(self._time + 1, 0))).to(y.device, y.real.dtype)

    def expected_mse(self, steps: int) -> Tensor:
        """The exact mean squared error at each step, summed over the parts' entries: (*model batch, steps).

        Args:
            steps: how many steps.
        """
        state = self.initial_state()
        offset_var = state.variances.error
        errors = [offset_var.flatten(self._time + 1)[..., :0]]
        observed = self._planned_mask(0, as_count("steps", steps), offset_var.device)
        for span, (mask,) in spans(self._time, steps, [observed], offset_var):
            (_, error, coupling), state = self._plan_span(span, state, mask, None)
            if coupling is not None:
                added = (coupling.factor - 1).square() * coupling.source_var + coupling.fresh.square()
                offset_vars = span.after_each(offset_var, Linear(power(coupling.kept), added))
                offset_var = span.last(offset_vars)
                error = error + self._realism**2 * offset_vars
            errors.append(error.flatten(self._time + 1).sum(-1))
        return torch.cat(errors, -1).to(self.model.dtype.to_real())

    def _default_tensor(self) -> Tensor:
        return self.model.transition.new_empty(0, dtype=self.model.dtype)

    @property
    def _retention(self) -> float:
        """How much of the offset from the Kalman estimate is carried to the next step."""
        return 0.0

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        y = super()._observations(y, timed=timed)
        if timed:
            check_time_axis(self.model, y)
        return y

    def _snapshot(self) -> Snapshot:
        return Snapshot(tensors_of(self), self._time)

    def _resumed(self, state: DiagonalState) -> DiagonalState:
        """The state, set to go on from its variances with the model as it is now."""
        if state.snapshot is None:
            return state
        is_detached = self._is_detached(state.values)
        is_current = state.snapshot.is_current(tensors_of(self), self._time, may_wait=self.missing == "detect")
        if is_current and not is_detached:
            return state
        values = self._values()
        broadcast_batches(state=state.mean.shape, model=values.mean.shape)
        # The estimate is kept about the model's mean.
        shift = (state.values.mean.to(values.mean.device) - values.mean) * (state.step > 0)
        shift = shift if state.starting is None else shift * ~state.starting.to(shift.device)
        if self._amplifies_estimate:
            if not is_detached and occurs(shift != 0):
                raise InputError("the model's mean has changed, and a DiagonalTicFilter cannot follow that: reset it.")
            shift = torch.zeros_like(shift)
        variances = map_tensors(lambda part: part.to(shift.device), state.variances)
        mean = state.mean + shift.to(state.mean.device)
        return state._replace(mean=mean, variances=variances, values=values, snapshot=self._snapshot())

    def _values(self) -> Values:
        return map_tensors(in_double, values_of(self.model))

    def _couple(
        self, span: Span, dynamics: Dynamics, update_var: Tensor, variances: Variances
    ) -> tuple[Coupling | None, Variances]:
        """The coupling, and `variances` with those that it follows taken past the span."""
        return None, variances

    def _planned_mask(self, first: int, steps: int, device: torch.device) -> Tensor | None:
        """Which of these steps are observed, or None if all are."""
        if self._observed is None or not steps:
            return None
        if first + steps > (most := len(self._observed)):
            raise InputError(f"step {max(first, most)} is past the end of observed ({most} steps): make that longer.")
        observed = self._observed[first : first + steps]
        if all(observed):
            return None
        return upload(torch.tensor(observed, device=CPU), device)[(...,) + (None,) * len(self._axes)]

    def _plan_span(
        self, span: Span, state: DiagonalState, mask: Tensor | None, noise_vars: Tensor | None
    ) -> tuple[SpanPlan, DiagonalState]:
        """The plan of the state's next steps, and the state with its count and its variances after them."""
        dynamics = dynamics_of(span, state.values, state.step == 0, state.starting, mask, noise_vars)
        step_vars = variance_steps(span, state.variances.error, dynamics)
        variances = state.variances._replace(error=span.last(step_vars.error))
        coupling, variances = self._couple(span, dynamics, step_vars.update, variances)
        after = state._replace(step=state.step + span.steps, variances=variances, starting=None)
        return SpanPlan(step_vars.gain, step_vars.error, coupling), after

    def _readings(self, y: Tensor, state: DiagonalState, observation_var: ArrayLike | None) -> Readings:
        time = self._time
        sizes = state.mean.shape[time + 1 :]
        if any(size not in (1, given) for size, given in zip(sizes, y.shape[time + 1 :], strict=True)):
            wanted = f"{sizes[0]} sensors: that is its last axis" if len(sizes) == 1 else f"states of {tuple(sizes)}"
            raise InputError(f"y has shape {tuple(y.shape)}, but there are {wanted}.")
        batch = broadcast_batches(y=y.shape[:time], state=state.mean.shape[: time + 1])
        least = torch.complex64 if any(part.is_complex() for part in state.values) else torch.float32
        y = y.to(torch.promote_types(y.dtype, least))
        planned = self._planned_mask(state.step, y.shape[time], y.device)
        y = y if planned is None else y.where(planned, 0)
        y, mask = (y, None) if self.missing == "planned" else split_gaps(y)
        noise_vars = None if observation_var is None else _like_observations(observation_var, y)
        if noise_vars is not None and self.missing == "detect":
            noise_vars = noise_vars if mask is None else noise_vars.where(mask, 1)
            if occurs(~(noise_vars.isfinite() & (noise_vars >= 0))):
                raise InputError("observation_var must be finite and not negative: mark what was not observed in y.")
        if planned is not None:
            mask = planned if mask is None else mask & planned
        return Readings(y.expand(*batch, *y.shape[time:]), mask, noise_vars)

    def _belief(self, y: Tensor, observation_var: ArrayLike | None) -> tuple[Belief, Values]:
        """In double precision, on the model's device."""
        self._check_plain(None)
        if not y.shape[self._time]:
            raise InputError("y has no steps.")
        state = self._state_for(y)
        device = state.mean.device
        y, mask, noise_vars = map_tensors(lambda part: part.to(device), self._readings(y, state, observation_var))
        return filter_steps(state.values, in_double(y), mask, noise_vars, self._time), state.values

    def _filter(
        self,
        y: Tensor,
        state: DiagonalState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        observation_var: ArrayLike | None,
    ) -> tuple[Tensor, DiagonalState]:
        readings, mask, noise_vars = self._readings(y, state, observation_var)
        dtype = readings.dtype if readings.is_complex() else y.dtype
        time = self._time
        steps = readings.shape[time]
        if not steps:
            return readings.to(dtype), state
        check = check_noise if self._draws else check_unused_noise
        check(noise, generator, readings.shape)
        if self._draws and noise is None:
            noise = draw_in_turn(readings.select(time, 0).shape, steps, readings, generator).movedim(0, time)
        noise = noise.to(readings) if self._draws and noise is not None else None
        series = Series(readings, mask, noise_vars, noise)
        is_one_kernel = is_fused(series, time, state.mean, state.offset, *state.variances, *state.values)
        output, state = self._fused(series, state) if is_one_kernel else self._in_spans(series, state)
        return output.to(dtype), state._replace(dtype=dtype)

    def _fused(self, series: Series, state: DiagonalState) -> tuple[Tensor, DiagonalState]:
        first_var = first_process_var(state.values, state.step == 0, state.starting)
        rule = Offset(self._realism, self._retention, self._amplifies_estimate)
        output, (mean, offset), variances = filter_fused(
            series, self._time, state.values, first_var, (state.mean, state.offset), state.variances, rule
        )
        step = state.step + output.shape[self._time]
        return output, state._replace(
            step=step, mean=mean, offset=offset, variances=Variances(*variances), starting=None
        )

    def _in_spans(self, series: Series, state: DiagonalState) -> tuple[Tensor, DiagonalState]:
        readings, mask, noise_vars, noise = series
        time = self._time

        def cast(value: Tensor) -> Tensor:
            return value.to(readings.device, readings.dtype if value.is_complex() else readings.real.dtype)

        values = state.values
        constants = (values.transition, values.observation, values.mean, values.observation_offset)
        a, c, level, bias = (cast(part).unsqueeze(time) for part in constants)
        mean, offset = state.mean.to(readings), state.offset.to(readings)
        sequences = (readings - c * level - bias, noise, mask, noise_vars)
        outputs = []
        for span, (reading, fresh, *evidence) in spans(time, readings.shape[time], sequences, readings.select(time, 0)):
            plan, state = self._plan_span(span, state, *evidence)
            means = mean_steps(span, mean, a, c, cast(plan.gain), reading)
            mean = span.last(means.mean)
            output = level + means.mean
            if plan.coupling is not None:
                source = means.mean if self._amplifies_estimate else means.update
                kept, factor, spread = map(cast, plan.coupling[:3])
                maps = Linear(kept, torch.addcmul((factor - 1) * source, spread, fresh))
                offsets = span.after_each(offset, maps)
                offset = span.last(offsets)
                output = output.add(offsets, alpha=self._realism)
            outputs.append(output)
        return torch.cat(outputs, time), state._replace(mean=mean, offset=offset)


def _like_observations(observation_var: ArrayLike, y: Tensor) -> Tensor:
    variances = as_tensor("observation_var", observation_var).to(y.device)
    fits = all(size in (1, wanted) for size, wanted in zip(variances.shape[::-1], y.shape[::-1], strict=False))
    if variances.is_complex() or variances.ndim > y.ndim or not fits:
        shapes = f"{tuple(variances.shape)}, and y has {tuple(y.shape)}"
        raise InputError(f"observation_var has shape {shapes}: pass real values that broadcast to y.")
    return variances.expand(y.shape)


class DiagonalTicFilter(Realistic, DiagonalKalmanFilter):
    """The temporally inconsistent filter of independent scalar states: the Kalman estimate, scaled to their variance.

    Once its gains have settled, and while every step is observed, it equals `DiagonalPerceptualFilter`.

    Args:
        model: a `DiagonalGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _draws = True
    _amplifies_estimate = True

    def __init__(
        self,
        model: DiagonalGaussianModel,
        *,
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        missing: Missing = "detect",
    ) -> None:
        super().__init__(model, observed=observed, missing=missing)
        self.realism = realism

    def _couple(
        self, span: Span, dynamics: Dynamics, update_var: Tensor, variances: Variances
    ) -> tuple[Coupling | None, Variances]:
        decay = power(dynamics.a)
        marginal = span.after_each(variances.marginal, Linear(decay, dynamics.process_var))
        estimate = span.after_each(variances.estimate, Linear(decay, update_var))
        factor, fresh = _match_variance(marginal, estimate * (estimate > RANK_TOLERANCE * marginal))
        after = variances._replace(marginal=span.last(marginal), estimate=span.last(estimate))
        return Coupling(torch.zeros_like(decay), factor, fresh, estimate), after


class DiagonalPerceptualFilter(Realistic, DiagonalKalmanFilter):
    """The perceptual Kalman filter of independent scalar states, for which every cost has the same optimum.

    Args:
        model: a `DiagonalGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        leak: the share of itself that the offset from the Kalman estimate loses at each step. That bounds the error
            where |a| is near 1, and gives up the exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _draws = True

    def __init__(
        self,
        model: DiagonalGaussianModel,
        *,
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        leak: float = 0.0,
        missing: Missing = "detect",
    ) -> None:
        super().__init__(model, observed=observed, missing=missing)
        self.realism = realism
        self.leak = as_share("leak", leak)

    @property
    def _retention(self) -> float:
        return 1 - self.leak

    def _couple(
        self, span: Span, dynamics: Dynamics, update_var: Tensor, variances: Variances
    ) -> tuple[Coupling | None, Variances]:
        factor, fresh = _match_variance(dynamics.process_var, update_var)
        return Coupling(self._retention * dynamics.a, factor, fresh, update_var), variances

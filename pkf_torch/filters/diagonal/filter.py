"""The Kalman, tic and perceptual filters for independent scalar states. They are element-wise, and need no plan."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters import elementwise
from pkf_torch.filters.contract import Filter, Realistic, check_noise, check_started, check_unused_noise, checked_mask
from pkf_torch.filters.diagonal.steps import Belief, filter_steps, variance_step
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern, split_gaps
from pkf_torch.linalg import RANK_TOLERANCE, occurs
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor, broadcast_batches
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, Values, values_of
from pkf_torch.statespace.precision import full_precision


class Variances(NamedTuple):
    error: Tensor
    marginal: Tensor
    estimate: Tensor
    offset: Tensor


class DiagonalState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    mean: Tensor  # about the model's own
    offset: Tensor
    variances: Variances
    values: Values
    starting: Tensor | None = None  # the items whose next step is their first
    dtype: torch.dtype | None = None


class Coupling(NamedTuple):
    """The output's offset from the Kalman estimate is kept d + (factor − 1) source + fresh ξ, and has `variance`."""

    kept: Tensor
    factor: Tensor
    fresh: Tensor
    variance: Tensor


class Readings(NamedTuple):
    """With time first: observations with zeros for gaps, a mask of what was seen, and any noise that was given."""

    y: Tensor
    mask: Tensor | None
    noise_vars: Tensor | None


def _match_variance(target: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and the fresh noise that turn a source of one variance into a value of another."""
    usable = source > RANK_TOLERANCE**2 * target
    needed = target > 0
    factor = elementwise.amplification(torch.where(usable & needed, target, 1), torch.where(usable, source, 1))
    return factor * (usable & needed), torch.where(needed, target, 1).sqrt() * (needed & ~usable)


class DiagonalKalmanFilter(Filter[DiagonalState]):
    """The Kalman filter of independent scalar states: (*batch, time, *state) -> the same.

    Args:
        model: a `DiagonalGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _realism = 0.0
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
        return DiagonalState(0, mean, mean, Variances(zero, zero, zero, zero), values)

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
        state = self._state_for(y)
        return self.run(y, state, generator=generator, noise=noise, controls=controls, observation_var=observation_var)[
            0
        ]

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
        estimate, state = self.run(
            y.unsqueeze(self._time),
            state,
            generator=generator,
            noise=None if noise is None else noise.unsqueeze(self._time),
            controls=controls,
            observation_var=observation_var,
        )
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
        if self._is_detached(state.values):
            state = state._replace(values=self._values())
        with full_precision(y.device):
            return self._filter(y, state, generator, noise, observation_var)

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
        errors = [state.mean.flatten(self._time + 1)[..., :0]]
        for _ in range(as_count("steps", steps)):
            _, _, variances = self._plan_step(state, None, None)
            state = state._replace(step=state.step + 1, variances=variances)
            error = variances.error + self._realism**2 * variances.offset
            errors.append(error.flatten(self._time + 1).sum(-1, keepdim=True))
        return torch.cat(errors, -1).to(self.model.dtype.to_real())

    def _default_tensor(self) -> Tensor:
        return self.model.transition.new_empty(0, dtype=self.model.dtype)

    def _values(self) -> Values:
        return map_tensors(lambda part: part.to(torch.promote_types(part.dtype, torch.float64)), values_of(self.model))

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> Coupling:
        zero = torch.zeros_like(update)
        return Coupling(zero, zero + 1, zero, zero)

    def _is_observed(self, step: int) -> bool:
        if self._observed is not None and step >= len(self._observed):
            raise InputError(
                f"step {step} is past the end of observed ({len(self._observed)} steps): make that longer."
            )
        return self._observed is None or self._observed[step]

    def _plan_step(
        self, state: DiagonalState, mask: Tensor | None, noise_var: Tensor | None
    ) -> tuple[Tensor, Coupling, Variances]:
        """The Kalman gain, the coupling, and the variances after the state's next step."""
        values, before = state.values, state.variances
        a = values.transition
        process = values.process_var if state.step else values.initial_var
        if state.starting is not None:
            process = torch.where(state.starting, values.initial_var, process)
        c = values.observation if self._is_observed(state.step) else torch.zeros_like(values.observation)
        c = c if mask is None else c * mask.to(c.device)
        noise_var = values.observation_var if noise_var is None else noise_var.to(process)
        step_vars = variance_step(before.error, a, c, process, noise_var)
        decay = a.abs()
        marginal = elementwise.predict_variance(before.marginal, decay, process)
        estimate = elementwise.predict_variance(before.estimate, decay, step_vars.update)
        variances = Variances(step_vars.error, marginal, estimate, before.offset)
        coupling = self._couple(a, process, step_vars.update, variances)
        return step_vars.gain, coupling, variances._replace(offset=coupling.variance)

    def _readings(self, y: Tensor, state: DiagonalState, observation_var: ArrayLike | None) -> Readings:
        time = self._time
        sizes = state.mean.shape[time + 1 :]
        if any(size not in (1, given) for size, given in zip(sizes, y.shape[time + 1 :], strict=True)):
            wanted = f"{sizes[0]} sensors: that is its last axis" if len(sizes) == 1 else f"states of {tuple(sizes)}"
            raise InputError(f"y has shape {tuple(y.shape)}, but there are {wanted}.")
        batch = broadcast_batches(y=y.shape[:time], state=state.mean.shape[: time + 1])
        least = torch.complex64 if any(part.is_complex() for part in state.values) else torch.float32
        y = y.to(torch.promote_types(y.dtype, least))
        gaps = [step for step in range(y.shape[time]) if not self._is_observed(state.step + step)]
        if gaps:
            y = y.index_fill(time, torch.tensor(gaps, device=y.device), 0)
        y, mask = (y, None) if self.missing == "planned" else split_gaps(y)
        noise_vars = None if observation_var is None else _like_observations(observation_var, y)
        if noise_vars is not None and self.missing == "detect":
            noise_vars = noise_vars if mask is None else noise_vars.where(mask, 1)
            if occurs(~(noise_vars.isfinite() & (noise_vars >= 0))):
                raise InputError("observation_var must be finite and not negative: mark what was not observed in y.")
        shape = (*batch, *y.shape[time:])
        return map_tensors(lambda part: part.expand(shape).movedim(time, 0), Readings(y, mask, noise_vars))

    def _belief(self, y: Tensor, observation_var: ArrayLike | None) -> tuple[Belief, Values]:
        """In double precision, on the model's device."""
        self._check_plain(None)
        if not y.shape[self._time]:
            raise InputError("y has no steps.")
        state = self._state_for(y)
        device = state.mean.device
        y, mask, noise_vars = map_tensors(lambda part: part.to(device), self._readings(y, state, observation_var))
        if self._observed is not None:
            planned = torch.tensor(self._observed[: len(y)], device=device)[(...,) + (None,) * (y.ndim - 1)]
            mask = planned if mask is None else mask & planned
        y = y.to(torch.promote_types(y.dtype, torch.float64))
        return filter_steps(state.values, y, mask, noise_vars), state.values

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
        if not len(readings):
            return readings.movedim(0, self._time).to(dtype), state
        check = check_noise if self._draws else check_unused_noise
        check(noise, generator, readings.movedim(0, self._time).shape)
        if self._draws:
            drawn = draw_normal(readings.shape[1:], readings, generator, times=len(readings)) if noise is None else None
            noise = drawn if noise is None else noise.to(readings).movedim(self._time, 0)

        def cast(value: Tensor) -> Tensor:
            return value.to(y.device, readings.dtype if value.is_complex() else readings.real.dtype)

        values = state.values
        a, c, level, mean, offset = map(
            cast, (values.transition, values.observation, values.mean, state.mean, state.offset)
        )
        outputs = []
        for index, reading in enumerate(readings - c * level - cast(values.observation_offset)):
            read, noise_var = (None if part is None else part[index] for part in (mask, noise_vars))
            gain, coupling, variances = self._plan_step(state, read, noise_var)
            state = state._replace(step=state.step + 1, variances=variances, starting=None)
            predicted = a * mean
            update = cast(gain) * (reading - c * predicted)
            mean = predicted + update
            if self._draws and noise is not None:
                source = mean if self._amplifies_estimate else update
                offset = offset.to(source).expand_as(source)
                offset = elementwise.advance_offset(offset, cast(coupling.kept), cast(coupling.factor), source)
                offset = offset + cast(coupling.fresh) * noise[index]
            outputs.append(level + mean + self._realism * offset)
        return torch.stack(outputs, self._time).to(dtype), state._replace(mean=mean, offset=offset, dtype=dtype)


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

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> Coupling:
        estimate = variances.estimate
        factor, fresh = _match_variance(variances.marginal, estimate * (estimate > RANK_TOLERANCE * variances.marginal))
        return Coupling(torch.zeros_like(fresh), factor, fresh, (factor - 1).square() * estimate + fresh.square())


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

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> Coupling:
        factor, fresh = _match_variance(process, update)
        added = (factor - 1).square() * update + fresh.square()
        kept = (1 - self.leak) * a
        return Coupling(kept, factor, fresh, elementwise.predict_variance(variances.offset, kept.abs(), added))

"""The Kalman, tic and perceptual filters for independent scalar states. They are element-wise, and need no plan."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters import elementwise
from pkf_torch.filters.contract import Filter, Realistic, check_noise, draw_steps, no_steps
from pkf_torch.filters.missing import Missing, checked_missing, checked_pattern, split_gaps
from pkf_torch.linalg import RANK_TOLERANCE
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, broadcast_batches
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, values_of


class Variances(NamedTuple):
    error: Tensor
    marginal: Tensor
    estimate: Tensor
    offset: Tensor


class DiagonalState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    mean: Tensor
    offset: Tensor
    variances: Variances
    values: tuple[Tensor, ...]


class _Gains(NamedTuple):
    """The output's offset from the Kalman estimate x is kept d + (factor − 1) source + fresh ξ."""

    kalman: Tensor
    kept: Tensor
    factor: Tensor
    fresh: Tensor


def _stretch(target: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and the fresh noise that turn a source of one variance into a value of another."""
    usable, needed = source > RANK_TOLERANCE**2 * target, target > 0
    factor = elementwise.amplification(torch.where(usable & needed, target, 1), torch.where(usable, source, 1))
    return factor * (usable & needed), torch.where(needed, target, 1).sqrt() * (needed & ~usable)


class DiagonalKalmanFilter(Filter[DiagonalState]):
    """The Kalman filter of a `DiagonalGaussianModel`: (*batch, time, n) -> (*batch, time, n)."""

    _realism = 0.0
    _draws = False
    _stretches_estimate = False

    def __init__(
        self, model: DiagonalGaussianModel, *, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        if not isinstance(model, DiagonalGaussianModel):
            raise TypeError(f"model is a {type(model).__name__}: pass a DiagonalGaussianModel.")
        self.model, self.missing = model, checked_missing(missing)
        self._observed = None if observed is None else checked_pattern(observed).tolist()

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DiagonalState:
        values = tuple(value.to(torch.promote_types(value.dtype, torch.float64)) for value in values_of(self.model))
        zero = torch.zeros_like(values[-1])
        mean = zero.expand(*broadcast_batches(batch_shape=batch_shape, model=zero.shape[:-1]), -1)
        return DiagonalState(0, mean, mean, Variances(zero, zero, zero, zero), values)

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return self.initial_state().mean.shape[-1] * self._draws

    def flush(self, state: DiagonalState) -> Tensor:
        return no_steps(state.mean, state.mean.dtype)

    def expected_mse(self, steps: int) -> Tensor:
        """The exact mean squared error at each step, summed over the state's entries: (*model batch, steps)."""
        state = self.initial_state()
        variances, errors = state.variances, [state.mean[..., :0]]
        for step in range(as_count("steps", steps)):
            _, variances = self._plan_step(state.values, variances, step, None)
            errors.append((variances.error + self._realism**2 * variances.offset).sum(-1, keepdim=True))
        return torch.cat(errors, -1).to(self.model.dtype.to_real())

    def _default_tensor(self) -> Tensor:
        return self.model.transition.new_empty(0, dtype=self.model.dtype)

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> tuple[Tensor, ...]:
        """kept, factor and fresh of `_Gains`, and the offset's new variance."""
        zero = torch.zeros_like(update)
        return zero, zero + 1, zero, zero

    def _plan_step(
        self, values: tuple[Tensor, ...], variances: Variances, step: int, seen: Tensor | None
    ) -> tuple[_Gains, Variances]:
        if self._observed is not None and step >= len(self._observed):
            raise ValueError(
                f"step {step} is past the end of observed ({len(self._observed)} steps): make that longer."
            )
        a, c, process, noise, initial = values
        process, decay = process if step else initial, a.abs()
        if self._observed is not None and not self._observed[step]:
            c = torch.zeros_like(c)
        c = c if seen is None else c * seen
        prior = elementwise.predict_variance(variances.error, decay, process)
        power = (c * c.conj()).real
        share = elementwise.kalman_gain(power * prior, noise)
        total = power * prior + noise
        total = torch.where(total > 0, total, 1)
        update = share * prior
        variances = Variances(
            torch.where(share > 0, prior * noise / total, prior),
            elementwise.predict_variance(variances.marginal, decay, process),
            elementwise.predict_variance(variances.estimate, decay, update),
            variances.offset,
        )
        *coupling, offset = self._couple(a, process, update, variances)
        return _Gains(prior * c.conj() / total, *coupling), variances._replace(offset=offset)

    def _without_gaps(self, y: Tensor, first: int) -> tuple[Tensor, Tensor | None]:
        """y with zeros for what is not observed, and a mask of what is, if there are gaps that were not planned."""
        planned = [] if self._observed is None else self._observed[first : first + y.shape[-2]]
        if gaps := [step for step, observed in enumerate(planned) if not observed]:
            y = y.index_fill(-2, torch.tensor(gaps, device=y.device), 0)
        return (y, None) if self.missing == "planned" else split_gaps(y)

    def _run(
        self,
        y: Tensor,
        state: DiagonalState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, DiagonalState]:
        first, mean, offset, variances, values = state
        self._check_plain(controls)
        if mean.shape[-1] not in (1, y.shape[-1]):
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but there are {mean.shape[-1]} sensors: that is its last axis."
            )
        dtype = y.dtype
        if any(value.is_complex() for value in values):
            dtype = torch.promote_types(dtype, torch.complex64)
        y, seen = self._without_gaps(y.to(torch.promote_types(dtype, torch.float32)), first)
        shape = (*broadcast_batches(y=y.shape[:-2], state=mean.shape[:-1]), *y.shape[-2:])
        if self._draws:
            check_noise(noise, generator, shape)
            noise = draw_steps(shape, y, generator) if noise is None else noise.to(y)

        def cast(value: Tensor) -> Tensor:
            return value.to(y.device, y.dtype if value.is_complex() else y.real.dtype)

        a, c, mean, offset = map(cast, (*values[:2], mean, offset))
        outputs = [y.new_empty(*shape[:-2], 0, shape[-1])]
        for index, reading in enumerate(y.unbind(-2)):
            read = None if seen is None else seen[..., index, :].to(values[0].device)
            gains, variances = self._plan_step(values, variances, first + index, read)
            gain, kept, factor, fresh = map(cast, gains)
            predicted = a * mean
            update = gain * (reading - c * predicted)
            mean = predicted + update
            if self._draws and noise is not None:
                source = mean if self._stretches_estimate else update
                offset = elementwise.advance_offset(offset.to(source).expand_as(source), kept, factor, source)
                offset = offset + fresh * noise[..., index, :]
            outputs.append((mean + self._realism * offset)[..., None, :])
        return torch.cat(outputs, -2).to(dtype), DiagonalState(first + shape[-2], mean, offset, variances, values)


class DiagonalTicFilter(Realistic, DiagonalKalmanFilter):
    """The temporally inconsistent filter of a `DiagonalGaussianModel`."""

    _draws = True
    _stretches_estimate = True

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

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> tuple[Tensor, ...]:
        estimate = variances.estimate
        factor, fresh = _stretch(variances.marginal, estimate * (estimate > RANK_TOLERANCE * variances.marginal))
        return torch.zeros_like(fresh), factor, fresh, (factor - 1).square() * estimate + fresh.square()


class DiagonalPerceptualFilter(Realistic, DiagonalKalmanFilter):
    """The perceptual Kalman filter of a `DiagonalGaussianModel`. For one scalar state, every cost has the same optimum.

    With a `leak`, the offset from the Kalman estimate loses that share of itself each step. That bounds the error where
    |a| is near 1, and gives up the exact distribution.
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
        self.realism, self.leak = realism, as_share("leak", leak)

    def _couple(self, a: Tensor, process: Tensor, update: Tensor, variances: Variances) -> tuple[Tensor, ...]:
        factor, fresh = _stretch(process, update)
        added = (factor - 1).square() * update + fresh.square()
        kept = (1 - self.leak) * a
        return kept, factor, fresh, elementwise.predict_variance(variances.offset, kept.abs(), added)

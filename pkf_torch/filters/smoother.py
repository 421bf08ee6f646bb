"""Smoothers: estimates that use later observations too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.compiled import Compilable
from pkf_torch.filters.contract import check_noise, check_unused_noise, draw_steps
from pkf_torch.filters.diffuse import DiffusePart, clean_product, diffuse_update, with_infinities
from pkf_torch.filters.kalman import Gaussian, KalmanFilter
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.moments import Means, Moments, moments
from pkf_torch.filters.plan import Carry, Gains, Method
from pkf_torch.filters.shapes import ModelFilter, as_shaped, as_vectors, output_form
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import diagonal, factor, gram, identity_like, occurs, sandwich
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count
from pkf_torch.statespace.low_rank import decoded
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.recursion import accumulate, recur
from pkf_torch.statespace.schedule import align, apply, join, length, unroll

MOST_LAG = 10_000


class StepBack(NamedTuple):
    """Given x_k, the state before it has mean `gain` x_k + offset, and a covariance with this root."""

    gain: Tensor
    root: Tensor


def _plan_back(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    error_cov = gains.kalman.error_cov
    earlier = join([before.error_cov[..., None, :, :], error_cov[..., :-1, :, :]])
    inputs = (earlier, gains.system.transition, gains.system.process_cov)
    gain, cov = backward_step(*align(*inputs, gains.kalman.prior_cov))
    back = StepBack(gain, factor(cov, diagonal(earlier)).root)
    start = before.diffuse
    if gains.diffuse is not None and start is not None:
        count = min(length(gains.diffuse.filtered.state), length(gain))
        start = map_tensors(lambda matrix: matrix[..., None, :, :], start)
        diffuse = combine(lambda pair: join(pair)[..., :count, :, :], [start, gains.diffuse.filtered])
        head = _diffuse_step_back(diffuse, *(unroll(schedule, count) for schedule in inputs))
        back = combine(lambda pair: join([pair[0], pair[1][..., count:, :, :]]), [head, back])
    return gains._replace(analysis=back), True


def _diffuse_step_back(diffuse: DiffusePart, earlier: Tensor, transition: Tensor, process_cov: Tensor) -> StepBack:
    """The later state is a reading of the earlier one, with the process noise as its error."""
    update = diffuse_update(earlier, diffuse, transition, process_cov)
    return StepBack(update.gain, factor(update.cov, diagonal(earlier) + diagonal(update.cov)).root)


class BackwardKalman(KalmanFilter):
    """Also plans the step back."""

    _method = Method(_plan_back)

    def start_for(self, y: Tensor) -> FilterState:
        return self._state_for(y)

    def more(self, y: Tensor, state: FilterState, controls: ArrayLike | None) -> tuple[Moments, FilterState]:
        return moments(y, self._resumed(state, y.shape[-2]), controls, self.missing, with_likelihood=False)

    def whole(
        self, y: Tensor, controls: ArrayLike | None, *, with_likelihood: bool = False
    ) -> tuple[Moments, StepBack]:
        found, _ = moments(y, self._state_for(y), controls, self.missing, with_likelihood=with_likelihood)
        return found, found.covs.analysis


def backward_step(before: Tensor, transition: Tensor, process_cov: Tensor, prior_cov: Tensor) -> tuple[Tensor, Tensor]:
    """G = P A' (A P A' + Q)⁺, and the covariance of the earlier state given the later."""
    whitener = factor(prior_cov).whitener
    gain = (before @ transition.mT @ whitener.mT) @ whitener
    return gain, sandwich(identity_like(gain) - gain @ transition, before) + sandwich(gain, process_cov)


def _back_offset(means: Means, gain: Tensor) -> Tensor:
    return means.previous - apply(gain, means.predicted)


def _trace_back(gain: Tensor, offset: Tensor, last: Tensor) -> Tensor:
    """The path that ends in `last`, (*batch, 1 or 0, n)."""
    if last.shape[-2] == 0:
        return last
    return recur(gain.flip(-3), offset.flip(-2), last[..., 0, :])[..., :-1, :].flip(-2)


def smooth_means(means: Means, gain: Tensor) -> Tensor:
    return _trace_back(gain, _back_offset(means, gain), means.filtered[..., -1:, :])


def smooth(found: Moments, back: StepBack) -> Gaussian:
    cov = _spread_back(back.gain, back.root, found.covs.filtered[..., -1:, :, :])
    if found.covs.diffuse is not None:
        filtered = found.covs.diffuse.filtered
        free = filtered.start[..., -1:, :, :]
        cov = with_infinities(cov, DiffusePart(clean_product(filtered.state, free), free))
    return Gaussian(smooth_means(found.means, back.gain), cov)


def _spread_back(gain: Tensor, root: Tensor, last: Tensor) -> Tensor:
    """Each step's covariance, from the last one's."""
    steps = length(gain)
    if steps < 2:
        return last
    earlier, _ = accumulate(gain.flip(-3), gram(root).flip(-3), last[..., 0, :, :], steps - 1)
    return join([unroll(earlier, steps - 1).flip(-3), last])


def _is_undetermined(found: Moments) -> bool:
    return found.covs.diffuse is not None and occurs(found.covs.diffuse.filtered.start[..., -1:, :, :] != 0)


class KalmanSmoother(Compilable):
    """The Rauch–Tung–Striebel smoother: each state's estimate from the whole sequence. It cannot stream.

    Args:
        model: a `LinearGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    def __init__(
        self, model: LinearGaussianModel, *, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        self.filter = BackwardKalman(model, observed=observed, missing=missing)

    def forward(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Tensor:
        """Smooth whole sequences.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            The estimates, (*batch, time, n).
        """
        if self._is_compiled():
            y = as_shaped(self.filter.model, y)
            return self._as_operator(output_form(self.filter.model, y, controls), y=y, controls=controls)
        y = self._observations(y)
        found, back = self.filter.whole(y, controls)
        return decoded(self.filter.model, smooth_means(found.means, back.gain).to(y))

    def posterior(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Gaussian:
        """The estimates with their covariances, from the arguments of `forward`.

        Returns:
            `mean`, (*batch, time, n), and `cov`, with only the batch axes that it differs along.
        """
        y = self._observations(y)
        mean, cov = smooth(*self.filter.whole(y, controls))
        return Gaussian(mean.to(y), cov.to(y))

    def sample(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Draw one path of states for each sequence, from their joint posterior.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            generator: the source of randomness.
            noise: standard normal values to use in place of `generator`, (*batch, time, n).
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            (*batch, time, n).
        """
        y = self._observations(y)
        found, back = self.filter.whole(y, controls)
        if _is_undetermined(found):
            raise InputError("the observations leave part of the diffuse start unknown, so there is no posterior.")
        mean = found.means.filtered
        check_noise(noise, generator, mean.shape)
        noise = draw_steps(mean.shape, mean, generator) if noise is None else noise.to(mean)
        offset = _back_offset(found.means, back.gain) + apply(back.root, noise.roll(1, -2))
        last = mean[..., -1:, :] + apply(factor(found.covs.filtered[..., -1:, :, :]).root, noise[..., -1:, :])
        return decoded(self.filter.model, _trace_back(back.gain, offset, last).to(y))

    def _observations(self, y: ArrayLike) -> Tensor:
        return as_vectors(self.filter.model, y)


class LagState(NamedTuple):
    """The Kalman filter's state, and the backward steps of the last `lag` steps."""

    kalman: FilterState
    gain: Tensor
    offset: Tensor


class FixedLagSmoother(ModelFilter[LagState]):
    """A smoother that streams: at step k it estimates the state `lag` steps earlier, or the first while k < lag.

    `forward` keeps that delay. `flush` gives the last `lag` states, or all of them if there were fewer.

    Args:
        model: a `LinearGaussianModel`.
        lag: how many later observations each estimate uses, up to 10,000.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    def __init__(
        self, model: LinearGaussianModel, *, lag: int, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        if as_count("lag", lag) > MOST_LAG:
            raise InputError(f"lag is {lag}, and the most is {MOST_LAG}: use KalmanSmoother for whole sequences.")
        self.filter = BackwardKalman(model, observed=observed, missing=missing)
        self._lag = lag

    @property
    def model(self) -> LinearGaussianModel:  # type: ignore[override]
        """The model that it was given."""
        return self.filter.model

    @property
    def delay(self) -> int:
        return self._lag

    def initial_state(self, batch_shape: Sequence[int] = ()) -> LagState:
        return self._start(self.filter.initial_state(batch_shape))

    def flush(self, state: LagState) -> Tensor:
        held = min(self._lag, state.kalman.step)
        if not held:
            return self.filter.flush(state.kalman)
        last = state.kalman.means[0][..., None, :]
        path = _trace_back(state.gain[..., -held:, :, :], state.offset[..., -held:, :], last)
        return decoded(self.model, path.to(state.kalman.dtype))

    def _state_for(self, y: Tensor) -> LagState:
        return self._start(self.filter.start_for(y))

    def _start(self, kalman: FilterState) -> LagState:
        mean = kalman.means[0]
        staying = identity_like(mean).expand(self._lag, -1, -1)
        return LagState(kalman, staying, mean.new_zeros(self._lag, mean.shape[-1]))

    def _run(
        self,
        y: Tensor,
        state: LagState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, LagState]:
        found, kalman = self.filter.more(y, state.kalman, controls)
        back: StepBack = found.covs.analysis
        estimate = found.means.filtered
        check_unused_noise(noise, generator, estimate.shape)
        steps = y.shape[-2]
        gain = back.gain
        offset = _back_offset(found.means, gain)
        if state.kalman.step == 0 and steps:
            # Nothing comes before the first state, so a step back from it stays there.
            gain = join([identity_like(gain)[None], gain[..., 1:, :, :]])
            offset = torch.cat([torch.zeros_like(offset[..., :1, :]), offset[..., 1:, :]], -2)
        gain = join([state.gain, gain])
        offset = torch.cat([state.offset.expand(*offset.shape[:-2], -1, -1), offset], -2)
        for first in range(self._lag, 0, -1):
            estimate = apply(gain.narrow(-3, first, steps), estimate) + offset.narrow(-2, first, steps)
        return estimate.to(y), LagState(kalman, gain[..., steps:, :, :], offset[..., steps:, :])

"""Smoothers: estimates that use later observations too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.filters.contract import Filter, check_noise, draw_steps
from pkf_torch.filters.kalman import Gaussian, KalmanFilter
from pkf_torch.filters.linear import FilterState
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.moments import moments
from pkf_torch.linalg import diagonal, factor, gram, identity_like, sandwich
from pkf_torch.statespace.checks import ArrayLike, as_count
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, align, apply, iterate, join, recur, unroll

MOST_LAG = 10_000


class _BackwardKalman(KalmanFilter):
    """Also plans the step back: given x_k, the state before it has mean G x_k + offset and a known covariance."""

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        before = join([carried["error_cov"][..., None, :, :], gains["error_cov"][..., :-1, :, :]])
        gain, cov = _backward_step(*align(before, gains["transition"], gains["process_cov"], gains["prior_cov"]))
        return {"back_gain": gain, "back_root": factor(cov, diagonal(before)).root}, True


def _backward_step(before: Tensor, transition: Tensor, process_cov: Tensor, prior_cov: Tensor) -> tuple[Tensor, Tensor]:
    """G = P A' (A P A' + Q)⁺, and the covariance of the earlier state given the later."""
    whitener = factor(prior_cov).whitener
    gain = (before @ transition.mT @ whitener.mT) @ whitener
    return gain, sandwich(identity_like(gain) - gain @ transition, before) + sandwich(gain, process_cov)


def _back_offset(fields: Matrices) -> Tensor:
    return fields["previous_mean"] - apply(fields["back_gain"], fields["predicted_mean"])


def _trace_back(gain: Tensor, offset: Tensor, last: Tensor) -> Tensor:
    """The path that ends in `last`, (*batch, 1 or 0, n)."""
    if last.shape[-2] == 0:
        return last
    return recur(gain.flip(-3), offset.flip(-2), last[..., 0, :])[..., :-1, :].flip(-2)


def smooth_means(fields: Matrices) -> Tensor:
    """The backward pass for a filter that kept each step's dynamics and moments, with time as their last batch axis."""
    gain, _ = _backward_step(*(fields[name] for name in ("previous_cov", "transition", "process_cov", "prior_cov")))
    return _trace_back(gain, _back_offset(fields | {"back_gain": gain}), fields["mean"][..., -1:, :])


class KalmanSmoother(nn.Module):
    """The Rauch–Tung–Striebel smoother: each state's estimate from the whole sequence. It cannot stream."""

    def __init__(
        self, model: LinearGaussianModel, *, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        self.filter = _BackwardKalman(model, observed=observed, missing=missing)

    def forward(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Tensor:
        """(*batch, time, m) -> (*batch, time, n)."""
        y, fields = self._filter(y, controls)
        return _trace_back(fields["back_gain"], _back_offset(fields), fields["mean"][..., -1:, :]).to(y)

    def posterior(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Gaussian:
        """The estimates with their covariances."""
        y = self.filter._observations(y, timed=True)
        belief = self._belief(y, controls)
        return Gaussian(belief["mean"].to(y), belief["cov"].to(y))

    def _belief(self, y: Tensor, controls: ArrayLike | None, *, likelihood: bool = False) -> Matrices:
        """The filter's fields in float64, with the smoothed mean and covariance in place of its own."""
        fields, _ = moments(self.filter, y, self.filter._state_for(y), controls, likelihood=likelihood)
        steps, cov = y.shape[-2], fields["cov"][..., -1:, :, :]
        if steps > 1:
            inputs = {"gain": fields["back_gain"].flip(-3), "spread": gram(fields["back_root"]).flip(-3)}
            earlier, _ = iterate(
                lambda cov, gain, spread: {"cov": sandwich(gain, cov) + spread},
                {"cov": cov[..., 0, :, :]},
                inputs,
                steps - 1,
            )
            cov = join([unroll(earlier["cov"], steps - 1).flip(-3), cov])
        mean = _trace_back(fields["back_gain"], _back_offset(fields), fields["mean"][..., -1:, :])
        return fields | {"mean": mean, "cov": cov}

    def sample(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """One path of states for each sequence, drawn from their joint posterior."""
        y, fields = self._filter(y, controls)
        mean = fields["mean"]
        check_noise(noise, generator, mean.shape)
        noise = draw_steps(mean.shape, mean, generator) if noise is None else noise.to(mean)
        offset = _back_offset(fields) + apply(fields["back_root"], noise.roll(1, -2))
        last = mean[..., -1:, :] + apply(factor(fields["cov"][..., -1:, :, :]).root, noise[..., -1:, :])
        return _trace_back(fields["back_gain"], offset, last).to(y)

    def _filter(self, y: ArrayLike, controls: ArrayLike | None) -> tuple[Tensor, Matrices]:
        y = self.filter._observations(y, timed=True)
        fields, _ = moments(self.filter, y, self.filter._state_for(y), controls, likelihood=False)
        return y, fields


class LagState(NamedTuple):
    """The Kalman filter's state, and the backward steps of the last `lag` steps."""

    kalman: FilterState
    gain: Tensor
    offset: Tensor


class FixedLagSmoother(Filter[LagState]):
    """At step k, the estimate of the state `lag` steps earlier (or of the first state, while k < lag)."""

    def __init__(
        self, model: LinearGaussianModel, *, lag: int, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        if as_count("lag", lag) > MOST_LAG:
            raise ValueError(f"lag is {lag}, and the most is {MOST_LAG}: use KalmanSmoother for whole sequences.")
        self.filter, self._lag = _BackwardKalman(model, observed=observed, missing=missing), lag

    def initial_state(self, batch_shape: Sequence[int] = ()) -> LagState:
        return self._start(self.filter.initial_state(batch_shape))

    def _state_for(self, y: Tensor) -> LagState:
        return self._start(self.filter._state_for(y))

    def _start(self, kalman: FilterState) -> LagState:
        mean = kalman.means[0]
        staying = identity_like(mean).expand(self._lag, -1, -1)
        return LagState(kalman, staying, mean.new_zeros(self._lag, mean.shape[-1]))

    def _default_tensor(self) -> Tensor:
        return self.filter._default_tensor()

    def _run(
        self,
        y: Tensor,
        state: LagState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, LagState]:
        fields, kalman = moments(self.filter, y, state.kalman, controls, likelihood=False)
        estimate, steps = fields["mean"], y.shape[-2]
        gain, offset = fields["back_gain"], _back_offset(fields)
        if state.kalman.step == 0 and steps:
            # Nothing comes before the first state, so a step back from it stays there.
            gain = join([identity_like(gain)[None], gain[..., 1:, :, :]])
            offset = torch.cat([torch.zeros_like(offset[..., :1, :]), offset[..., 1:, :]], -2)
        gain = join([state.gain, gain])
        offset = torch.cat([state.offset.expand(*offset.shape[:-2], -1, -1), offset], -2)
        for first in range(self._lag, 0, -1):
            estimate = apply(gain.narrow(-3, first, steps), estimate) + offset.narrow(-2, first, steps)
        return estimate.to(y), LagState(kalman, gain[..., steps:, :, :], offset[..., steps:, :])

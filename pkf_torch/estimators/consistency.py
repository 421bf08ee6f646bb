"""Checks of whether a model fits its data: NIS, NEES and the whiteness of the innovations."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters import KalmanFilter
from pkf_torch.filters.moments import Posterior
from pkf_torch.filters.stepwise import times
from pkf_torch.linalg import factor, sandwich
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor
from pkf_torch.statespace.model import LinearGaussianModel, system_of
from pkf_torch.statespace.schedule import unroll
from pkf_torch.statespace.system import dense_noise

_MOST_NUMBERS = 2**27


class Check(NamedTuple):
    """A chi-square statistic over its degrees of freedom, which is about 1 if the model is right, and its bounds."""

    value: Tensor
    low: Tensor
    high: Tensor

    @property
    def passed(self) -> Tensor:
        return (self.low <= self.value) & (self.value <= self.high)


def nis(
    model: LinearGaussianModel, y: ArrayLike, *, controls: ArrayLike | None = None, confidence: float = 0.95
) -> Check:
    """The normalised innovation squared, per sequence: (*batch,). Above the bounds, the noises are set too low.

    Args:
        model: a `LinearGaussianModel`.
        y: the observations, (*batch, time, m), with NaN for what was not observed.
        controls: u, (*batch, time, k), if the model has a control matrix.
        confidence: the chance that a right model passes.

    Returns:
        The statistic over its degrees of freedom, as `value`, with its bounds `low` and `high`, and `passed`.
    """
    white, freedom = _white_innovations(model, y, controls)
    return _check(white.square().sum((-2, -1)), freedom.sum((-2, -1)), confidence)


def whiteness(
    model: LinearGaussianModel,
    y: ArrayLike,
    *,
    controls: ArrayLike | None = None,
    lags: int = 10,
    confidence: float = 0.95,
) -> Check:
    """A portmanteau test of each sequence's innovations: (*batch,). Above the bound, the dynamics miss something.

    Args:
        model: a `LinearGaussianModel`.
        y: the observations, (*batch, time, m), with NaN for what was not observed.
        controls: u, (*batch, time, k), if the model has a control matrix.
        lags: how many autocorrelations are tested.
        confidence: the chance that a right model passes.

    Returns:
        The statistic over its degrees of freedom, as `value`, with its bounds `low` and `high`, and `passed`.
    """
    white, freedom = _white_innovations(model, y, controls)
    white = white / (white.square().sum(-2, keepdim=True) / freedom.sum(-2, keepdim=True)).sqrt().nan_to_num(
        1
    ).clamp_min(1e-300)
    total = count = white.new_zeros(white.shape[:-2])
    for lag in range(1, min(as_count("lags", lags, 1) + 1, white.shape[-2])):
        products, pairs = (part[..., lag:, :].mT @ part[..., :-lag, :] for part in (white, freedom))
        total, count = (
            total + (products.square() / pairs.clamp_min(1)).sum((-2, -1)),
            count + (pairs > 0.5).sum((-2, -1)),
        )
    return _check(total, count, confidence, two_sided=False)


def nees(
    model: LinearGaussianModel,
    y: ArrayLike,
    x: ArrayLike,
    *,
    controls: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Check:
    """The normalised estimation error squared, given the true states x, at each step: (time,).

    Errors are correlated over time, so this pools independent sequences, not steps.

    Args:
        model: a `LinearGaussianModel`.
        y: the observations, (*batch, time, m), with NaN for what was not observed.
        x: the true states, (*batch, time, n).
        controls: u, (*batch, time, k), if the model has a control matrix.
        confidence: the chance that a right model passes.

    Returns:
        The statistic over its degrees of freedom, as `value`, with its bounds `low` and `high`, and `passed`.
    """
    posterior = _posterior(model, y, controls)
    truth = as_tensor("x", x).to(posterior.mean)
    if truth.shape != posterior.mean.shape:
        raise InputError(f"x has shape {tuple(truth.shape)}, but the estimates have {tuple(posterior.mean.shape)}.")
    white, freedom = _whiten(posterior.cov, truth - posterior.mean)
    total, count = (part.movedim(-2, 0).flatten(1).sum(1) for part in (white.square(), freedom))
    return _check(total, count, confidence)


def _posterior(model: LinearGaussianModel, y: ArrayLike, controls: ArrayLike | None) -> Posterior:
    with torch.no_grad():
        return KalmanFilter(model).posterior(
            as_tensor("y", y).to(model.transition.device, torch.float64), controls=controls
        )


def _white_innovations(model: LinearGaussianModel, y: ArrayLike, controls: ArrayLike | None) -> tuple[Tensor, Tensor]:
    posterior = _posterior(model, y, controls)
    system = system_of(model)
    steps, sensors = posterior.innovation.shape[-2:]
    mask = ~posterior.innovation.isnan()
    if sensors**2 * (steps if mask.all() else mask[..., 0].numel()) > _MOST_NUMBERS:
        raise InputError(f"{sensors} sensors over {steps} steps are too many to check: pass fewer steps or sequences.")
    sensor, noise_cov = (unroll(part.detach(), steps) for part in (system.observation, dense_noise(system)))
    cov = sandwich(sensor, posterior.predicted_cov) + noise_cov
    return _whiten(cov if mask.all() else cov * mask[..., None] * mask[..., None, :], posterior.innovation.nan_to_num())


def _whiten(cov: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The values made white, and each entry's degrees of freedom."""
    # A step that a diffuse start still leaves open cannot be judged.
    root, whitener = factor(cov.where(cov.isfinite().all((-2, -1), keepdim=True), 0))
    return times(whitener, values), (whitener * root.mT).sum(-1).expand_as(values)


def _check(total: Tensor, freedom: Tensor, confidence: float, *, two_sided: bool = True) -> Check:
    from scipy.stats import chi2

    risk = 1 - as_share("confidence", confidence)
    below = risk / 2 if two_sided else 0
    low, high = (chi2.ppf(share, freedom.round().cpu().numpy()) for share in (below, 1 - risk + below))
    return Check(total / freedom, total.new_tensor(low) / freedom, total.new_tensor(high) / freedom)

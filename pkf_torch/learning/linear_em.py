"""One iteration of expectation–maximisation for a linear Gaussian model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.kalman import Gaussian
from pkf_torch.filters.smoother import BackwardKalman, smooth
from pkf_torch.filters.stepwise import times
from pkf_torch.linalg import factor, gram, identity_like, sandwich, symmetrise
from pkf_torch.statespace.low_rank import flattened
from pkf_torch.statespace.model import LinearGaussianModel, dense_cov, parts_of

# A model's parts, by the names of its constructor's arguments.
Parts = dict[str, Tensor]


def linear_iteration(
    model: LinearGaussianModel, free: set[str], y: Tensor, controls: Tensor | None
) -> tuple[float, Parts]:
    """The log-likelihood under this model, and better values for its free parts."""
    y = flattened(model, y)
    parts = parts_of(model)
    found, back = BackwardKalman(model).whole(y, controls, with_likelihood=True)
    better = _maximise(parts, free, smooth(found, back), back.gain, y, controls)
    return float(found.posterior().log_likelihood.sum()), better


def _maximise(
    parts: Parts, free: set[str], belief: Gaussian, back_gain: Tensor, y: Tensor, controls: Tensor | None
) -> Parts:
    """Each of the model's three equations is a regression, on the states' smoothed moments."""
    mean, cov = belief
    ones = torch.ones_like(y[..., :1])
    size, first = mean.shape[-1], mean[..., :1, :]
    if not cov.isfinite().all():
        raise InputError("the observations leave part of the diffuse start unknown: give initial_cov a value.")
    start = {}
    if "initial_cov" in parts:
        start = _regress(parts, free, "initial_cov", first, {"initial_mean": ones[..., :1, :]}, cov[..., :1, :, :])

    causes = {"transition": mean[..., :-1, :], "transition_offset": ones[..., 1:, :]}
    if controls is not None:
        causes["control"] = controls[..., 1:, :].expand(*mean.shape[:-2], -1, -1)
    later, earlier = cov[..., 1:, :, :], cov[..., :-1, :, :]
    cross = later @ back_gain[..., 1:, :, :].mT
    motion = _regress(parts, free, "process_cov", mean[..., 1:, :], causes, later, cross, earlier)

    # What was not seen is, given the state and the rest, C x + d plus the part of its noise that the rest predicts.
    sensor, noise_cov = parts["observation"], dense_cov(parts["observation_cov"], y.shape[-1])
    spread, response = noise_cov.new_zeros(1, *noise_cov.shape), sensor.new_zeros(1, len(sensor), size)
    if (absent := y.isnan()).any():
        mask, expected = ~absent[..., None], times(sensor, mean) + parts.get("observation_offset", 0)
        predictor = noise_cov @ gram(factor(noise_cov * (mask & mask.mT)).whitener.mT)
        y = expected + times(predictor, (y - expected).nan_to_num())
        unknown = identity_like(noise_cov) - predictor
        response = unknown @ sensor
        spread = sandwich(response, cov) + sandwich(unknown, noise_cov)
    causes = {"observation": mean, "observation_offset": ones}
    return start | motion | _regress(parts, free, "observation_cov", y, causes, spread, response @ cov, cov)


def _regress(parts: Parts, free: set[str], noise: str, effect: Tensor, causes: Parts, *covs: Tensor) -> Parts:
    """The free weights, and the noise, in effect = Σ weight × cause + noise.

    `covs` are the posterior covariances of the effect, of it with the first cause, and of that cause.
    """
    causes = {name: cause for name, cause in causes.items() if name in parts}
    size, widths = effect.shape[-1], [cause.shape[-1] for cause in causes.values()]
    rows = torch.cat([effect, *causes.values()], -1).flatten(0, -2)
    moments = rows.T @ rows / len(rows)
    spreads = [cov.flatten(0, -3).mean(0) for cov in covs]
    joint = spreads[0] if len(covs) == 1 else _blocks(spreads)
    moments[: len(joint), : len(joint)] += joint
    weights = torch.cat([rows.new_zeros(size, 0), *(parts[name].reshape(size, -1) for name in causes)], 1)
    chosen = [name in free for name, width in zip(causes, widths, strict=True) for _ in range(width)]
    if any(chosen):
        inverse = gram(factor(moments[size:, size:][chosen][:, chosen]).whitener.mT)
        weights[:, chosen] += (moments[:size, size:] - weights @ moments[size:, size:])[:, chosen] @ inverse
    cov = symmetrise(sandwich(torch.cat([identity_like(spreads[0]), -weights], 1), moments))
    fitted = {
        name: part.reshape(parts[name].shape)
        for name, part in zip(causes, weights.split(widths or [0], 1), strict=False)
    }
    fitted[noise] = (cov.diag().clamp_min(0).mean(), cov.diag().clamp_min(0), cov)[parts[noise].ndim]
    return {name: part for name, part in fitted.items() if name in free}


def _blocks(spreads: Sequence[Tensor]) -> Tensor:
    own, cross, other = spreads
    return torch.cat([torch.cat([own, cross], 1), torch.cat([cross.T, other], 1)])

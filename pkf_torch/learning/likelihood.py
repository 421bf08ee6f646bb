"""Fitting a linear Gaussian model to observations alone, by EM or by gradient on the likelihood."""

import warnings
from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from pkf_torch.filters import KalmanFilter
from pkf_torch.filters.contract import as_observations
from pkf_torch.filters.kalman import Gaussian
from pkf_torch.filters.smoother import BackwardKalman, smooth
from pkf_torch.filters.stepwise import times
from pkf_torch.learning.trainer import train
from pkf_torch.linalg import factor, gram, identity_like, sandwich, symmetrise
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor, checked_names
from pkf_torch.statespace.model import LinearGaussianModel, dense_cov, like_model, parts_of
from pkf_torch.storage import PathLike

# A model's parts, by the names that `fixed` takes.
Parts = dict[str, Tensor]


def fit_likelihood(
    model: LinearGaussianModel,
    y: ArrayLike,
    *,
    fixed: Collection[str] = (),
    controls: ArrayLike | None = None,
    steps: int = 300,
    learning_rate: float = 0.03,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> LinearGaussianModel:
    """A new model, found from `model` by Adam on the likelihood of y, (*batch, time, m). `fixed` parts are kept."""
    trainable = model.trainable(fixed=fixed)
    filter = KalmanFilter(trainable)
    y = _sequences(model, y)

    def loss(step: int) -> Tensor:
        return -filter.log_likelihood(y, controls=controls).mean() / y.shape[-2]

    train(trainable, loss, steps=steps, learning_rate=learning_rate, checkpoint=checkpoint, progress=progress)
    parts = {name: part.detach().clone() for name, part in parts_of(trainable).items()}
    return LinearGaussianModel(**parts, time_varying=model.time_varying)


@torch.no_grad()
def fit_em(
    model: LinearGaussianModel,
    y: ArrayLike,
    *,
    fixed: Collection[str] = (),
    controls: ArrayLike | None = None,
    iterations: int = 200,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> LinearGaussianModel:
    """A new model, found from `model` by expectation–maximisation on y, (*batch, time, m). NaN is not observed.

    `fixed` names parts to keep. A scalar or diagonal covariance stays so. It stops once an iteration gains less than
    `tolerance` in log-likelihood per observed value.
    """
    if model.time_varying or model.batch_shape:
        raise ValueError("EM fits one model that is constant in time: use fit_likelihood for this one.")
    parts, dtype = {name: part.detach().double() for name, part in parts_of(model).items()}, model.dtype
    free = set(parts) - set(checked_names("fixed", fixed, list(parts)))
    y = _sequences(model, y).to(parts["transition"])
    pushes = None if controls is None else as_tensor("controls", controls).to(y)
    last, count = -torch.inf, int((~y.isnan()).sum())
    for _ in tqdm(range(as_count("iterations", iterations, 1)), "EM", disable=not progress):
        found, back = BackwardKalman(LinearGaussianModel(**parts, time_varying=())).whole(y, pushes, likelihood=True)
        score = float(found.posterior().log_likelihood.sum()) / count
        if score < last + tolerance:
            break
        last, parts = score, parts | _maximise(parts, free, smooth(found, back), back.gain, y, pushes)
    else:
        if tolerance > 0:
            warnings.warn(f"EM was still improving after {iterations} iterations: allow it more.", stacklevel=3)
    return LinearGaussianModel(**{name: part.to(dtype, copy=True) for name, part in parts.items()}, time_varying=())


def _sequences(model: LinearGaussianModel, y: ArrayLike) -> Tensor:
    y = as_observations(y, lambda: like_model(model))
    if y.shape[-2] < 2 or y.isnan().all():
        raise ValueError(f"y has shape {tuple(y.shape)}, or nothing observed: pass 2 or more steps to learn from.")
    return y


def _maximise(
    parts: Parts, free: set[str], belief: Gaussian, back_gain: Tensor, y: Tensor, controls: Tensor | None
) -> Parts:
    """Each of the model's three equations is a regression, on the states' smoothed moments."""
    mean, cov = belief
    ones = torch.ones_like(y[..., :1])
    size, first = mean.shape[-1], mean[..., :1, :]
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
        seen, expected = ~absent[..., None], times(sensor, mean) + parts.get("observation_offset", 0)
        predictor = noise_cov @ gram(factor(noise_cov * (seen & seen.mT)).whitener.mT)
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

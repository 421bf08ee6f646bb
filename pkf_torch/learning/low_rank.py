"""Fitting a low-rank model to pairs, with its sensors calibrated on steps that were held out.

An encoder's errors are correlated from place to place and from step to step. Taken for independent, they make the
Kalman filter trust its readings many times too much. More white noise would mend that, but the innovations would then
be smaller than the model says, and the perceptual filters would barely move. So the errors that last get states too.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.latents import Pairs, ever_changes, held_out, later_rows, rows_of
from pkf_torch.learning.regression import regress_sensors, stationary_dynamics
from pkf_torch.learning.subspace import column_blocks, principal_components
from pkf_torch.linalg import factor, identity_like
from pkf_torch.statespace.low_rank import LowRankModel

# No sensor is trusted to less than this share of its variance.
_NOISE_FLOOR = 1e-6
_FEWEST_STEPS = 15
_LAGS = 7
_LARGEST_DECAY = 0.99
# Errors that last get states if neighbouring steps share this much of their variance, and more than chance gives.
_LEAST_CORRELATION = 0.1
# Those states are this small beside the others, so that no filter's cost gives them weight.
_DRIFT_SCALE = 0.01


class _Noise(NamedTuple):
    """The error of the readings, in units of what independent sensors would give: white, and an AR(1) drift."""

    white_var: float = 1.0
    drift_var: float = 0.0
    decay: float = 0.0


class _Regression(NamedTuple):
    """A model with regressed sensors, and what is known of each."""

    model: LowRankModel
    evidence: Tensor


def fit_low_rank(pairs: Pairs, rank: int) -> LowRankModel:
    trust, noise = 1.0, _Noise()
    early, late = _split(pairs)
    if ever_changes(early.clean):
        regressed = _regressed(early, rank)
        trust = _trust_in_regression(regressed, late)
        noise = _noise_of(_blended(regressed, early, trust), late)
    return _with_noise(_blended(_regressed(pairs, rank), pairs, trust), noise)


def _split(pairs: Pairs) -> tuple[Pairs, Pairs]:
    """Sequences too short to split are left out of both parts."""
    early, late = Pairs([], []), Pairs([], [])
    for clean, observed in zip(*pairs, strict=True):
        if clean.shape[1] >= _FEWEST_STEPS or len(clean) >= 5:
            shares = (~observed.isnan()).flatten(2).sum(2)
            halves = held_out(clean, shares), held_out(observed, shares)
            for part, states, readings in zip((early, late), *halves, strict=True):
                part.clean.append(states)
                part.observed.append(readings)
    return early, late


def _regressed(pairs: Pairs, rank: int) -> _Regression:
    """The basis is orthonormal, so that what a filter minimises is the error in the latents."""
    x = rows_of(pairs.clean)
    mean, loadings, white, spreads = principal_components(x, min(rank, max(len(x) - 3, 1)))
    if not len(spreads):
        raise InputError("the states never change, so there is nothing to fit.")
    sensors = regress_sensors(rows_of(pairs.observed), white)
    typical = sensors.total_var.where(sensors.total_var > 0, sensors.total_var.mean().clamp_min(1e-20))
    shape = pairs.clean[0].shape[2:]
    parts = pairs.cast(
        **stationary_dynamics(white, later_rows(pairs.clean), spreads.diag(), spreads.reciprocal().diag()),
        observation=sensors.gain / spreads,
        observation_cov=sensors.error_var() + _NOISE_FLOOR * typical,
        observation_offset=sensors.offset,
        basis=loadings.div_(spreads[:, None]).unflatten(1, shape),
        mean=mean.view(shape),
    )
    model = LowRankModel(**parts, observation_shape=pairs.observed[0].shape[2:])
    return _Regression(model, sensors.evidence.to(model.dtype))


def _scores(model: LowRankModel, pairs: Pairs) -> Tensor:
    basis = model.basis.flatten(1)
    mean = model.mean.flatten()
    blocks = column_blocks(rows_of(pairs.clean))
    return torch.stack([(x - mean[columns]) @ basis[:, columns].double().T for columns, x in blocks]).sum(0)


def _errors(model: LowRankModel, pairs: Pairs) -> Tensor:
    """The observations less what the model expects of their states: (steps, m), NaN where there are none."""
    assert model.observation_offset is not None
    expected = _scores(model, pairs).to(model.dtype) @ model.observation.T + model.observation_offset
    return (rows_of(pairs.observed) - expected).to(model.dtype)


def _variances(model: LowRankModel) -> Tensor:
    assert model.initial_cov is not None
    return model.initial_cov.diagonal()


def _plain_sensor(regression: _Regression) -> Tensor:
    """C if each known sensor read its own latent, all with one gain. It has none of the noise of a regression."""
    model, evidence = regression
    basis = model.basis.flatten(1).T
    variances = _variances(model)
    gain = evidence @ (model.observation * basis) @ variances / (evidence @ basis.square() @ variances)
    return basis * gain.nan_to_num() * (evidence > 0)[:, None]


def _trust_in_regression(regression: _Regression, late: Pairs) -> float:
    """How far from the plain sensor towards the regressed one best predicts the later observations."""
    model, evidence = regression
    if model.observation_shape != model.mean.shape:
        return 1.0
    errors = _errors(model, late)
    difference = model.observation - _plain_sensor(regression)
    change = (_scores(model, late).to(model.dtype) @ difference.T) * ~errors.isnan()
    step = (errors * change).nansum(0) @ evidence / (change.square().sum(0) @ evidence)
    return float((1 + step).nan_to_num(1).clamp(0, 1))


def _blended(regression: _Regression, pairs: Pairs, trust: float) -> LowRankModel:
    model, evidence = regression
    if trust == 1:
        return model
    blended = model.replace(observation=torch.lerp(_plain_sensor(regression), model.observation, trust))
    errors = _errors(blended, pairs)
    # The states of a sensor with gaps do not average to 0, so its offset moves with its gain.
    shift = errors.nanmean(0).nan_to_num()
    noise_var = (errors - shift).square().nanmean(0).nan_to_num().maximum(model.observation_cov * evidence)
    gain_error_var = trust**2 * model.observation_cov * (1 - evidence)
    return blended.replace(
        observation_offset=shift + cast(Tensor, model.observation_offset),
        observation_cov=(noise_var + gain_error_var).where(evidence > 0, model.observation_cov),
    )


def _reduction(model: LowRankModel) -> tuple[Tensor, Tensor]:
    """The map from y to readings whose noise the model takes for white, and the map from those back to y."""
    sensor = model.observation.double()
    weighted = sensor / model.observation_cov[:, None]
    whitener = factor(weighted.T @ sensor).whitener
    return whitener @ weighted.T, sensor @ whitener.T


def _noise_of(model: LowRankModel, pairs: Pairs) -> _Noise:
    """From the autocovariances of the readings' errors, pooled over the readings."""
    to_readings, to_sensors = _reduction(model)
    weights = (to_readings * to_sensors.T).sum(0)
    count = float(weights.sum())
    if not count:
        return _Noise()
    errors = _errors(model, pairs)
    observed_share = (~errors.isnan()).double() @ weights[:, None] / count
    readings = errors.nan_to_num().double() @ to_readings.T / observed_share.sqrt()
    times = torch.cat([torch.arange(group.shape[1]).repeat(len(group)) for group in pairs.clean]).to(readings.device)
    products = [(readings * readings.roll(lag, 0)).sum(1)[times >= lag] for lag in range(_LAGS + 1)]
    covs = torch.stack([part.nanmean() for part in products]) / count
    covs = covs[: int(covs.isfinite().cumprod(0).sum())]
    if not len(covs):
        return _Noise()
    chance = 3 / (count * len(readings)) ** 0.5
    if len(covs) < 2 or not covs[1] > max(_LEAST_CORRELATION, chance) * covs[0]:
        return _Noise(max(float(covs[0]), 1))
    correlation = float(covs[1] / covs[0])
    decay = float((covs[2:].sum() / covs[1:-1].sum()).nan_to_num())
    decay = min(max(decay, correlation), _LARGEST_DECAY)
    drift_var = float(covs[1]) / decay
    return _Noise(max(float(covs[0]) - drift_var, 1), drift_var, decay)


def _with_noise(model: LowRankModel, noise: _Noise) -> LowRankModel:
    white = model.replace(observation_cov=model.observation_cov * noise.white_var)
    if not noise.drift_var:
        return white
    identity = identity_like(model.transition)
    scale = _DRIFT_SCALE * float(_variances(model).min()) ** 0.5
    drift_sensor = _reduction(model)[1].to(identity) * noise.drift_var**0.5 / scale
    return white.replace(
        transition=torch.block_diag(model.transition, noise.decay * identity),
        process_cov=torch.block_diag(model.process_cov, scale**2 * (1 - noise.decay**2) * identity),
        initial_cov=torch.block_diag(_variances(model).diag(), scale**2 * identity),
        observation=torch.cat([model.observation, drift_sensor], 1),
    )

"""The exact limit of a prior whose variance is infinite: x_0 = δ, with δ ~ N(0, κ I) as κ grows.

Each reading that depends on what is still free of δ eliminates one of its entries, and says nothing else. The other
readings are used as usual. What is zero is judged entry by entry, against the terms that cancelled to give it, so the
units of the states and sensors do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import diagonal, factor, gram, holds, identity_like, sandwich, symmetrise

_TOLERANCE = 1e-13
# What cancels to less than this share is rounding.
_CANCELLED = 1e-11


class DiffusePart(NamedTuple):
    """How the state, and δ, move with each entry of δ that is still free. The other columns are zero."""

    state: Tensor
    start: Tensor

    def moved(self, transition: Tensor) -> "DiffusePart":
        return DiffusePart(clean_product(transition, self.state), self.start)


class DiffuseParts(NamedTuple):
    """Before and after a step's readings."""

    predicted: DiffusePart
    filtered: DiffusePart


class DiffuseUpdate(NamedTuple):
    cov: Tensor
    diffuse: DiffusePart
    gain: Tensor
    whitener: Tensor  # of the part of the innovation that has a finite variance
    innovation_root: Tensor  # has the determinant that the diffuse likelihood takes, with κ = 1


def zeroed(values: Tensor, rounding: Tensor) -> Tensor:
    """A value that is zero can still have a gradient."""
    return values - values.detach() * rounding


def _cleaned(values: Tensor, uncancelled: Tensor) -> Tensor:
    return zeroed(values, values.abs() <= _CANCELLED * uncancelled)


def clean_product(left: Tensor, right: Tensor) -> Tensor:
    """With exact zeros where the terms cancel."""
    return _cleaned(left @ right, left.detach().abs() @ right.detach().abs())


def _clean_difference(left: Tensor, right: Tensor) -> Tensor:
    return _cleaned(left - right, left.detach().abs() + right.detach().abs())


def _free_cov(start: Tensor) -> Tensor:
    """The covariance of δ's free entries, over κ. Eliminating by the largest pivot keeps it well conditioned."""
    free = diagonal(start) != 0
    precision = gram(start.mT) + torch.diag_embed(~free)
    return torch.linalg.inv_ex(precision).inverse * free[..., None]


def _one_hot(scores: Tensor) -> Tensor:
    """A row that marks the largest score."""
    places = torch.arange(scores.shape[-1], device=scores.device)
    return (places == scores.argmax(-1, keepdim=True))[..., None, :].to(scores.dtype)


class _Elimination(NamedTuple):
    """`gain` fixes δ from the innovation, and `residual` maps the innovation to what is free of δ.

    `pivots` has the diffuse variance, over κ, of each reading that eliminated an entry, and 0 for the others.
    """

    diffuse: DiffusePart
    gain: Tensor
    residual: Tensor
    pivots: Tensor


def _eliminate(diffuse: DiffusePart, sensor: Tensor, finite_vars: Tensor) -> _Elimination:
    """Gaussian elimination, each time by the reading that tells most of δ for its noise."""
    state, start = diffuse
    free_cov = _free_cov(start)
    residual = identity_like(sensor.mT)
    gain = torch.zeros_like(sensor.mT)
    pivots = torch.zeros_like(finite_vars)
    log_noise = finite_vars.detach().clamp_min(torch.finfo(sensor.dtype).tiny).log() / 2
    for _ in range(min(sensor.shape[-2:])):
        reach = clean_product(sensor, state) * (pivots == 0)[..., None]
        if holds(reach == 0):
            break
        reading = _one_hot(reach.detach().abs().amax(-1).log() - log_noise)
        row = reading @ reach
        is_used = (row != 0).any(-1, keepdim=True)
        reading = reading * is_used
        row = row * is_used
        entry = _one_hot(row.detach().abs()[..., 0, :]) * is_used
        size = torch.where(is_used, row @ entry.mT, 1)
        row = row / size
        spread = free_cov @ row.mT
        variance = torch.where(is_used, row @ spread, 1)
        weights = reading @ residual / (variance * size)
        gain = gain + clean_product(state, spread) @ weights
        pivots = pivots + (reading * variance * size.square())[..., 0, :]
        residual = _clean_difference(residual, clean_product(reach, spread) @ weights) * (pivots == 0)[..., None]
        free_cov = (free_cov - gram(spread) / variance) * (1 - entry) * (1 - entry.mT)
        state = _clean_difference(state, state @ entry.mT @ row) * (1 - entry)
        start = _clean_difference(start, start @ entry.mT @ row) * (1 - entry)
    return _Elimination(DiffusePart(state, start), gain, residual, pivots)


def diffuse_update(cov: Tensor, diffuse: DiffusePart, sensor: Tensor, sensor_cov: Tensor) -> DiffuseUpdate:
    """The Kalman update of a prior whose finite part is `cov`."""
    innovation_cov = sandwich(sensor, cov) + sensor_cov
    diffuse, fixing, residual, pivots = _eliminate(diffuse, sensor, diagonal(innovation_cov))
    spread = diagonal(innovation_cov).detach().clamp_min(0).sqrt()[..., None]
    uncancelled = (residual.detach().abs() @ spread)[..., 0].square()
    finite = symmetrise(sandwich(residual, innovation_cov))
    root, whitener = factor(finite + torch.diag_embed(pivots), uncancelled + pivots.detach(), _TOLERANCE)
    whitener = whitener @ residual
    gain = fixing + (cov @ sensor.mT - fixing @ innovation_cov) @ gram(whitener.mT)
    kept = identity_like(cov) - gain @ sensor
    return DiffuseUpdate(symmetrise(sandwich(kept, cov) + sandwich(gain, sensor_cov)), diffuse, gain, whitener, root)


def with_infinities(cov: Tensor, diffuse: DiffusePart | None) -> Tensor:
    """The whole covariance in the limit: infinite between entries of the state that move with the same part of δ."""
    if diffuse is None:
        return cov
    state = diffuse.state.detach()
    infinite = clean_product(state, state.mT)
    return torch.where(infinite != 0, infinite.sign() * torch.inf, cov)

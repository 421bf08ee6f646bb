"""Estimates from one batch of measurements: pseudo-inverse, least squares and Gaussian conditioning."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.stepwise import times
from pkf_torch.linalg import factor, gram, symmetrise
from pkf_torch.statespace.checks import ArrayLike, as_count, as_floats_together
from pkf_torch.statespace.model import dense_cov
from pkf_torch.statespace.precision import exact_products


class Estimate(NamedTuple):
    """A mean, (*batch, n), and the covariance of its error."""

    mean: Tensor
    cov: Tensor


def _check_system(observation: Tensor, y: Tensor) -> None:
    if observation.ndim < 2 or y.shape[-1:] != observation.shape[-2:-1]:
        raise InputError(
            f"the shapes are {tuple(observation.shape)} and {tuple(y.shape)}: pass (*batch, m, n) and (*batch, m)."
        )


@exact_products()
def pseudo_inverse(
    observation: ArrayLike, y: ArrayLike, *, rank: int | None = None, rtol: float | None = None
) -> Tensor:
    """The shortest x that best explains y = H x. Noise blows up along H's weak directions, which can be dropped.

    Args:
        observation: H, (*batch, m, n).
        y: (*batch, m), with NaN for what was not observed.
        rank: how many of the largest singular values to keep.
        rtol: keep only those above this share of the largest.

    Returns:
        x, (*batch, n).
    """
    observation, y = as_floats_together(observation=observation, y=y)
    _check_system(observation, y)
    if y.isnan().any():
        observation, y = observation * ~y.isnan()[..., None], y.nan_to_num()
    left, values, right = torch.linalg.svd(observation, full_matrices=False)
    kept = values > values[..., :1] * (max(observation.shape[-2:]) * torch.finfo(y.dtype).eps if rtol is None else rtol)
    if rank is not None:
        kept[..., as_count("rank", rank) :] = False
    return times(right.mT, times(left.mT, y) * kept / torch.where(kept, values, 1))


@exact_products()
def least_squares(observation: ArrayLike, y: ArrayLike, *, observation_cov: ArrayLike = 1.0) -> Estimate:
    """Weighted least squares for y = H x + noise: (H' R⁻¹ H)⁻¹ H' R⁻¹ y.

    Args:
        observation: H, (*batch, m, n).
        y: (*batch, m), with NaN for what was not observed.
        observation_cov: R: a scalar, a diagonal or a matrix.

    Returns:
        The estimate as `mean`, and (H' R⁻¹ H)⁻¹ as `cov`. Along directions that nothing measures, both are zero.
    """
    observation, y, noise = as_floats_together(observation=observation, y=y, observation_cov=observation_cov)
    _check_system(observation, y)
    if not (noise.diagonal(0, -2, -1) if noise.ndim > 1 else noise).gt(0).all():
        raise InputError("observation_cov has a variance that is not positive.")
    mask = ~y.isnan() if y.isnan().any() else torch.ones(y.shape[-1], dtype=torch.bool, device=y.device)
    if noise.ndim < 2:
        weights = mask * noise.rsqrt()
        white, y = weights[..., None] * observation, weights * y.nan_to_num()
    else:
        whitener = factor(noise.double() * mask[..., None] * mask[..., None, :]).whitener.to(y)
        white, y = whitener @ observation, times(whitener, y.nan_to_num())
    inverse = torch.linalg.pinv(white)
    return Estimate(times(inverse, y), gram(inverse))


def condition(mean: ArrayLike, cov: ArrayLike, values: ArrayLike) -> Estimate:
    """Condition a Gaussian on some of its entries.

    Args:
        mean: (*batch, n).
        cov: a scalar, a diagonal or (*batch, n, n).
        values: (*batch, n), with NaN for the entries that are not given.

    Returns:
        The `mean` and `cov` of all the entries, given those.
    """
    centre, spread, values = as_floats_together(mean=mean, cov=cov, values=values)
    size = centre.shape[-1] if centre.ndim else 0
    if values.shape[-1:] != (size,) or spread.shape[-2:] not in ((), (size,), (size, size)):
        shapes = ", ".join(str(tuple(part.shape)) for part in (centre, spread, values))
        raise InputError(f"the shapes are {shapes}: pass (*batch, n), (*batch, n, n) and (*batch, n).")
    spread, mask = dense_cov(spread, size).double(), ~values.isnan()
    whitener = factor(spread * mask[..., None] * mask[..., None, :]).whitener
    root = spread @ whitener.mT
    shift = times(root @ whitener, ((values.nan_to_num() - centre) * mask).double())
    return Estimate(centre + shift.to(centre), symmetrise(spread - gram(root)).to(centre))

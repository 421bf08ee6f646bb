"""The exact limit of a prior whose variance is infinite in some directions: P + κ D D', as κ grows.

Readings that depend on those directions fix them, and say nothing else. The others are used as usual.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import diagonal, factor, gram, identity_like, sandwich, symmetrise

_TOLERANCE = 1e-13
# What cancels to less than this share is rounding.
_CANCELLED = 1e-8


class DiffuseRoots(NamedTuple):
    """D, before and after a step's readings."""

    predicted: Tensor
    filtered: Tensor


class DiffuseUpdate(NamedTuple):
    cov: Tensor
    diffuse_root: Tensor
    gain: Tensor
    whitener: Tensor  # of the part of the innovation that has a finite variance
    innovation_cov: Tensor  # with κ = 1 in the other directions, as the diffuse likelihood has it


def moved(matrix: Tensor, diffuse_root: Tensor) -> Tensor:
    """M D, with exact zeros for what is now known."""
    return _without_rounding(matrix @ diffuse_root, matrix.detach().abs() @ diffuse_root.detach().abs())


def _without_rounding(rows: Tensor, uncancelled: Tensor) -> Tensor:
    sizes = [torch.linalg.vector_norm(part.detach(), dim=-1, keepdim=True) for part in (rows, uncancelled)]
    return _zeroed(rows, sizes[0] <= _CANCELLED * sizes[1])


def _zeroed(values: Tensor, rounding: Tensor) -> Tensor:
    """A value that is zero can still have a gradient."""
    return values - values.detach() * rounding


def diffuse_update(cov: Tensor, diffuse_root: Tensor, sensor: Tensor, sensor_cov: Tensor) -> DiffuseUpdate:
    reach = moved(sensor, diffuse_root)
    infinite = gram(reach)
    inverse = gram(factor(infinite).whitener.mT)
    fixing = diffuse_root @ reach.mT @ inverse
    spare = identity_like(infinite) - infinite @ inverse
    scale = diagonal(infinite).detach().sqrt()
    spare = _zeroed(spare, spare.abs() * scale[..., None, :] < _CANCELLED * scale[..., None])
    innovation_cov = sandwich(sensor, cov) + sensor_cov
    spread = diagonal(innovation_cov).detach().clamp_min(0).sqrt()[..., None]
    uncancelled = (spread + spare.detach().abs() @ spread)[..., 0].square()
    finite = symmetrise(sandwich(spare, innovation_cov))
    whitener = factor(finite, uncancelled, _TOLERANCE).whitener @ spare
    gain = fixing + (cov @ sensor.mT - fixing @ innovation_cov) @ gram(whitener.mT)
    kept = identity_like(cov) - gain @ sensor
    return DiffuseUpdate(
        symmetrise(sandwich(kept, cov) + sandwich(gain, sensor_cov)),
        _without_rounding(diffuse_root - fixing @ reach, diffuse_root),
        gain,
        whitener,
        infinite + sandwich(innovation_cov @ whitener.mT, identity_like(whitener)),
    )


def with_infinities(cov: Tensor, diffuse_root: Tensor | None) -> Tensor:
    """P + κ D D' in the limit."""
    if diffuse_root is None:
        return cov
    infinite = gram(diffuse_root.detach())
    scale = diagonal(infinite).sqrt()
    present = infinite.abs() > _CANCELLED * scale[..., None] * scale[..., None, :]
    return torch.where(present, infinite.sign() * torch.inf, cov)

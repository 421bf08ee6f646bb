"""The Kalman filter's gains, which depend on the model and on what is seen, but not on the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import diagonal, factor, holds, identity_like, sandwich, symmetrise
from pkf_torch.statespace.schedule import align, iterate
from pkf_torch.statespace.system import System

# The most sensors for which a sensors × sensors matrix is built.
MOST_DENSE_SENSORS = 8192
_INNOVATION_TOLERANCE = 1e-13
# What an exact sensor leaves of a variance is rounding, squared.
_PINNED = 1e-26
_FULL_RANK = 1e-8


class Sensors(NamedTuple):
    """The sensors as the filter reads them.

    More sensors than states are replaced by n that say as much: `reduction` maps y to their readings, and
    `noise_whitener` whitens the noise of y. `seen` marks the sensors that were read, and `active` the steps with any.
    """

    matrix: Tensor
    cov: Tensor
    reduction: Tensor | None = None
    noise_whitener: Tensor | None = None
    seen: Tensor | None = None
    active: Tensor | None = None


class Riccati(NamedTuple):
    """`whitener` W whitens the innovation, and the update is `update_root` W (innovation)."""

    error_cov: Tensor
    prior_cov: Tensor
    whitener: Tensor
    update_root: Tensor
    gain: Tensor
    closed_loop: Tensor


def plan_kalman(system: System, error_cov: Tensor, steps: int, seen: Tensor | None) -> tuple[Sensors, Riccati, bool]:
    """The gains of `steps` steps, and whether they converged. `seen` is a schedule of (m, 1) masks."""
    active = system.observed
    if seen is not None:
        anything = seen.any(-2, keepdim=True)
        active = anything if active is None else torch.logical_and(*align(active, anything))
        # A step with nothing seen is switched off whole, and needs no sensors of its own.
        seen = seen | ~anything
        seen = None if holds(seen) else seen
    sensors = _sensors(system.observation, system.observation_cov, seen)._replace(seen=seen, active=active)
    inputs = [system.transition, system.process_cov, sensors.matrix, sensors.cov, *([] if active is None else [active])]
    return sensors, *iterate(riccati_step, [error_cov], inputs, steps)


def riccati_step(
    error_cov: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    sensor: Tensor,
    sensor_cov: Tensor,
    active: Tensor | None = None,
) -> Riccati:
    """One step of the Riccati recursion, in Joseph's form."""
    prior = sandwich(transition, error_cov) + process_cov
    cross = prior @ sensor.mT
    spread = diagonal(prior).detach().clamp_min(0).sqrt()[..., None]
    uncancelled = (sensor.detach().abs() @ spread)[..., 0].square() + diagonal(sensor_cov).detach()
    whitener = factor(sensor @ cross + sensor_cov, uncancelled, _INNOVATION_TOLERANCE).whitener
    if active is not None:
        whitener = whitener * active
    update_root = cross @ whitener.mT
    gain = update_root @ whitener
    kept = identity_like(prior) - gain @ sensor
    posterior = symmetrise(sandwich(kept, prior) + sandwich(gain, sensor_cov))
    uncertain = (diagonal(posterior) >= _PINNED * diagonal(prior))[..., None]
    return Riccati(posterior * (uncertain & uncertain.mT), prior, whitener, update_root, gain, kept @ transition)


def hide_sensors(observation: Tensor, noise_cov: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """An unseen sensor reads nothing, with unit noise. `seen` is a column, and so is a diagonal `noise_cov`."""
    if noise_cov.shape[-1] == 1:
        return observation * seen, torch.where(seen, noise_cov, 1)
    return observation * seen, torch.where(seen & seen.mT, noise_cov, identity_like(noise_cov))


def _sensors(observation: Tensor, noise_cov: Tensor, seen: Tensor | None) -> Sensors:
    count, size = observation.shape[-2:]
    is_diagonal = noise_cov.shape[-1] == 1
    if seen is not None:
        observation, noise_cov = hide_sensors(*align(observation, noise_cov, seen))
    reduced = _reduce(*align(observation, noise_cov)) if count > size else None
    if reduced is not None:
        return reduced
    if count > MOST_DENSE_SENSORS:
        raise ValueError(
            f"{count} sensors are more than the {MOST_DENSE_SENSORS} that can be handled when observation_cov is "
            "singular, or when gradients are needed and the sensors miss part of the state."
        )
    return Sensors(observation, torch.diag_embed(noise_cov[..., 0]) if is_diagonal else noise_cov)


def _reduce(observation: Tensor, noise_cov: Tensor) -> Sensors | None:
    """With R^-½ C = U T, the readings U' R^-½ y have matrix T and unit noise. None if R is singular."""
    is_diagonal = noise_cov.shape[-1] == 1
    if is_diagonal:
        if holds((noise_cov == 0).any()):
            return None
        whitener = noise_cov.rsqrt()
        white = whitener * observation
    else:
        root, whitener = factor(noise_cov)
        if holds(((whitener * root.mT).sum((-2, -1)) < root.shape[-1] - 0.5).any()):
            return None
        white = whitener @ observation
    basis, sensor = torch.linalg.qr(white)
    # The basis has no derivative where the sensors miss a direction of the state.
    if white.requires_grad and holds((diagonal(sensor).abs() <= _FULL_RANK * white.norm(dim=-2)).any()):
        return None
    reduction = (whitener * basis).mT if is_diagonal else basis.mT @ whitener
    return Sensors(sensor, identity_like(sensor)[None], reduction, whitener)

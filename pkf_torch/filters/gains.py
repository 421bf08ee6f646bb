"""The Kalman filter's gains, which depend on the model and on what is seen, but not on the data."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.errors import InputError
from pkf_torch.filters.diffuse import DiffusePart, DiffuseParts, diffuse_update, zeroed
from pkf_torch.linalg import (
    SAFE_PIVOT,
    diagonal,
    factor,
    gram,
    holds,
    identity_like,
    is_transformed,
    occurs,
    sandwich,
    symmetrise,
)
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.recursion import CovarianceMap, is_parallel, matrix_work, sweep
from pkf_torch.statespace.schedule import (
    CONVERGED,
    align,
    at,
    batch_of,
    by_item,
    is_unchanged,
    iterate,
    join,
    longest,
    window,
)
from pkf_torch.statespace.system import System

# The most sensors for which a sensors × sensors matrix is built.
MOST_DENSE_SENSORS = 8192
_INNOVATION_TOLERANCE = 1e-13
# What an exact sensor leaves of a variance is rounding, squared.
_PINNED = 1e-26
_FULL_RANK = 1e-8
_SWEEP_TOLERANCE = 1e-11


class Sensors(NamedTuple):
    """The sensors as the filter reads them.

    More sensors than states are replaced by n that say as much: `reduction` maps y to their readings,
    `noise_whitener` whitens the noise of y, and `basis` maps the readings back to the whitened y. `mask` marks the
    sensors that were read, and `active` the steps with any.
    """

    matrix: Tensor
    cov: Tensor
    reduction: Tensor | None = None
    noise_whitener: Tensor | None = None
    basis: Tensor | None = None
    mask: Tensor | None = None
    active: Tensor | None = None


class Riccati(NamedTuple):
    """`whitener` W whitens the innovation, and the update is `update_root` W (innovation)."""

    error_cov: Tensor
    prior_cov: Tensor
    whitener: Tensor
    update_root: Tensor
    gain: Tensor
    closed_loop: Tensor
    innovation_root: Tensor


class KalmanPlan(NamedTuple):
    """`diffuse` is there if the start was diffuse."""

    sensors: Sensors
    kalman: Riccati
    diffuse: DiffuseParts | None
    converged: bool


def plan_kalman(
    system: System,
    error_cov: Tensor,
    steps: int,
    mask: Tensor | None,
    diffuse: DiffusePart | None = None,
    swamped: float = 0.0,
) -> KalmanPlan:
    """The gains of `steps` steps. `mask` is a schedule of (m, 1), and `diffuse` what is left of a diffuse start.

    An error variance below the share `swamped` of the process noise need not have all its digits.
    """
    active = system.observed
    if mask is not None:
        anything = mask.any(-2, keepdim=True)
        active = anything if active is None else torch.logical_and(*align(active, anything))
        # A step with nothing seen is switched off whole, and needs no sensors of its own.
        mask = mask | ~anything
        mask = None if holds(mask) else mask
    sensors = _sensors(system.observation, system.observation_cov, mask)._replace(mask=mask, active=active)
    if diffuse is not None and sensors.reduction is not None:
        # Rounding in the reduced sensors must not pass for a reading of what they miss.
        rounding = _INNOVATION_TOLERANCE * sensors.matrix.detach().abs().amax(-2, keepdim=True)
        sensors = sensors._replace(matrix=zeroed(sensors.matrix, sensors.matrix.abs() < rounding))
    inputs = [system.transition, system.process_cov, sensors.matrix, sensors.cov, *([] if active is None else [active])]
    if diffuse is None:
        kalman, converged = _riccati(error_cov, inputs, steps, swamped)
        return KalmanPlan(sensors, kalman, None, converged)
    pieces: list[tuple[Riccati, DiffuseParts]] = []
    while len(pieces) < steps and not holds(diffuse.state == 0):
        step = _diffuse_step(error_cov, diffuse, *(at(schedule, len(pieces)) for schedule in inputs))
        error_cov = step[0].error_cov
        diffuse = step[1].filtered
        pieces.append(map_tensors(lambda matrix: matrix[..., None, :, :], step))
    converged = False
    if len(pieces) < steps:
        rest = [window(schedule, len(pieces), steps) for schedule in inputs]
        kalman, converged = _riccati(error_cov, rest, steps - len(pieces), swamped)
        nothing = map_tensors(lambda matrix: matrix[..., None, :, :], diffuse)
        pieces.append((kalman, DiffuseParts(nothing, nothing)))
    return KalmanPlan(sensors, *combine(join, pieces), converged)


def _riccati(error_cov: Tensor, inputs: Sequence[Tensor], steps: int, swamped: float) -> tuple[Riccati, bool]:
    """`inputs` are schedules of the other arguments of `riccati_step`."""
    if (planned := _riccati_natively(error_cov, inputs, steps)) is not None:
        return planned
    if is_parallel(steps, matrix_work(error_cov[..., None, :, :], *inputs), error_cov) and not error_cov.is_meta:
        maps = _covariance_maps(align(*inputs))
        covs, converged = sweep(maps, error_cov, steps)
        earlier = join([error_cov[..., None, :, :], covs[..., :-1, :, :]])
        kalman = riccati_step(*align(earlier, *inputs))
        # Rounds lose digits on singular and badly scaled models. Each step, taken from the one before, shows that.
        slack = swamped * align(inputs[1], covs)[0].detach() if swamped else 0
        if is_unchanged(covs.detach() + slack, kalman.error_cov.detach() + slack, _SWEEP_TOLERANCE):
            return kalman, converged
    return iterate(riccati_step, [error_cov], inputs, steps)


def _riccati_natively(error_cov: Tensor, inputs: Sequence[Tensor], steps: int) -> tuple[Riccati, bool] | None:
    """None if there is no kernel, or if an innovation's covariance is too near singular for it."""
    sensors, size = inputs[2].shape[-2:]
    if not native.is_supported("riccati", error_cov, *inputs[:4], n=size, m=sensors):
        return None
    schedules = [error_cov[..., None, :, :], *inputs]
    batch = batch_of(schedules)
    if not batch.numel() or is_transformed(*inputs[4:]):
        return None
    names = ("start", "transition", "process_cov", "sensor", "sensor_cov", "active")
    given = {name: by_item(schedule, batch).double() for name, schedule in zip(names, schedules, strict=False)}
    *fields, taken = native.call(
        "riccati",
        **{"active": None} | given,
        models=batch.numel(),
        steps=steps,
        steady_from=longest(inputs) - 1,
        tolerance=CONVERGED,
        safe_pivot=SAFE_PIVOT,
        pinned=_PINNED,
        workers=torch.get_num_threads(),
    )
    counts = taken.tolist()
    if min(counts) < 0:
        return None
    converged = min(counts) > 0
    fields = [field[:, : max(counts)].clone() for field in fields] if converged else fields
    return Riccati(*(field.view(*batch, *field.shape[1:]) for field in fields)), converged


def _covariance_maps(inputs: Sequence[Tensor]) -> CovarianceMap:
    """A step from a state that is known exactly gives that step's map for any other."""
    transition, process_cov, sensor, *others = inputs
    step = _corrected(process_cov, transition, sensor, *others)
    return CovarianceMap(step.closed_loop, step.error_cov, gram((step.whitener @ sensor @ transition).mT))


def _diffuse_step(
    error_cov: Tensor,
    diffuse: DiffusePart,
    transition: Tensor,
    process_cov: Tensor,
    sensor: Tensor,
    sensor_cov: Tensor,
    active: Tensor | None = None,
) -> tuple[Riccati, DiffuseParts]:
    prior = sandwich(transition, error_cov) + process_cov
    diffuse = diffuse.moved(transition)
    sensor = sensor if active is None else sensor * active
    update = diffuse_update(prior, diffuse, sensor, sensor_cov)
    whitener = update.whitener if active is None else update.whitener * active
    closed_loop = transition - update.gain @ sensor @ transition
    update_root = prior @ sensor.mT @ whitener.mT
    kalman = Riccati(update.cov, prior, whitener, update_root, update.gain, closed_loop, update.innovation_root)
    return kalman, DiffuseParts(diffuse, update.diffuse)


def riccati_step(
    error_cov: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    sensor: Tensor,
    sensor_cov: Tensor,
    active: Tensor | None = None,
) -> Riccati:
    """One step of the Riccati recursion, in Joseph's form."""
    return _corrected(sandwich(transition, error_cov) + process_cov, transition, sensor, sensor_cov, active)


def _corrected(
    prior: Tensor, transition: Tensor, sensor: Tensor, sensor_cov: Tensor, active: Tensor | None = None
) -> Riccati:
    cross = prior @ sensor.mT
    spread = diagonal(prior).detach().clamp_min(0).sqrt()[..., None]
    uncancelled = (sensor.detach().abs() @ spread)[..., 0].square() + diagonal(sensor_cov).detach()
    root, whitener = factor(sensor @ cross + sensor_cov, uncancelled, _INNOVATION_TOLERANCE)
    if active is not None:
        whitener = whitener * active
    update_root = cross @ whitener.mT
    gain = update_root @ whitener
    kept = identity_like(prior) - gain @ sensor
    posterior = symmetrise(sandwich(kept, prior) + sandwich(gain, sensor_cov))
    uncertain = (diagonal(posterior) >= _PINNED * diagonal(prior))[..., None]
    return Riccati(posterior * (uncertain & uncertain.mT), prior, whitener, update_root, gain, kept @ transition, root)


def hide_sensors(observation: Tensor, noise_cov: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """An unseen sensor reads nothing, with unit noise. `mask` is a column, and so is a diagonal `noise_cov`."""
    if noise_cov.shape[-1] == 1:
        return observation * mask, torch.where(mask, noise_cov, 1)
    return observation * mask, torch.where(mask & mask.mT, noise_cov, identity_like(noise_cov))


def _sensors(observation: Tensor, noise_cov: Tensor, mask: Tensor | None) -> Sensors:
    count, size = observation.shape[-2:]
    is_diagonal = noise_cov.shape[-1] == 1
    if mask is not None:
        observation, noise_cov = hide_sensors(*align(observation, noise_cov, mask))
    reduced = _reduce(*align(observation, noise_cov)) if count > size else None
    if reduced is not None:
        return reduced
    if count > MOST_DENSE_SENSORS:
        raise InputError(
            f"{count} sensors are more than the {MOST_DENSE_SENSORS} that can be handled when observation_cov is "
            "singular, or when gradients are needed and the sensors miss part of the state."
        )
    return Sensors(observation, torch.diag_embed(noise_cov[..., 0]) if is_diagonal else noise_cov)


def _reduce(observation: Tensor, noise_cov: Tensor) -> Sensors | None:
    """With R^-½ C = U T, the readings U' R^-½ y have matrix T and unit noise. None if R is singular."""
    is_diagonal = noise_cov.shape[-1] == 1
    if is_diagonal:
        if occurs(noise_cov == 0):
            return None
        whitener = noise_cov.rsqrt()
        white = whitener * observation
    else:
        root, whitener = factor(noise_cov)
        if occurs((whitener * root.mT).sum((-2, -1)) < root.shape[-1] - 0.5):
            return None
        white = whitener @ observation
    basis, sensor = torch.linalg.qr(white)
    # The basis has no derivative where the sensors miss a direction of the state.
    if white.requires_grad and occurs(diagonal(sensor).abs() <= _FULL_RANK * white.norm(dim=-2)):
        return None
    reduction = (whitener * basis).mT if is_diagonal else basis.mT @ whitener
    return Sensors(sensor, identity_like(sensor)[None], reduction, whitener, basis)

"""Finding the readings that are too far from what the Kalman filter expects."""

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.host import moved
from pkf_torch.filters.moments import Moments, moments
from pkf_torch.filters.prior import any_prior
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import diagonal, holds
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.schedule import unroll
from pkf_torch.statespace.system import System, check_controls, observe

# A run of outliers takes a pass for every few of them, so a pass is kept this short.
_WINDOW = 128


def checked_gate(gate: float | None) -> float | None:
    if gate is not None and (isinstance(gate, bool | str | list | tuple) or not gate > 0):
        raise InputError(f"gate is {gate}: pass a positive number of standard deviations, such as 4, or None.")
    return None if gate is None else float(gate)


@torch.no_grad()
def outliers(y: Tensor, state: FilterState, controls: ArrayLike | None, gate: float) -> Tensor:
    """The readings that are over `gate` standard deviations from what those before them predict, outliers aside.

    Each pass filters many steps at once, without the outliers that the pass before found. All that comes before a
    pass's first mistake is right, so each mends at least one step, and a few passes are usual.
    """
    pushes = check_controls(state.plan.spec.system, controls, y.shape[-2], y.new_empty(0, dtype=torch.float64))
    found = []
    for first in range(0, y.shape[-2], _WINDOW):
        piece, push = (None if part is None else part[..., first : first + _WINDOW, :] for part in (y, pushes))
        assert piece is not None
        spec, steps = state.plan.spec, piece.shape[-2]
        system = moved(spec.between(state.step, state.step + steps)[0], spec.device)
        rejected = torch.zeros_like(piece, dtype=torch.bool)
        for _ in range(steps + 1):
            with any_prior():
                known, after = moments(piece.where(~rejected, torch.nan), state, push, "detect", with_likelihood=False)
            before, rejected = rejected, _is_beyond(piece, known, system, gate)
            if holds(before == rejected):
                break
        found.append(rejected)
        state = after
    return torch.cat(found, -2) if found else torch.zeros_like(y, dtype=torch.bool)


def _is_beyond(y: Tensor, known: Moments, system: System, gate: float) -> Tensor:
    steps = y.shape[-2]
    sensor, noise_cov = unroll(system.observation, steps), unroll(system.observation_cov, steps)
    noise_vars = noise_cov[..., 0] if noise_cov.shape[-1] == 1 else diagonal(noise_cov)
    variances = (sensor @ known.covs.predicted * sensor).sum(-1) + noise_vars
    is_beyond = (y.to(sensor) - observe(system, known.means.predicted)).square() > gate**2 * variances
    if known.covs.diffuse is not None:
        is_beyond &= (known.covs.diffuse.predicted.moved(sensor).state == 0).all(-1)
    return is_beyond.to(y.device)

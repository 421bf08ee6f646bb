"""Noticing a prior that the first observations rule out."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from pkf_torch.filters.host import moved
from pkf_torch.filters.plan import Gains, Plan
from pkf_torch.statespace.schedule import at

# The squared distance may be this much for each reading, plus a margin: a true prior fails once in 10⁸ times at most.
_PER_READING = 10
_MARGIN = 23


@torch.no_grad()
def prior_distance(plan: Plan, y: Tensor) -> Tensor:
    """How far the first step of y, where NaN is not observed, is from what a plan from step 0 expects."""
    expected, whitener = plan.remember(("prior", y.device), lambda: moved(_first_readings(plan.planned), y.device))
    return torch.linalg.vector_norm((y[..., :1, :] - expected).nan_to_num(0, 0, 0) @ whitener)


def _first_readings(gains: Gains) -> tuple[Tensor, Tensor]:
    """Their mean, as a row, and the matrix that whitens such a row."""
    system, reduction = gains.system, gains.sensors.reduction
    expected = at(system.observation, 0) @ at(system.initial_mean, 0)
    if system.observation_offset is not None:
        expected = expected + at(system.observation_offset, 0)
    whitener = at(gains.kalman.whitener, 0)
    return expected.mT, (whitener if reduction is None else whitener @ at(reduction, 0)).mT


def warn_if_ruled_out(distance: float, readings: int) -> None:
    if distance > math.sqrt(_PER_READING * readings + _MARGIN):
        warnings.warn(
            "the first observations are far outside what the model's prior allows: set initial_mean and initial_cov, "
            'or pass initial_cov="diffuse" if the start is not known.',
            PriorWarning,
            stacklevel=2,
        )


class PriorWarning(UserWarning):
    pass


@contextmanager
def any_prior() -> Iterator[None]:
    """For the trial models of a fit, whose priors are not worth a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PriorWarning)
        yield

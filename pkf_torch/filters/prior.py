"""Noticing a prior that the first observations rule out."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from pkf_torch.filters.plan import Plan
from pkf_torch.linalg import occurs
from pkf_torch.statespace.schedule import at

# The squared distance may be this much for each reading, plus a margin: a true prior fails once in 10⁸ times at most.
_PER_READING = 10
_MARGIN = 23


@torch.no_grad()
def is_ruled_out(plan: Plan, y: Tensor) -> Tensor:
    """Whether the first step of y, where NaN is not observed, is too far from what a plan from step 0 expects."""
    system, sensors, kalman = plan.gains.system, plan.gains.sensors, plan.gains.kalman
    innovation = y[..., 0, :, None].to(system.transition) - at(system.observation, 0) @ at(system.initial_mean, 0)
    if system.observation_offset is not None:
        innovation = innovation - at(system.observation_offset, 0)
    innovation = innovation.nan_to_num(0, 0, 0)[..., 0]
    for whitener in (sensors.reduction, kalman.whitener):
        if whitener is not None:
            innovation = (innovation[..., None, :] @ at(whitener, 0).mT)[..., 0, :]
    return innovation.square().sum() > _PER_READING * innovation.numel() + _MARGIN


def check_prior(plan: Plan, y: Tensor) -> None:
    if y.shape[-2] and occurs(is_ruled_out(plan, y)):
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

"""The distribution that a stable model's states settle to."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import identity_like, occurs, solve_lyapunov, spectral_radius


class UnstableError(InputError):
    """A fit steps back from this."""


def stationary_start(schedules: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The start that these constant parts keep for ever: P = A P A' + Q and, unless it was given, m = A m + b."""
    transition = schedules["transition"]
    if occurs(spectral_radius(transition) >= 1):
        raise UnstableError(
            'transition has an eigenvalue of size 1 or more, so there is no "stationary" start: '
            'pass a stable one, or initial_cov="diffuse".'
        )
    start = {"initial_cov": solve_lyapunov(transition, schedules["process_cov"])}
    if "transition_offset" in schedules and "initial_mean" not in schedules:
        inverse = torch.linalg.inv_ex(identity_like(transition) - transition).inverse
        start["initial_mean"] = inverse @ schedules["transition_offset"]
    return start

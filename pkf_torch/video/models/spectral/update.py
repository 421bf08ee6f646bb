"""The Kalman step on tile spectra, with the a and Q that a network reads out. The noise has variance 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters import elementwise
from pkf_torch.video.models.spectral.tile_layers import Readout


class Evidence(NamedTuple):
    observation: Tensor
    predicted: Tensor
    error_var: Tensor
    features: list[Tensor]  # log energies, of which the second is passed on to the perceptual filter


class Update(NamedTuple):
    """What the perceptual filter needs from a Kalman step."""

    change: Tensor
    gain: Tensor
    error_var: Tensor
    prior_var: Tensor
    summary: Tensor
    strength: Tensor  # each coefficient's log energy


def kalman_step(
    evidence: Evidence, summary: Tensor, process: Readout, decay: Readout, observation: Readout | None = None
) -> tuple[Tensor, Update]:
    """The estimate of x = a x + q from y = x + r. Parts and channels share each coefficient's gain.

    `observation` reads out a variance of r for each tile and coefficient, in place of 1.
    """
    y, x, error_var, features = evidence
    process_var = process(summary, features).clamp_(-12, 20).exp2_()
    a = decay(summary, features).sigmoid_()
    prior_var = elementwise.predict_variance(error_var, a, process_var)
    noise_var = None if observation is None else observation(summary, features[-1:]).clamp_(-10, 10).exp2_()
    gain = elementwise.kalman_gain(prior_var, 1.0 if noise_var is None else noise_var)
    error_var = gain if noise_var is None else gain * noise_var
    a = a[:, None, None]
    change = torch.addcmul(y, a, x, value=-1).mul_(gain[:, None, None])
    return torch.addcmul(change, a, x), Update(change, gain, error_var, prior_var, summary, features[1])

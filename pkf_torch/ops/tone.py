"""A picture's tone: (batch, 2, channels), the mean of each channel and the log of its spread."""

import torch
from torch import Tensor

from pkf_torch.ops.imaging import or_one


def tone_of(pictures: Tensor, weight: Tensor | None = None, *, least_var: Tensor | None = None) -> Tensor:
    """A variance well below `least_var` counts for nothing. By default that follows the level, as suits light."""
    share = 1 if weight is None else weight / weight.mean((2, 3), keepdim=True)
    mean = (share * pictures).mean((2, 3))
    variance = (share * (pictures - mean[..., None, None]).square()).mean((2, 3))
    # The contrast of a channel that has next to none cannot be judged.
    floor = 0.01 * variance.mean(1, keepdim=True) + (1e-4 * mean.square() if least_var is None else least_var)
    return torch.stack([mean, or_one(variance + floor).log() / 2], 1)


def retoned(pictures: Tensor, tone: Tensor, error: Tensor) -> Tensor:
    """Pictures that have this `tone`, with `error` taken off it."""
    shift, log_gain = error[..., None, None].unbind(1)
    mean = tone[:, 0, :, None, None]
    gain = (-log_gain).exp()
    return torch.addcmul(mean - shift - gain * mean, gain, pictures)

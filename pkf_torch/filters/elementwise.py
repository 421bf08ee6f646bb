"""The Kalman and perceptual recursions for independent scalar states, real or complex.

Each state follows x = a x + q and is seen as y = x + r. Variances are real, and everything broadcasts.
"""

import torch
from torch import Tensor


def kalman_gain(prior_var: Tensor, noise_var: Tensor | float) -> Tensor:
    """K = P / (P + R), and 0 where both are 0. The error variance that remains is K R."""
    return prior_var / (prior_var + noise_var).clamp_min_(torch.finfo(prior_var.dtype).tiny)


def predict_variance(error_var: Tensor, decay: Tensor, process_var: Tensor) -> Tensor:
    """P = |a|² P + Q, where `decay` is |a|."""
    return torch.addcmul(process_var, decay * decay, error_var)


def amplification(target_var: Tensor, source_var: Tensor) -> Tensor:
    """The factor √(Q / M) that gives a source of variance M the variance Q. M must be positive."""
    return (source_var / target_var).rsqrt_()


def advance_offset(offset: Tensor, transition: Tensor, factor: Tensor, update: Tensor) -> Tensor:
    """The perceptual estimate minus the Kalman estimate: d = a d + (√(Q / M) − 1) u."""
    return torch.addcmul(transition * offset, factor - 1, update)

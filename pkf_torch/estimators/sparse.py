"""Sparse signals as a mixture of two zero-mean Gaussians, and their estimate from noisy values."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import as_count

_POINTS = torch.linspace(-8, 8, 2001, dtype=torch.float64)


class SparsePrior(NamedTuple):
    """A prior for sparse values: a mixture of two Gaussians of mean zero. Its fields broadcast.

    Args:
        probability: the chance that a value is large.
        large_var: the variance of the large values.
        small_var: that of the others.
    """

    probability: Tensor | float
    large_var: Tensor | float
    small_var: Tensor | float = 0.0

    @classmethod
    def fit(cls, noisy: Tensor, noise_var: float, *, iterations: int = 20) -> Self:
        """Fit it by EM to values in white noise.

        Args:
            noisy: the values, along the last axis.
            noise_var: the variance of the white noise.
            iterations: how many to take.

        Returns:
            A prior whose fields have shape (*batch, 1).
        """
        squares = noisy.square()
        excess = (squares.mean(-1, keepdim=True) - noise_var).clamp_min(1e-3 * noise_var)
        prior = cls(torch.full_like(excess, 0.1), 10 * excess + noise_var, excess / 10)
        for _ in range(as_count("iterations", iterations, 1)):
            large = _chance_large(prior, squares, noise_var)
            share = large.mean(-1, keepdim=True).clamp(1e-6, 1 - 1e-6)
            energy = (large * squares).mean(-1, keepdim=True)
            variances = energy / share, (squares.mean(-1, keepdim=True) - energy) / (1 - share)
            prior = cls(share, *((variance - noise_var).clamp_min(0) for variance in variances))
        return prior

    @property
    def variance(self) -> Tensor | float:
        """The variance of a value."""
        return self.probability * self.large_var + (1 - self.probability) * self.small_var

    def shrink(self, noisy: Tensor, noise_var: float) -> Tensor:
        """The estimate of least error of each value.

        Args:
            noisy: the values plus white noise.
            noise_var: the variance of the white noise.
        """
        large, small = (variance / (variance + noise_var) for variance in (self.large_var, self.small_var))
        return noisy * (small + (large - small) * _chance_large(self, noisy.square(), noise_var))

    def error_var(self, noise_var: float) -> Tensor:
        """The mean squared error of `shrink`, by quadrature.

        Args:
            noise_var: the variance of the white noise.
        """
        prior = SparsePrior(*(torch.as_tensor(field, dtype=torch.float64).cpu()[..., None] for field in self))
        weights, explained = (-_POINTS.square() / 2).softmax(0), torch.zeros(())
        for share, variance in ((prior.probability, prior.large_var), (1 - prior.probability, prior.small_var)):
            explained = (
                explained + share * weights * prior.shrink(_POINTS * (variance + noise_var) ** 0.5, noise_var).square()
            )
        return (prior.variance - explained.sum(-1, keepdim=True))[..., 0].clamp_min(0)


def _chance_large(prior: SparsePrior, squares: Tensor, noise_var: float) -> Tensor:
    if not 0 < noise_var < math.inf:
        raise InputError(f"noise_var is {noise_var}: pass a variance above 0.")
    probability, large, small = (torch.as_tensor(field).to(squares) for field in prior)
    large, small = large + noise_var, small + noise_var
    return torch.addcmul(
        probability.logit() - (large / small).log() / 2, squares, (1 / small - 1 / large) / 2
    ).sigmoid()

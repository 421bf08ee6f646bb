"""The Kalman filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.linear import FilterState, LinearFilter
from pkf_torch.filters.moments import Posterior, moments
from pkf_torch.records import map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count


class Gaussian(NamedTuple):
    """A belief at each step: means (*batch, time, n), and covariances with only the batch axes they differ along."""

    mean: Tensor
    cov: Tensor


class KalmanFilter(LinearFilter):
    """The estimate of least mean squared error, given the observations so far."""

    def posterior(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Posterior:
        """The estimates with their covariances, predictions, innovations and log-likelihood."""
        y = self._observations(y, timed=True)
        found, _ = moments(y, self._state_for(y), controls, self.missing, likelihood=True)
        return map_tensors(lambda field: field.to(y), found.posterior())

    def log_likelihood(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Tensor:
        """The log density of all that was observed in each sequence: (*batch,)."""
        return self.posterior(y, controls=controls).log_likelihood.sum(-1)

    def forecast(self, state: FilterState, steps: int, *, controls: ArrayLike | None = None) -> Gaussian:
        """The belief about the next `steps` states of a stream, with nothing more observed."""
        like = state.means[0] if state.step else self._default_tensor()
        blank = torch.full((as_count("steps", steps), self.model.observation_size), math.nan, device=like.device)
        found, _ = moments(blank, state, controls, "detect", likelihood=False)
        return Gaussian(found.means.filtered.to(like), found.covs.filtered.to(like))

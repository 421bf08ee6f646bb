"""The Kalman filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.diffuse import with_infinities
from pkf_torch.filters.gate import checked_gate
from pkf_torch.filters.host import moved
from pkf_torch.filters.linear import LinearFilter
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.moments import Moments, Posterior, moments, total_log_likelihood
from pkf_torch.filters.plan import Method
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import sandwich
from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import unroll
from pkf_torch.statespace.system import dense_noise, observe

_MOST_NUMBERS = 2**28


class Gaussian(NamedTuple):
    """A belief at each step: means (*batch, time, n), and covariances with only the batch axes they differ along."""

    mean: Tensor
    cov: Tensor


class KalmanFilter(LinearFilter):
    """The Kalman filter: each state's estimate of least mean squared error, given the observations so far.

    Args:
        model: a `LinearGaussianModel`.
        horizon: the number of steps, or None for an endless stream.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
        gate: a reading that is more than this many standard deviations from its prediction counts as missing.
    """

    _method = Method(has_kernel=True)

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        observed: ArrayLike | None = None,
        missing: Missing = "detect",
        gate: float | None = None,
    ) -> None:
        super().__init__(model, horizon=horizon, observed=observed, missing=missing)
        self._gate = checked_gate(gate)
        if gate is not None and missing == "planned":
            raise InputError('a gate finds gaps in the data, so it cannot go with missing="planned".')

    @property
    def gate(self) -> float | None:
        """How many standard deviations from its prediction a reading may be, or None for any."""
        return self._gate

    def posterior(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Posterior:
        """All that the filter knows at each step.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            `mean` and `cov` after the step's observation, `predicted_mean` and `predicted_cov` before it, the
            `innovation`, and the step's `log_likelihood`.
        """
        y = self._observations(y, timed=True)
        state = self._state_for(y)
        found, _ = moments(self._gated(y, state, controls), state, controls, self.missing, with_likelihood=True)
        return map_tensors(lambda field: field.to(y), found.posterior())

    def log_likelihood(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Tensor:
        """The log density of all that was observed in each sequence.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            (*batch,).
        """
        y = self._observations(y, timed=True)
        state = self._state_for(y)
        return total_log_likelihood(self._gated(y, state, controls), state, controls, self.missing).to(y)

    def forecast(self, state: FilterState, steps: int, *, controls: ArrayLike | None = None) -> Gaussian:
        """Predict the next states of a stream, with nothing more observed.

        Args:
            state: what `initial_state`, `step` or `run` gave.
            steps: how many steps.
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            `mean`, (*batch, steps, n), and `cov`.
        """
        like = state.means[0] if state.step else self._default_tensor()
        found = self._unobserved(state, steps, controls)
        return Gaussian(found.means.filtered.to(like), found.covs.whole()[0].to(like))

    def forecast_observations(self, state: FilterState, steps: int, *, controls: ArrayLike | None = None) -> Gaussian:
        """Predict the next observations of a stream, their own noise included.

        Args:
            state: what `initial_state`, `step` or `run` gave.
            steps: how many steps.
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            `mean`, (*batch, steps, m), and `cov`.
        """
        sensors = self.model.observation_size
        if as_count("steps", steps) * sensors**2 > _MOST_NUMBERS:
            raise InputError(f"the covariances of {sensors} sensors over {steps} steps are too large: ask for fewer.")
        like = state.means[0] if state.step else self._default_tensor()
        state = self._resumed(state, steps)
        found = self._unobserved(state, steps, controls)
        spec = state.plan.spec
        system = moved(spec.between(state.step, state.step + max(steps, 1))[0], spec.device)
        sensor = unroll(system.observation, steps)
        cov = sandwich(sensor, found.covs.filtered) + unroll(dense_noise(system), steps)
        diffuse = None if found.covs.diffuse is None else found.covs.diffuse.filtered.moved(sensor)
        return Gaussian(observe(system, found.means.filtered).to(like), with_infinities(cov, diffuse).to(like))

    def _unobserved(self, state: FilterState, steps: int, controls: ArrayLike | None) -> Moments:
        shape = (as_count("steps", steps), self.model.observation_size)
        blank = torch.full(shape, math.nan, device=self.model.transition.device)
        return moments(blank, self._resumed(state, steps), controls, "detect", with_likelihood=False)[0]

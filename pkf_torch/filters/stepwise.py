"""Filters whose gains depend on the data, so that nothing can be planned and every step has its own covariances."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter
from pkf_torch.filters.gains import hide_sensors, riccati_step
from pkf_torch.filters.missing import split_gaps
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.schedule import Matrices

State = TypeVar("State")


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


class Correction(NamedTuple):
    """The change to the predicted mean, the whitened innovation, how many sensors were read, and the gains."""

    update: Tensor
    white: Tensor
    readings: Tensor
    gains: Matrices

    def log_likelihood(self) -> Tensor:
        log_scale = torch.linalg.slogdet(self.gains["whitener"]).logabsdet
        return log_scale - (self.white.square().sum(-1) + self.readings * math.log(2 * math.pi)) / 2


def correct(
    error_cov: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    sensor: Tensor,
    sensor_cov: Tensor,
    innovation: Tensor,
    seen: Tensor | None,
) -> Correction:
    """One Kalman step for each batch item. `seen` marks the sensors that were read, or is None for all."""
    count = innovation.new_tensor(innovation.shape[-1])
    if seen is not None:
        sensor, sensor_cov = hide_sensors(sensor, sensor_cov, seen[..., None])
        innovation, count = innovation * seen, seen.sum(-1).to(count)
    gains = riccati_step(error_cov, transition, process_cov, sensor, sensor_cov)
    white = times(gains["whitener"], innovation)
    return Correction(times(gains["update_root"], white), white, count, gains)


class StepwiseFilter(Filter[State]):
    """Runs `_advance` on each step in turn, in the module's precision. It takes no controls and draws no noise."""

    _sensors: int
    _outputs: int

    def _advance(self, y: Tensor, seen: Tensor | None, state: State) -> tuple[Tensor, State]:
        raise NotImplementedError

    def _run(
        self,
        y: Tensor,
        state: State,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, State]:
        values, seen = self._readings(y, controls)
        outputs = []
        for step in range(y.shape[-2]):
            output, state = self._advance(values[..., step, :], None if seen is None else seen[..., step, :], state)
            outputs.append(output.expand(*y.shape[:-2], -1))
        return (torch.stack(outputs, -2).to(y) if outputs else y.new_empty(*y.shape[:-1], self._outputs)), state

    def _readings(self, y: Tensor, controls: ArrayLike | None = None) -> tuple[Tensor, Tensor | None]:
        """y in the module's precision with zeros for NaN, and a mask of what was seen, or None if all was."""
        self._check_plain(controls)
        if y.shape[-1] != self._sensors or y.is_complex():
            raise ValueError(
                f"y has shape {tuple(y.shape)} and type {y.dtype}: pass real values, {self._sensors} per step."
            )
        return split_gaps(y.to(self._default_tensor()))

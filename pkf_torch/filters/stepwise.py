"""Filters whose gains depend on the data, so that nothing can be planned and every step has its own covariances."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter, check_unused_noise, no_steps
from pkf_torch.filters.gains import Riccati, hide_sensors, riccati_step
from pkf_torch.filters.missing import split_gaps
from pkf_torch.filters.moments import Means
from pkf_torch.filters.smoother import backward_step, smooth_means
from pkf_torch.runtime.records import tensors_in
from pkf_torch.statespace.checks import ArrayLike

State = TypeVar("State")


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


class Correction(NamedTuple):
    """The change to the predicted mean, the whitened innovation, how many sensors were read, and the gains."""

    update: Tensor
    white: Tensor
    readings: Tensor
    gains: Riccati

    def log_likelihood(self) -> Tensor:
        log_scale = torch.linalg.slogdet(self.gains.whitener).logabsdet
        return log_scale - (self.white.square().sum(-1) + self.readings * math.log(2 * math.pi)) / 2


def correct(
    error_cov: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    sensor: Tensor,
    sensor_cov: Tensor,
    innovation: Tensor,
    mask: Tensor | None,
) -> Correction:
    """One Kalman step for each batch item. `mask` marks the sensors that were read, or is None for all."""
    count = innovation.new_full((), innovation.shape[-1])
    if mask is not None:
        sensor, sensor_cov = hide_sensors(sensor, sensor_cov, mask[..., None])
        innovation, count = innovation * mask, mask.sum(-1).to(count)
    gains = riccati_step(error_cov, transition, process_cov, sensor, sensor_cov)
    white = times(gains.whitener, innovation)
    return Correction(times(gains.update_root, white), white, count, gains)


class Linearised(NamedTuple):
    """A step's moments and the linear dynamics that led to them: all that a pass backwards needs."""

    means: Means
    previous_cov: Tensor
    transition: Tensor
    process_cov: Tensor
    prior_cov: Tensor
    error_cov: Tensor

    def smoothed(self) -> Tensor:
        """The smoothed means, once time is the last batch axis of every field."""
        gain, _ = backward_step(self.previous_cov, self.transition, self.process_cov, self.prior_cov)
        return smooth_means(self.means, gain)


class StepwiseFilter(Filter[State]):
    """Runs `_advance` on each step in turn, in the module's precision. It draws no noise."""

    _sensors: int
    _outputs: int

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return 0

    def flush(self, state: State) -> Tensor:
        return no_steps(self._default_tensor().new_empty(*self._batch_shape(state), self._outputs))

    def _batch_shape(self, state: State) -> Sequence[int]:
        """By default, a state's first field has a vector for each item."""
        return next(tensors_in(state)).shape[:-1]

    def _resumed(self, state: State) -> State:
        """For a filter whose state holds a copy of its model: the state, with the model as it is now."""
        return state

    def _advance(self, y: Tensor, mask: Tensor | None, state: State) -> tuple[Tensor, State]:
        raise NotImplementedError

    def _run(
        self,
        y: Tensor,
        state: State,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, State]:
        y, pushes = self._with_controls(y, controls)
        steps = self._steps(y, pushes)
        check_unused_noise(noise, generator, (*y.shape[:-1], self._outputs))
        state = self._resumed(state)
        outputs = []
        for reading, mask, *push in steps:
            output, state = self._advance(reading, mask, state, *push)
            outputs.append(output.expand(*y.shape[:-2], -1))
        return (torch.stack(outputs, -2).to(y) if outputs else y.new_empty(*y.shape[:-1], self._outputs)), state

    def _with_controls(self, y: Tensor, controls: ArrayLike | None) -> tuple[Tensor, Tensor | None]:
        """y and the controls, with one batch. A filter that takes controls gets each step's after the state."""
        self._check_plain(controls)
        return y, None

    def _steps(self, y: Tensor, controls: Tensor | None) -> list[Any]:
        """For each step: its readings, their mask or None, and then its controls if there are any."""
        values, mask = self._readings(y)
        masks = [None] * y.shape[-2] if mask is None else mask.unbind(-2)
        return list(zip(values.unbind(-2), masks, *([] if controls is None else [controls.unbind(-2)]), strict=True))

    def _readings(self, y: Tensor, controls: ArrayLike | None = None) -> tuple[Tensor, Tensor | None]:
        """y in the module's precision with zeros for NaN, and a mask of what was seen, or None if all was."""
        self._check_plain(controls)
        if y.shape[-1] != self._sensors or y.is_complex():
            raise InputError(
                f"y has shape {tuple(y.shape)} and type {y.dtype}: pass real values, {self._sensors} per step."
            )
        return split_gaps(y.to(self._default_tensor()))

"""The extended Kalman filter and smoother, with Jacobians from autograd."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.gate import checked_gate
from pkf_torch.filters.moments import Means
from pkf_torch.filters.stepwise import Linearised, StepwiseFilter, correct, times
from pkf_torch.linalg import diagonal, sandwich
from pkf_torch.runtime.records import combine
from pkf_torch.statespace.checks import ArrayLike, as_tensor, broadcast_batches
from pkf_torch.statespace.model import LinearGaussianModel, dense_cov, like_model, parts_of, refuse_diffuse
from pkf_torch.statespace.precision import full_precision
from pkf_torch.statespace.system import refuse_lost_controls

Map = ArrayLike | Callable[..., Tensor]


class ExtendedState(NamedTuple):
    """The last estimate and the covariance of its error, and whether there has been a step."""

    mean: Tensor
    cov: Tensor
    started: bool


class ExtendedKalmanFilter(StepwiseFilter[ExtendedState]):
    """The Kalman filter for x = f(x) + q and y = h(x) + r, linearised at each estimate.

    Args:
        transition: f: a matrix, or a function of one state, (n,), that `torch.vmap` can batch. With `controls`,
            it is called as f(x, u), with the u of the step that it leads to. That of step 0 is not used.
        observation: h, a matrix or a function of one state.
        process_cov: the covariance of q: a scalar, a diagonal or a matrix.
        observation_cov: that of r.
        initial_cov: that of the first state.
        initial_mean: the mean of the first state, (n,).
        angles: the places of the readings that wrap at ±π.
        state_angles: those of the states that do, whose estimates then stay within that range.
        gate: a reading that is more than this many standard deviations from its prediction counts as missing.
    """

    def __init__(
        self,
        transition: Map,
        observation: Map,
        process_cov: ArrayLike,
        observation_cov: ArrayLike,
        initial_cov: ArrayLike,
        initial_mean: ArrayLike,
        *,
        angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        gate: float | None = None,
    ) -> None:
        super().__init__()
        start = as_tensor("initial_mean", initial_mean)
        if start.ndim != 1:
            raise InputError(f"initial_mean has shape {tuple(start.shape)}: pass one state, (n,).")
        self._move, self._sense = (part if callable(part) else None for part in (transition, observation))
        self._outputs = len(start)
        stand_in = torch.eye(len(start)).tolist() if callable(transition) else transition
        if callable(observation):
            sensors = observation(start if start.is_floating_point() else start.double()).numel()
            observation = torch.zeros(sensors, len(start)).tolist()
        self.model = LinearGaussianModel(stand_in, observation, process_cov, observation_cov, initial_cov, initial_mean)
        refuse_diffuse(self.model, "linearising at the start")
        self._sensors = self.model.observation_size
        self._gate = checked_gate(gate)
        self._angles = _checked_places("angles", angles, self._sensors)
        self._state_angles = _checked_places("state_angles", state_angles, self._outputs)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> ExtendedState:
        mean = parts_of(self.model)["initial_mean"].to(self._default_tensor()).expand(*batch_shape, -1)
        return ExtendedState(mean, mean.new_zeros(*mean.shape, self._outputs), False)

    def smooth(self, y: ArrayLike, *, controls: ArrayLike | None = None) -> Tensor:
        """The extended Rauch–Tung–Striebel smoother.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            controls: u, (*batch, time, k), if the transition takes it.

        Returns:
            The estimates, (*batch, time, n).
        """
        y = self._observations(y, timed=True)
        y, pushes = self._with_controls(y, controls)
        if not y.numel():
            return self(y, controls=controls)
        state, rows = self._state_for(y), []
        with full_precision(y.device):
            for reading, mask, *push in self._steps(y, pushes):
                rows.append(self._linearised(reading, mask, state, *push))
                state = self._state_after(rows[-1])
            steps = combine(lambda parts: torch.stack(parts, y.ndim - 2), rows)
            filtered, _, predicted = steps.means
            # Passing back the corrections, not the states, keeps whole turns out of it.
            zero = torch.zeros_like(filtered)
            corrections = steps._replace(means=Means(zero, zero, predicted - filtered)).smoothed()
            return _wrapped(filtered + corrections, self._state_angles).to(y)

    def _default_tensor(self) -> Tensor:
        return like_model(self.model)

    def _with_controls(self, y: Tensor, controls: ArrayLike | None) -> tuple[Tensor, Tensor | None]:
        if controls is None:
            return y, None
        if self._move is None:
            raise InputError("controls were passed, but the transition is a matrix: pass a function f(x, u).")
        pushes = as_tensor("controls", controls).to(self._default_tensor())
        if pushes.ndim < 2 or pushes.shape[-2] != y.shape[-2]:
            raise InputError(f"controls has shape {tuple(pushes.shape)}: pass (*batch, {y.shape[-2]}, k).")
        batch = broadcast_batches(y=y.shape[:-2], controls=pushes.shape[:-2])
        return y.expand(*batch, -1, -1), pushes.expand(*batch, -1, -1)

    def _advance(
        self, y: Tensor, mask: Tensor | None, state: ExtendedState, *push: Tensor
    ) -> tuple[Tensor, ExtendedState]:
        state = self._state_after(self._linearised(y, mask, state, *push))
        return state.mean, state

    def _state_after(self, step: Linearised) -> ExtendedState:
        return ExtendedState(_wrapped(step.means.filtered, self._state_angles), step.error_cov, True)

    def _linearised(self, y: Tensor, mask: Tensor | None, state: ExtendedState, *push: Tensor) -> Linearised:
        model, mean = self.model, state.mean.expand(*y.shape[:-1], -1)
        cov = state.cov.expand(*mean.shape, -1)
        if push and state.started:
            refuse_lost_controls(*push)
        predicted, transition = (
            _linearise(self._move, model.transition, mean, *push) if state.started else (mean, torch.zeros_like(cov))
        )
        process_cov = dense_cov(getattr(model, "process_cov" if state.started else "initial_cov"), self._outputs).to(y)
        expected, sensor = _linearise(self._sense, model.observation, predicted)
        sensor_cov = dense_cov(model.observation_cov, self._sensors).to(y)
        innovation = _wrapped(y - expected, self._angles)
        if self._gate is not None:
            variances = diagonal(sandwich(sensor, sandwich(transition, cov) + process_cov) + sensor_cov)
            is_within = innovation.square() <= self._gate**2 * variances
            mask = is_within if mask is None else mask & is_within
        step = correct(cov, transition, process_cov, sensor, sensor_cov, innovation, mask)
        matrices = (cov, transition, process_cov, step.gains.prior_cov, step.gains.error_cov)
        return Linearised(Means(predicted + step.update, mean, predicted), *(part.expand_as(cov) for part in matrices))


def _linearise(
    function: Callable[..., Tensor] | None, matrix: Tensor, points: Tensor, *others: Tensor
) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian at each point. `others` are the function's further arguments there."""
    if function is None or not points.numel():
        return times(matrix.to(points), points), matrix.to(points)
    twice = torch.func.jacrev(lambda *arguments: (function(*arguments).reshape(-1),) * 2, has_aux=True)
    jacobian, value = torch.vmap(twice)(*(part.reshape(-1, part.shape[-1]) for part in (points, *others)))
    return value.view(*points.shape[:-1], -1), jacobian.view(*points.shape[:-1], -1, points.shape[-1])


def _checked_places(name: str, places: Sequence[int], size: int) -> list[int]:
    """Bools would pass for the places 0 and 1."""
    given = as_tensor(name, places)
    if given.numel() and (
        given.dtype.is_floating_point or given.dtype == torch.bool or not -size <= given.min() <= given.max() < size
    ):
        raise InputError(f"{name} is {places!r}: pass a list of places, from 0 to {size - 1}.")
    return [place % size for place in given.flatten().tolist()]


def _wrapped(values: Tensor, places: list[int]) -> Tensor:
    """With the entries at these places brought within ±π."""
    if not places:
        return values
    turn = values.new_tensor([2 * math.pi * (place in places) for place in range(values.shape[-1])])
    return values - turn * (values.detach() / (2 * math.pi)).round()

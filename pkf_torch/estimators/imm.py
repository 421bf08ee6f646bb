"""The interacting multiple model filter of Blom and Bar-Shalom."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.snapshot import Snapshot, tensors_of
from pkf_torch.filters.stepwise import StepwiseFilter, correct, times
from pkf_torch.linalg import gram, needs_gradients
from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.statespace.model import LinearGaussianModel, like_model, refuse_diffuse, system_of
from pkf_torch.statespace.schedule import at
from pkf_torch.statespace.system import System, dense_noise


class ModeState(NamedTuple):
    """Each mode's probability, (*batch, modes). The other fields are private."""

    probabilities: Tensor
    means: Tensor
    covs: Tensor
    system: System
    step: int
    snapshot: Snapshot


class InteractingMultipleModel(StepwiseFilter[ModeState]):
    """Kalman filters for a system that jumps between modes, mixed by how well each explains the data.

    Args:
        modes: a `LinearGaussianModel` with one batch axis, an item for each mode.
        switching: entry [i][j] is the chance of going from mode i to mode j in a step.
        probabilities: those of the modes before the first step. By default they are equal.
    """

    switching: Tensor
    probabilities: Tensor

    def __init__(
        self, modes: LinearGaussianModel, switching: ArrayLike, *, probabilities: ArrayLike | None = None
    ) -> None:
        super().__init__()
        if not isinstance(modes, LinearGaussianModel):
            raise TypeError("modes must be one LinearGaussianModel: stack the matrices that differ on a first axis.")
        if len(modes.batch_shape) != 1 or modes.time_varying or modes.control is not None:
            raise InputError("modes must have one batch axis, with an item per mode, and no time axis or control.")
        refuse_diffuse(modes, "weighing the modes")
        (count,), self.modes = modes.batch_shape, modes
        self._sensors, self._outputs = modes.observation_size, modes.state_size
        given = {
            "switching": switching,
            "probabilities": [1 / count] * count if probabilities is None else probabilities,
        }
        for (name, value), shape in zip(given.items(), ((count, count), (count,)), strict=True):
            chances = as_tensor(name, value).to(self._default_tensor(), copy=True)
            if chances.shape != shape or (chances < 0).any() or not ((chances.sum(-1) - 1).abs() < 1e-4).all():
                raise InputError(f"{name} must have shape {shape}, and hold chances that sum to 1 in each row.")
            self.register_buffer(name, chances)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> ModeState:
        system = self._system()
        chances = self.probabilities.expand(*batch_shape, -1)
        means = system.start.expand(*chances.shape, -1)
        return ModeState(
            chances, means, means.new_zeros(*means.shape, self._outputs), system, 0, Snapshot(tensors_of(self))
        )

    def _system(self) -> System:
        system = system_of(self.modes)
        return map_tensors(lambda part: part.to(self.modes.dtype), system._replace(observation_cov=dense_noise(system)))

    def _default_tensor(self) -> Tensor:
        return like_model(self.modes)

    def _resumed(self, state: ModeState) -> ModeState:
        is_current = state.snapshot.is_current(tensors_of(self), may_wait=True)
        if not state.step:
            is_kept = is_current and not self._is_detached(state)
            return state if is_kept else self.initial_state(state.probabilities.shape[:-1])
        if is_current and not (needs_gradients(*tensors_of(self.modes)) and self._is_detached(state.system)):
            return state
        return state._replace(system=self._system(), snapshot=Snapshot(tensors_of(self)))

    def _advance(self, y: Tensor, mask: Tensor | None, state: ModeState) -> tuple[Tensor, ModeState]:
        now = map_tensors(lambda schedule: at(schedule, state.step), state.system)
        joint = (state.probabilities[..., None] * self.switching).mT.clamp_min(torch.finfo(y.dtype).tiny)
        prior = joint.sum(-1)
        means, covs = state.means, state.covs
        if state.step:
            mixing = joint / prior[..., None]
            means = mixing @ state.means
            apart = state.means[..., None, :, :] - means[..., None, :]
            covs = (mixing[..., None, None] * (state.covs[..., None, :, :, :] + gram(apart[..., None]))).sum(-3)
        drift, bias = (0 if part is None else part[..., 0] for part in (now.transition_offset, now.observation_offset))
        predicted = times(now.transition, means) + drift
        innovation = y[..., None, :] - times(now.observation, predicted) - bias
        read = None if mask is None else mask[..., None, :]
        step = correct(covs, now.transition, now.process_cov, now.observation, now.observation_cov, innovation, read)
        chances = (prior.log() + step.log_likelihood()).softmax(-1)
        means = predicted + step.update
        after = state._replace(probabilities=chances, means=means, covs=step.gains.error_cov, step=state.step + 1)
        return (chances[..., None] * means).sum(-2), after

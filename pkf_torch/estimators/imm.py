"""The interacting multiple model filter of Blom and Bar-Shalom."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.stepwise import StepwiseFilter, correct, times
from pkf_torch.linalg import gram
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, at


class ModeState(NamedTuple):
    """Each mode's probability, (*batch, modes). The other fields are private."""

    probabilities: Tensor
    means: Tensor
    covs: Tensor
    parts: Matrices
    step: int


class InteractingMultipleModel(StepwiseFilter[ModeState]):
    """Kalman filters for a system that jumps between modes, mixed by how well each explains the data.

    `modes` is a model with one batch axis, an item per mode. `switching[i][j]` is the chance of going from mode i to
    mode j in a step, and `probabilities` are those before the first step (by default, equal).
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
            raise ValueError("modes must have one batch axis, with an item per mode, and no time axis or control.")
        (count,), self.modes = modes.batch_shape, modes
        self._sensors, self._outputs = modes.observation_size, modes.state_size
        given = {
            "switching": switching,
            "probabilities": [1 / count] * count if probabilities is None else probabilities,
        }
        for (name, value), shape in zip(given.items(), ((count, count), (count,)), strict=True):
            chances = as_tensor(name, value).to(self._default_tensor(), copy=True)
            if chances.shape != shape or (chances < 0).any() or not ((chances.sum(-1) - 1).abs() < 1e-4).all():
                raise ValueError(f"{name} must have shape {shape}, and hold chances that sum to 1 in each row.")
            self.register_buffer(name, chances)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> ModeState:
        parts = {name: part.to(self.modes.dtype) for name, part in self.modes._schedules().items()}
        if parts["observation_cov"].shape[-1] == 1:
            parts["observation_cov"] = torch.diag_embed(parts["observation_cov"][..., 0])
        chances = self.probabilities.expand(*batch_shape, -1)
        means = parts["initial_mean"][..., 0, :, 0].expand(*chances.shape, -1)
        return ModeState(chances, means, means.new_zeros(*means.shape, self._outputs), parts, 0)

    def _default_tensor(self) -> Tensor:
        return self.modes.transition.new_empty(0, dtype=self.modes.dtype)

    def _advance(self, y: Tensor, seen: Tensor | None, state: ModeState) -> tuple[Tensor, ModeState]:
        parts = {name: at(schedule, state.step) for name, schedule in state.parts.items()}
        joint = (state.probabilities[..., None] * self.switching).mT.clamp_min(torch.finfo(y.dtype).tiny)
        prior = joint.sum(-1)
        means, covs = state.means, state.covs
        if state.step:
            mixing = joint / prior[..., None]
            means = mixing @ state.means
            apart = state.means[..., None, :, :] - means[..., None, :]
            covs = (mixing[..., None, None] * (state.covs[..., None, :, :, :] + gram(apart[..., None]))).sum(-3)
        offsets = [parts[name][..., 0] if name in parts else 0 for name in ("transition_offset", "observation_offset")]
        predicted = times(parts["transition"], means) + offsets[0]
        innovation = y[..., None, :] - times(parts["observation"], predicted) - offsets[1]
        matrices = (parts[name] for name in ("transition", "process_cov", "observation", "observation_cov"))
        step = correct(covs, *matrices, innovation, None if seen is None else seen[..., None, :])  # type: ignore[call-arg]
        chances, means = (prior.log() + step.log_likelihood()).softmax(-1), predicted + step.update
        return (chances[..., None] * means).sum(-2), ModeState(
            chances, means, step.gains["error_cov"], state.parts, state.step + 1
        )

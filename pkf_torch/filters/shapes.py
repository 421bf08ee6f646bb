"""Filters of a linear model work on vectors. This gives them the shapes of a `LowRankModel` on the outside."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from pkf_torch.filters.compiled import Compilable, OutputForm
from pkf_torch.filters.contract import Filter, as_observations, check_started
from pkf_torch.statespace.checks import ArrayLike, as_tensor, broadcast_batches
from pkf_torch.statespace.low_rank import LowRankModel, decoded, flattened, observation_axes
from pkf_torch.statespace.model import LinearGaussianModel, like_model
from pkf_torch.statespace.precision import full_precision

State = TypeVar("State")


def as_shaped(model: LinearGaussianModel, y: ArrayLike, lead: Sequence[str] = ("time",)) -> Tensor:
    """Observations of this model as a tensor."""
    return as_observations(y, lambda: like_model(model), (*lead, *observation_axes(model)))


def as_vectors(model: LinearGaussianModel, y: ArrayLike, lead: Sequence[str] = ("time",)) -> Tensor:
    """Observations of this model as (*batch, *lead, m)."""
    return flattened(model, as_shaped(model, y, lead))


def output_form(model: LinearGaussianModel, y: Tensor, controls: ArrayLike | None) -> OutputForm:
    """What a filter or smoother of this model gives for these inputs."""
    y = flattened(model, y)
    pushes = () if controls is None else as_tensor("controls", controls).shape[:-2]
    batch = broadcast_batches(y=y.shape[:-2], model=model.batch_shape, controls=pushes)
    state = model.mean.shape if isinstance(model, LowRankModel) else (model.state_size,)
    return OutputForm((*batch, y.shape[-2], *state), y.dtype)


class ModelFilter(Compilable, Filter[State]):
    """`_observations` gives vectors, and `_run` takes and gives them."""

    model: LinearGaussianModel

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return 0

    def run(
        self,
        y: ArrayLike,
        state: State,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, State]:
        estimate, state = super().run(y, state, generator=generator, noise=noise, controls=controls)
        return decoded(self.model, estimate), state

    def step(
        self,
        y: ArrayLike,
        state: State,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, State]:
        check_started(state)
        y = self._observations(y, timed=False).unsqueeze(-2)
        noise = None if noise is None else noise.unsqueeze(-2)
        controls = None if controls is None else as_tensor("controls", controls).unsqueeze(-2)
        with full_precision(y.device):
            estimate, state = self._run(y, state, generator, noise, controls)
            return decoded(self.model, estimate.squeeze(-2)), state

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        if self._is_compiled(generator):
            y = as_shaped(self.model, y)
            form = output_form(self.model, y, controls)
            return self._as_operator(form, draws=self.noise_size > 0, y=y, noise=noise, controls=controls)
        y = self._observations(y, timed=True)
        with full_precision(y.device):
            return decoded(self.model, self._forward(y, generator, noise, controls))

    def _forward(
        self, y: Tensor, generator: torch.Generator | None, noise: Tensor | None, controls: ArrayLike | None
    ) -> Tensor:
        return self._run(y, self._state_for(y), generator, noise, controls)[0]

    def _default_tensor(self) -> Tensor:
        return like_model(self.model)

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        return as_vectors(self.model, y, ("time",) if timed else ())

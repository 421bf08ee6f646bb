"""A model of latents of any shape that move in a few directions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.precision import exact_products


class LowRankModel(LinearGaussianModel):
    """A model of latents = mean + Σ x_i basis_i, where x follows a `LinearGaussianModel`. `fit_pairs` makes one.

    Its filters and smoothers take (*batch, time, *observation_shape), and give (*batch, time, *mean.shape). What they
    give with a covariance, from `posterior` and `forecast`, is about x, and `decode` turns such a mean into latents.

    Args:
        *args, **parts: those of `LinearGaussianModel`, whose sensors are the entries of an observation, flattened.
        basis: (rank, *shape), for the first entries of x. Any others, such as the sensors' drift, do not show in the
            latents. If it is orthonormal, a squared error in x is that in the latents.
        mean: the latents where x is zero, (*shape).
        observation_shape: the shape of one step's observation. By default, that of `mean`.
    """

    basis: Tensor
    mean: Tensor

    _kind = "low-rank"
    _settings = ("initial_cov", "time_varying", "observation_shape")

    def __init__(
        self,
        *args: Any,
        basis: ArrayLike,
        mean: ArrayLike,
        observation_shape: Sequence[int] | None = None,
        **parts: Any,
    ) -> None:
        super().__init__(*args, **parts)
        for name, value in {"basis": basis, "mean": mean}.items():
            self.register_buffer(name, as_tensor(name, value).detach().to(self.transition.device, self.dtype).clone())
        if not self.mean.ndim or self.basis.shape[1:] != self.mean.shape or self.rank > self.state_size:
            shapes = f"{tuple(self.basis.shape)} and {tuple(self.mean.shape)}"
            raise InputError(
                f"basis and mean have shapes {shapes}: pass (at most {self.state_size}, *shape) and (*shape)."
            )
        sizes = self.mean.shape if observation_shape is None else observation_shape
        self._observation_shape = tuple(as_count("observation_shape", size, 1) for size in sizes)
        if not sizes or math.prod(sizes) != self.observation_size:
            raise InputError(f"observation_shape is {tuple(sizes)}, but there are {self.observation_size} sensors.")

    @property
    def rank(self) -> int:
        """How many directions the latents move in."""
        return len(self.basis)

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """The shape of one step's observation."""
        return self._observation_shape

    @exact_products()
    def decode(self, states: Tensor) -> Tensor:
        """The latents that states stand for.

        Args:
            states: (..., n), or only their first `rank` entries.

        Returns:
            (..., *shape), in the states' dtype.
        """
        if states.shape[-1:] not in ((self.state_size,), (self.rank,)):
            raise InputError(f"states has shape {tuple(states.shape)}, but the model has {self.state_size}.")
        basis = self.basis.to(states.device).flatten(1)
        change = (states[..., : self.rank].to(basis) @ basis).unflatten(-1, self.mean.shape)
        return (change + self.mean.to(basis)).to(states)

    @exact_products()
    def encode(self, latents: Tensor) -> Tensor:
        """The states whose latents are nearest.

        Args:
            latents: (..., *shape).

        Returns:
            (..., rank), in the model's dtype.
        """
        if latents.shape[-self.mean.ndim :] != self.mean.shape:
            raise InputError(f"latents has shape {tuple(latents.shape)}: pass (..., *{tuple(self.mean.shape)}).")
        return (latents.to(self.mean) - self.mean).flatten(-self.mean.ndim) @ torch.linalg.pinv(self.basis.flatten(1))

    def sample(
        self,
        steps: int,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw sequences, with the arguments of `LinearGaussianModel.sample`.

        Returns:
            The latents, (*batch, steps, *shape), and their observations, (*batch, steps, *observation_shape).
        """
        states, y = super().sample(steps, batch_shape, generator=generator, controls=controls)
        return self.decode(states), y.unflatten(-1, self.observation_shape)

    def _arguments(self) -> dict[str, Any]:
        shaped = {"basis": self.basis, "mean": self.mean, "observation_shape": self.observation_shape}
        return super()._arguments() | shaped


def observation_axes(model: LinearGaussianModel) -> tuple[str, ...]:
    """Names for the axes of one step's observation."""
    return tuple(map(str, model.observation_shape)) if isinstance(model, LowRankModel) else ("sensors",)


def flattened(model: LinearGaussianModel, y: Tensor) -> Tensor:
    """Observations with one axis of sensors."""
    if not isinstance(model, LowRankModel):
        return y
    shape = model.observation_shape
    if y.shape[-len(shape) :] != shape:
        raise InputError(f"y has shape {tuple(y.shape)}, but the model's observations are {shape}: its last axes.")
    return y.flatten(-len(shape))


def decoded(model: LinearGaussianModel, states: Tensor) -> Tensor:
    """What a filter gives for these states."""
    return model.decode(states) if isinstance(model, LowRankModel) else states

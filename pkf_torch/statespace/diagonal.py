"""A model of many independent scalar states, real or complex."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pkf_torch.randomness import draw_normal
from pkf_torch.statespace.checks import ArrayLike, as_count, broadcast_batches, refuse, register

_VARIANCES = ("process_var", "observation_var", "initial_var")
_PARTS = ("transition", "observation", *_VARIANCES)


class DiagonalGaussianModel(nn.Module):
    """x_k = a x_{k-1} + q_k and y_k = c x_k + r_k for each entry of the state, which starts with mean 0.

    The parts broadcast to (*batch, n). If a or c is complex, so are the states, and the noises are circular with
    E|q|² = process_var.
    """

    transition: Tensor
    observation: Tensor
    process_var: Tensor
    observation_var: Tensor
    initial_var: Tensor

    def __init__(
        self,
        transition: ArrayLike,
        observation: ArrayLike,
        process_var: ArrayLike,
        observation_var: ArrayLike,
        initial_var: ArrayLike,
    ) -> None:
        super().__init__()
        given = (transition, observation, process_var, observation_var, initial_var)
        register(self, dict(zip(_PARTS, given, strict=True)))
        values_of(self)

    @property
    def dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, (getattr(self, name).dtype for name in _PARTS))

    def sample(
        self, steps: int, batch_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw states and their observations, both (*batch, steps, n)."""
        a, c, q, r, start = values_of(self)
        batch = broadcast_batches(batch_shape=batch_shape, model=a.shape[:-1])
        shocks, noise = draw_normal((2, *batch, as_count("steps", steps), a.shape[-1]), a.to(self.dtype), generator)
        path = [shocks.new_zeros(*batch, a.shape[-1])]
        for step, shock in enumerate(shocks.unbind(-2)):
            path.append(a * path[-1] + (q if step else start).sqrt() * shock)
        states = torch.stack(path, -2)[..., 1:, :]
        return states, c[..., None, :] * states + r[..., None, :].sqrt() * noise


def values_of(model: DiagonalGaussianModel) -> tuple[Tensor, ...]:
    """Checked copies of a, c, Q, R and the initial variance, all of one shape."""
    parts = {name: torch.atleast_1d(getattr(model, name)) for name in _PARTS}
    for name, part in parts.items():
        if part.real.dtype.itemsize < 4:
            raise TypeError(f"{name} is {part.dtype}, too coarse for a model: call .float() on it.")
        refuse(name, ~part.isfinite().all(-1), "has values that are not finite.")
        if name in _VARIANCES:
            refuse(name, ((part.real < 0) | (part != part.real)).any(-1), "must be real and not negative.")
    shape = broadcast_batches(**{name: part.shape for name, part in parts.items()})
    return tuple((part.real if name in _VARIANCES else part).clone().expand(shape) for name, part in parts.items())

"""A model of many independent scalar states, real or complex."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from pkf_torch.errors import InputError
from pkf_torch.linalg import holds
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.statespace.checks import ArrayLike, as_count, broadcast_batches, refuse, register
from pkf_torch.statespace.trainable import Fixed, free_parts, make_trainable
from pkf_torch.storage import PathLike, open_model, save_model

VARIANCES = ("process_var", "observation_var", "initial_var")


class Values(NamedTuple):
    """A diagonal model's parts, checked and all of one shape."""

    transition: Tensor
    observation: Tensor
    process_var: Tensor
    observation_var: Tensor
    initial_var: Tensor
    mean: Tensor
    observation_offset: Tensor


class DiagonalGaussianModel(nn.Module):
    """A model of independent scalar states: x_k − μ = a (x_{k-1} − μ) + q_k and y_k = c x_k + d + r_k for each.

    The parts broadcast to (*batch, *state), so one of shape (channels, 1, 1) is shared by all places. If a, c, d or μ
    is complex, so are the states, and the noises are circular with E|q|² = process_var.

    Args:
        transition: a.
        observation: c.
        process_var: the variance of q.
        observation_var: the variance of r.
        initial_var: the variance of x_0 about μ.
        mean: μ, by default zero.
        observation_offset: d, the sensors' bias, by default zero.
        state_axes: how many axes a state has. With 3, data are (*batch, time, channels, height, width). If it is
            left out, a state has one, and data with so many axes that they could be maps are refused.
    """

    transition: Tensor
    observation: Tensor
    process_var: Tensor
    observation_var: Tensor
    initial_var: Tensor
    mean: Tensor | None
    observation_offset: Tensor | None

    def __init__(
        self,
        transition: ArrayLike,
        observation: ArrayLike,
        process_var: ArrayLike,
        observation_var: ArrayLike,
        initial_var: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        state_axes: int | None = None,
    ) -> None:
        super().__init__()
        given = (transition, observation, process_var, observation_var, initial_var, mean, observation_offset)
        register(self, dict(zip(Values._fields, given, strict=True)))
        if state_axes is not None and as_count("state_axes", state_axes, 1) > 8:
            raise InputError(f"state_axes is {state_axes}: pass at most 8.")
        self._state_axes = state_axes
        values_of(self)

    @property
    def state_axes(self) -> int:
        """How many axes come after the time."""
        return self._state_axes or 1

    @property
    def has_state_axes(self) -> bool:
        """Whether `state_axes` was given. A saved model has it."""
        return self._state_axes is not None

    @property
    def dtype(self) -> torch.dtype:
        """The widest dtype of its parts."""
        return functools.reduce(torch.promote_types, (part.dtype for part in diagonal_parts(self).values()))

    def replace(self, **parts: Any) -> Self:
        """A copy with other values for some of the constructor's arguments.

        Args:
            **parts: the arguments to change, such as `observation_var=0.25`.
        """
        own: dict[str, Any] = {name: part.detach() for name, part in diagonal_parts(self).items()}
        own["state_axes"] = self._state_axes
        return type_before_parametrizations(self)(**own | parts)

    def trainable(self, *, fixed: Fixed = ()) -> Self:
        """A copy whose parts are parameters, under which its variances stay positive.

        Args:
            fixed: names of parts to keep, or a dict from names to masks of bools, whose true entries are kept.
        """
        model = self.replace()
        for name, mask in free_parts(fixed, diagonal_parts(model), Values._fields).items():
            make_trainable(model, name, mask, covariance=name in VARIANCES, is_matrix=False)
        return model

    def sample(
        self, steps: int, batch_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw sequences from the model.

        Args:
            steps: their length.
            batch_shape: how many, which broadcasts with the model's batch.
            generator: the source of randomness.

        Returns:
            The states and their observations, both (*batch, steps, *state).
        """
        a, c, q, r, start, mean, offset = values_of(self)
        axes = self.state_axes
        time = -1 - axes
        batch = broadcast_batches(batch_shape=batch_shape, model=a.shape[:-axes])
        shape = (2, *batch, as_count("steps", steps), *a.shape[-axes:])
        process_noises, noise = draw_normal(shape, a.to(self.dtype), generator)
        path = [process_noises.new_zeros(*batch, *a.shape[-axes:])]
        for step, process_noise in enumerate(process_noises.unbind(time)):
            path.append(a * path[-1] + (q if step else start).sqrt() * process_noise)
        states = torch.stack(path, time).narrow(time, 1, steps) + mean.unsqueeze(time)
        return states, c.unsqueeze(time) * states + offset.unsqueeze(time) + r.unsqueeze(time).sqrt() * noise

    def save(self, path: PathLike) -> None:
        """Save its values now, as safetensors.

        Args:
            path: the file to write.
        """
        save_model(path, "diagonal", diagonal_parts(self), {"state_axes": self.state_axes})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A saved model. Its parts are not parameters until `trainable` makes them so.

        Args:
            path: a file that `save` wrote.
        """
        with open_model(path, "diagonal") as (tensors, settings):
            return cls(**tensors, state_axes=settings["state_axes"])


def diagonal_parts(model: DiagonalGaussianModel) -> dict[str, Tensor]:
    """The parts that a model has, by the names of its constructor's arguments."""
    return {name: part for name in Values._fields if (part := getattr(model, name)) is not None}


def check_time_axis(model: DiagonalGaussianModel, y: Tensor) -> None:
    """Refuse what could be sequences of maps, whose rows would be taken for time, unless `state_axes` was given."""
    if model.has_state_axes or y.ndim <= 3:
        return
    shape = broadcast_batches(**{name: part.shape for name, part in diagonal_parts(model).items()})
    is_of_vectors = len(shape) == 1 and shape[0] > 1
    if y.ndim > 4 or not is_of_vectors:
        raise InputError(
            f"y has shape {tuple(y.shape)}, and the model does not say which axis is time: pass it state_axes, which "
            "is 3 for (*batch, time, channels, height, width), and 1 for (*batch, time, states)."
        )


def _is_plainly_sound(parts: dict[str, Tensor]) -> bool:
    """Most models are, which one sync can tell."""
    variances = torch.cat([parts[name].detach().flatten() for name in VARIANCES])
    others = torch.cat([part.detach().flatten() for name, part in parts.items() if name not in VARIANCES])
    # The root of a negative variance is NaN.
    return not variances.is_complex() and holds((variances.sqrt().sum() + others.sum()).isfinite())


def values_of(model: DiagonalGaussianModel) -> Values:
    """Copies of the model's values now."""
    axes = model.state_axes
    parts = {name: part[(None,) * max(axes - part.ndim, 0)] for name, part in diagonal_parts(model).items()}
    for name, part in parts.items():
        if part.real.dtype.itemsize < 4:
            raise TypeError(f"{name} is {part.dtype}, too coarse for a model: call .float() on it.")
    for name, part in () if _is_plainly_sound(parts) else parts.items():
        entries = part.flatten(-axes)
        refuse(name, ~entries.isfinite().all(-1), "has values that are not finite.")
        if name in VARIANCES:
            refuse(name, ((entries.real < 0) | (entries != entries.real)).any(-1), "must be real and not negative.")
    shape = broadcast_batches(**{name: part.shape for name, part in parts.items()})
    zero = parts["process_var"].real.new_zeros(())
    parts = {"mean": zero, "observation_offset": zero} | parts
    return Values(
        **{name: (part.real if name in VARIANCES else part).clone().expand(shape) for name, part in parts.items()}
    )

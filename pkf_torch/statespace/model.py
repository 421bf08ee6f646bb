"""The linear Gaussian state-space model."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from pkf_torch.errors import InputError
from pkf_torch.linalg import diagonal, factor, holds, identity_like, is_transformed, symmetrise
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.runtime.records import map_tensors
from pkf_torch.statespace.checks import (
    ArrayLike,
    as_count,
    as_tensor,
    broadcast_batches,
    checked_covariance,
    checked_names,
    is_clearly_definite,
    refuse,
    register,
)
from pkf_torch.statespace.precision import exact_products
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.schedule import apply, join, unroll
from pkf_torch.statespace.stationary import stationary_start
from pkf_torch.statespace.system import System, check_controls, known_drive, observe
from pkf_torch.statespace.trainable import Fixed, free_parts, make_trainable
from pkf_torch.storage import PathLike, open_model, save_model

_MATRICES = ("transition", "observation", "control")
_COVARIANCES = ("process_cov", "observation_cov", "initial_cov")
_VECTORS = ("initial_mean", "transition_offset", "observation_offset")
PARTS = (*_MATRICES, *_COVARIANCES, *_VECTORS)


class LinearGaussianModel(nn.Module):
    """A linear Gaussian state-space model: x_k = A x_{k-1} + B u_k + b + q_k and y_k = C x_k + d + r_k.

    Parts may be tensors, Parameters, arrays or lists, and are its attributes. A matrix's leading axes are batch. A
    scalar covariance is a multiple of the identity, and a 1-D one is a diagonal.

    Args:
        transition: A, (n, n).
        observation: C, (m, n).
        process_cov: Q, the covariance of q.
        observation_cov: R, the covariance of r.
        initial_cov: the covariance of x_0, which y_0 observes. "diffuse" says that nothing is known of the start, and
            the attribute is then None. "stationary" is the one that A and Q keep, whatever values they come to have.
        initial_mean: the mean of x_0. By default it is zero, or with a stationary start the one that A and b keep.
        control: B, (n, k). The filters then take u as `controls`.
        transition_offset: b, (n,).
        observation_offset: d, (m,).
        time_varying: names of the parts that have a time axis, just before their own axes. Entry 0 of what drives
            the state (A, B, b, Q, u) is not used.
    """

    transition: Tensor
    observation: Tensor
    process_cov: Tensor
    observation_cov: Tensor
    initial_cov: Tensor | None
    initial_mean: Tensor | None
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None

    # What its files are called inside, and the arguments that it takes from their settings.
    _kind = "linear"
    _settings: tuple[str, ...] = ("initial_cov", "time_varying")

    def __init__(
        self,
        transition: ArrayLike,
        observation: ArrayLike,
        process_cov: ArrayLike,
        observation_cov: ArrayLike,
        initial_cov: ArrayLike | Literal["diffuse", "stationary"],
        initial_mean: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        transition_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        time_varying: Collection[str] = (),
    ) -> None:
        super().__init__()
        if initial_cov is None or (isinstance(initial_cov, str) and initial_cov not in ("diffuse", "stationary")):
            raise InputError(f'initial_cov is {initial_cov!r}: pass a covariance, "stationary" or "diffuse".')
        start_cov = None if isinstance(initial_cov, str) else initial_cov
        given = (transition, observation, control, process_cov, observation_cov, start_cov, initial_mean)
        parts = dict(zip(PARTS, (*given, transition_offset, observation_offset), strict=True))
        self._stationary = isinstance(initial_cov, str) and initial_cov == "stationary"
        if self._stationary:
            del parts["initial_cov"]
        register(self, parts)
        allowed = [name for name in parts_of(self) if not name.startswith("initial")]
        self.time_varying = checked_names("time_varying", time_varying, allowed)
        if self._stationary and {"transition", "process_cov", "transition_offset"} & set(self.time_varying):
            raise InputError('dynamics that vary in time have no "stationary" start: give initial_cov a value.')
        with torch.no_grad():
            system_of(self)

    def __getattr__(self, name: str) -> Any:
        if name == "initial_cov" and self.is_stationary:
            return system_of(self).process_cov[..., 0, :, :].to(self.dtype)
        return super().__getattr__(name)

    @property
    def is_stationary(self) -> bool:
        """Whether `initial_cov` was given as "stationary"."""
        return getattr(self, "_stationary", False)

    @property
    def state_size(self) -> int:
        """n, the entries of a state."""
        return self.transition.shape[-1]

    @property
    def observation_size(self) -> int:
        """m, the sensors."""
        return self.observation.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes of its parts, broadcast together."""
        return _batch_shape({name: _shaped(self, name, part) for name, part in parts_of(self).items()})

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or None if nothing varies in time."""
        lengths = {name: _shaped(self, name, getattr(self, name)).shape[-3] for name in self.time_varying}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise InputError(f"the parts that vary in time have lengths {lengths}: give each the same, 1 or more.")
        return next(iter(lengths.values()), None)

    @property
    def dtype(self) -> torch.dtype:
        """The widest dtype of its parts."""
        return functools.reduce(torch.promote_types, (part.dtype for part in parts_of(self).values()))

    def replace(self, **parts: Any) -> Self:
        """A copy with other values for some of the constructor's arguments.

        Args:
            **parts: the arguments to change, such as `observation_cov=0.25`.
        """
        return type_before_parametrizations(self)(**self._arguments() | parts)

    def trainable(self, *, fixed: Fixed = ()) -> Self:
        """A copy whose parts are parameters, under which its covariances stay valid.

        Args:
            fixed: names of parts to keep, or a dict from names to masks of bools, whose true entries are kept.
        """
        model = self.replace()
        for name, mask in free_parts(fixed, parts_of(model), PARTS).items():
            self._make_trainable(model, name, mask)
        return model

    @exact_products()
    def sample(
        self,
        steps: int,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw sequences from the model.

        Args:
            steps: their length.
            batch_shape: how many, which broadcasts with the model's batch.
            generator: the source of randomness.
            controls: u, (*batch, steps, k), if the model has a control matrix.

        Returns:
            The states, (*batch, steps, n), and their observations, (*batch, steps, m).
        """
        if as_count("steps", steps) > (self.steps or steps):
            raise InputError(f"steps is {steps}, but the model varies in time over only {self.steps}.")
        refuse_diffuse(self, "sampling")
        exact = system_of(self)
        noise_cov = exact.observation_cov
        noise_root = noise_cov.sqrt() if noise_cov.shape[-1] == 1 else factor(noise_cov).root
        system, noise_root = map_tensors(lambda schedule: schedule.to(self.dtype), (exact, noise_root))
        like = system.transition
        controls = check_controls(system, controls, steps, like)
        control_batch = () if controls is None else controls.shape[:-2]
        shape = (*broadcast_batches(batch_shape=batch_shape, model=self.batch_shape, controls=control_batch), steps)
        drive = apply(system.process_root, draw_normal((*shape, self.state_size), like, generator))
        known = known_drive(system.control, system.transition_offset, controls, steps)
        states = recur(system.transition, drive if known is None else drive + known, system.start)[
            ..., 1:, :
        ].contiguous()
        noise = draw_normal((*shape, self.observation_size), like, generator)
        noise = noise * unroll(noise_root, steps)[..., 0] if noise_root.shape[-1] == 1 else apply(noise_root, noise)
        return states, (noise + observe(system, states)).contiguous()

    def save(self, path: PathLike) -> None:
        """Save its values now, as safetensors.

        Args:
            path: the file to write.
        """
        arguments = self._arguments()
        tensors = {name: part for name, part in arguments.items() if isinstance(part, Tensor)}
        save_model(path, self._kind, tensors, {name: arguments[name] for name in arguments if name not in tensors})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A saved model. Its parts are not parameters until `trainable` makes them so.

        Args:
            path: a file that `save` wrote.
        """
        with open_model(path, cls._kind) as (tensors, settings):
            # Format 2 has a flag in place of the argument.
            if settings.get("diffuse"):
                settings["initial_cov"] = "diffuse"
            return cls(**tensors, **{name: settings[name] for name in cls._settings if name in settings})

    def _arguments(self) -> dict[str, Any]:
        """What the constructor takes to make a model with its values now."""
        parts = {name: part.detach() for name, part in parts_of(self).items()}
        start = "stationary" if self.is_stationary else "diffuse"
        return {"initial_cov": start, **parts, "time_varying": self.time_varying}

    def _make_trainable(self, copy: Self, name: str, mask: Tensor | None) -> None:
        is_matrix = getattr(copy, name).ndim - (name in self.time_varying) > 1
        make_trainable(copy, name, mask, covariance=name in _COVARIANCES, is_matrix=is_matrix)

    def extra_repr(self) -> str:
        return f"states={self.state_size}, sensors={self.observation_size}, batch_shape={tuple(self.batch_shape)}"


def parts_of(model: LinearGaussianModel) -> dict[str, Tensor]:
    """The parts that a model has, by the names of its constructor's arguments."""
    names = [name for name in PARTS if name != "initial_cov" or not model.is_stationary]
    return {name: part for name in names if (part := getattr(model, name)) is not None}


def refuse_diffuse(model: LinearGaussianModel, user: str) -> None:
    if not model.is_stationary and model.initial_cov is None:
        raise InputError(
            f"{user} needs the states to have a distribution, and a diffuse start has none: give initial_cov a value."
        )


def like_model(model: LinearGaussianModel) -> Tensor:
    """A tensor with the model's dtype and device."""
    return model.transition.new_empty(0, dtype=model.dtype)


def system_of(model: LinearGaussianModel, given: Mapping[str, Tensor] | None = None) -> System:
    """A checked copy of the model's values now. `given` are its parts, if they have been taken to another device."""
    parts = _checked_parts(model, given or parts_of(model))
    _batch_shape(parts)
    model.steps  # noqa: B018 (checks the lengths)
    if model.is_stationary:
        parts |= stationary_start(parts)
    diffuse = "initial_cov" not in parts
    initial_cov = torch.zeros_like(identity_like(parts["transition"])[None]) if diffuse else parts["initial_cov"]

    def starting_with(first: Tensor, name: str) -> Tensor:
        return join([first, parts[name][..., 1:, :, :] if name in model.time_varying else parts[name]])

    def starting_at_zero(name: str) -> Tensor | None:
        return starting_with(torch.zeros_like(parts[name][..., :1, :, :]), name) if name in parts else None

    process_cov = starting_with(initial_cov, "process_cov")
    return System(
        transition=starting_with(identity_like(initial_cov)[None], "transition"),
        observation=parts["observation"],
        process_cov=process_cov,
        process_root=factor(process_cov).root,
        observation_cov=parts["observation_cov"],
        initial_mean=parts.get("initial_mean", initial_cov.new_zeros(1, model.state_size, 1)),
        control=starting_at_zero("control"),
        transition_offset=starting_at_zero("transition_offset"),
        observation_offset=parts.get("observation_offset"),
        diffuse=diffuse,
    )


def _shaped(model: LinearGaussianModel, name: str, part: Tensor) -> Tensor:
    """A part as a schedule of matrices. A vector, a diagonal or a scalar becomes one column."""
    timed = name in model.time_varying
    own_axes = part.ndim - timed
    if own_axes < (2 if name in _MATRICES else 1 if name in _VECTORS else 0):
        kind = "a matrix" if name in _MATRICES else "a vector" if name in _VECTORS else "a covariance"
        raise InputError(f"{name} has shape {tuple(part.shape)}: pass {kind}{' for each step' if timed else ''}.")
    if name in _COVARIANCES and own_axes == 0:
        size = model.observation_size if name == "observation_cov" else model.state_size
        part = part[..., None].expand(*part.shape, size)
    if name in _VECTORS or (name in _COVARIANCES and own_axes < 2):
        part = part[..., None]
    return part if timed else part[..., None, :, :]


def _check_shape(model: LinearGaussianModel, name: str, part: Tensor, schedule: Tensor) -> None:
    states = model.state_size
    sensors = states if name == "transition" else model.observation_size
    about_sensors = name in ("observation_cov", "observation_offset")
    size = sensors if about_sensors else states
    is_column = name in _VECTORS or (name in _COVARIANCES and part.ndim - (name in model.time_varying) < 2)
    expected = {"observation": (sensors, states), "control": (states, schedule.shape[-1])}.get(
        name, (size, 1 if is_column else size)
    )
    if 0 in schedule.shape[-2:]:
        raise InputError(f"{name} has shape {tuple(part.shape)}: it cannot be empty.")
    if schedule.shape[-2:] != expected:
        reason = f"there are {size} sensors" if about_sensors else f"the state has {size} dimensions"
        remedy = f"({size},)" if name in _VECTORS else str(expected)
        if name in _COVARIANCES:
            remedy = f"({size}, {size}), or ({size},) for a diagonal"
        raise InputError(f"{name} has shape {tuple(part.shape)}, but {reason}: pass {remedy}.")


def _checked_parts(model: LinearGaussianModel, given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    parts = {name: _as_schedule(model, name, part) for name, part in given.items()}
    covariances = [name for name in _COVARIANCES if name in parts]
    # Most models are plainly sound, which one sync can tell.
    sound = [torch.stack([part.detach().sum() for part in parts.values()]).isfinite().all()]
    for cov in (parts[name] for name in covariances):
        sound.append((cov >= 0).all() if cov.shape[-1] == 1 else is_clearly_definite(cov))
    if holds(torch.stack(sound)):
        parts |= {name: symmetrise(parts[name]) for name in covariances if parts[name].shape[-1] > 1}
    else:
        parts = {name: _examined(name, parts[name], given[name].dtype, name in model.time_varying) for name in parts}
    for name in covariances:
        if name != "observation_cov" and parts[name].shape[-1] == 1:
            parts[name] = torch.diag_embed(parts[name][..., 0])
    return parts


def _as_schedule(model: LinearGaussianModel, name: str, part: Tensor) -> Tensor:
    if part.is_complex():
        raise TypeError(f"{name} is complex: use DiagonalGaussianModel for complex states.")
    if part.dtype.itemsize < 4:
        raise TypeError(f"{name} is {part.dtype}, too coarse for a model: call .float() on it. Data may stay so.")
    schedule = _shaped(model, name, part)
    _check_shape(model, name, part, schedule)
    if name == "observation_cov" and schedule.shape[-1] > 1 and not (schedule.requires_grad or is_transformed(part)):
        variances = diagonal(schedule)[..., None]
        if holds(schedule.count_nonzero() == variances.count_nonzero()):
            schedule = variances
    return schedule.to(torch.float64, copy=True)


def _examined(name: str, schedule: Tensor, precision: torch.dtype, timed: bool) -> Tensor:
    def refuse_if(faulty: Tensor, fault: str) -> None:
        refuse(name, faulty.flatten(-2).any(-1) if timed else faulty.flatten(-3).any(-1), fault, timed=timed)

    refuse_if(~schedule.isfinite(), "has values that are not finite.")
    if name not in _COVARIANCES:
        return schedule
    if schedule.shape[-1] > 1:
        return checked_covariance(name, schedule, precision, timed=timed)
    refuse_if(schedule < 0, "has a negative variance: a covariance has none.")
    return schedule


def _batch_shape(schedules: Mapping[str, Tensor]) -> torch.Size:
    return broadcast_batches(**{name: schedule.shape[:-3] for name, schedule in schedules.items()})


def sensor_parts(observation: ArrayLike, observation_cov: ArrayLike) -> tuple[Tensor, Tensor]:
    """One checked observation matrix and its dense noise covariance, for filters that know no more of a model."""
    sensor = as_tensor("observation", observation)
    if sensor.ndim != 2:
        raise InputError(f"observation has shape {tuple(sensor.shape)}: pass one matrix, (sensors, states).")
    model = LinearGaussianModel(torch.eye(sensor.shape[1]).tolist(), observation, 1.0, observation_cov, 1.0)
    return model.observation, dense_cov(model.observation_cov, len(sensor))


def dense_cov(cov: Tensor, size: int) -> Tensor:
    """A scalar, a diagonal or a matrix, as a matrix."""
    return cov if cov.ndim >= 2 else cov.expand(size).diag()

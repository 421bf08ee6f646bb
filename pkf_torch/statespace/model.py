"""The linear Gaussian state-space model."""

import functools
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from pkf_torch.linalg import diagonal, factor, holds, identity_like
from pkf_torch.randomness import draw_normal
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor, checked_covariance, refuse, register
from pkf_torch.statespace.schedule import Matrices, apply, join, recur, unroll
from pkf_torch.statespace.trainable import make_trainable

_MATRICES = ("transition", "observation", "control")
_COVARIANCES = ("process_cov", "observation_cov", "initial_cov")
_VECTORS = ("initial_mean", "transition_offset", "observation_offset")
_PARTS = (*_MATRICES, *_COVARIANCES, *_VECTORS)


class LinearGaussianModel(nn.Module):
    """x_k = A x_{k-1} + B u_k + b + q_k and y_k = C x_k + d + r_k, with x_0 ~ N(initial_mean, initial_cov).

    Parts may be tensors, Parameters, arrays or lists. A matrix's leading axes are batch. A scalar covariance is a
    multiple of the identity, and a 1-D one is a diagonal. Parts named in `time_varying` have a time axis just before
    their own axes; entry 0 of what drives the state (A, B, b, Q, u) is not used.
    """

    transition: Tensor
    observation: Tensor
    process_cov: Tensor
    observation_cov: Tensor
    initial_cov: Tensor
    initial_mean: Tensor | None
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None

    def __init__(
        self,
        transition: ArrayLike,
        observation: ArrayLike,
        process_cov: ArrayLike,
        observation_cov: ArrayLike,
        initial_cov: ArrayLike,
        initial_mean: ArrayLike | None = None,
        *,
        control: ArrayLike | None = None,
        transition_offset: ArrayLike | None = None,
        observation_offset: ArrayLike | None = None,
        time_varying: Collection[str] = (),
    ) -> None:
        super().__init__()
        given = (transition, observation, control, process_cov, observation_cov, initial_cov, initial_mean)
        register(self, dict(zip(_PARTS, (*given, transition_offset, observation_offset), strict=True)))
        allowed = [name for name in self._parts() if not name.startswith("initial")]
        self.time_varying = checked_names("time_varying", time_varying, allowed)
        with torch.no_grad():
            self._schedules()

    @property
    def state_size(self) -> int:
        return self.transition.shape[-1]

    @property
    def observation_size(self) -> int:
        return self.observation.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return _batch_shape({name: self._shaped(name, part) for name, part in self._parts().items()})

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or None if nothing varies in time."""
        lengths = {name: self._shaped(name, getattr(self, name)).shape[-3] for name in self.time_varying}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise ValueError(f"the parts that vary in time have lengths {lengths}: give each the same, 1 or more.")
        return next(iter(lengths.values()), None)

    @property
    def dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, (part.dtype for part in self._parts().values()))

    def trainable(self, *, fixed: Collection[str] = ()) -> "LinearGaussianModel":
        """A copy whose parts, but for those named in `fixed`, are parameters. Its covariances stay valid."""
        parts = self._parts()
        fixed = checked_names("fixed", fixed, list(parts))
        copies = {name: part.detach() for name, part in parts.items()}
        model = LinearGaussianModel(**copies, time_varying=self.time_varying)
        for name, part in parts.items():
            if name not in fixed:
                is_matrix = part.ndim - (name in self.time_varying) > 1
                make_trainable(model, name, covariance=name in _COVARIANCES, is_matrix=is_matrix)
        return model

    def sample(
        self,
        steps: int,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw states, (*batch, steps, n), and their observations, (*batch, steps, m)."""
        if as_count("steps", steps) > (self.steps or steps):
            raise ValueError(f"steps is {steps}, but the model varies in time over only {self.steps}.")
        exact = self._schedules()
        noise_cov = exact["observation_cov"]
        exact["noise_root"] = noise_cov.sqrt() if noise_cov.shape[-1] == 1 else factor(noise_cov).root
        parts = {name: schedule.to(self.dtype) for name, schedule in exact.items()}
        like = parts["transition"]
        controls = check_controls(parts, controls, steps, like)
        control_batch = () if controls is None else controls.shape[:-2]
        shape = (*broadcast_batches(batch_shape=batch_shape, model=self.batch_shape, controls=control_batch), steps)
        drive = apply(parts["process_root"], draw_normal((*shape, self.state_size), like, generator))
        if (known := known_drive(parts, controls, steps)) is not None:
            drive = drive + known
        states = recur(parts["transition"], drive, parts["initial_mean"][..., 0, :, 0])[..., 1:, :].contiguous()
        noise, root = draw_normal((*shape, self.observation_size), like, generator), parts["noise_root"]
        noise = noise * unroll(root, steps)[..., 0] if root.shape[-1] == 1 else apply(root, noise)
        return states, (noise + observe(parts, states)).contiguous()

    def extra_repr(self) -> str:
        return f"states={self.state_size}, sensors={self.observation_size}, batch_shape={tuple(self.batch_shape)}"

    def _parts(self) -> Matrices:
        return {name: part for name in _PARTS if (part := getattr(self, name)) is not None}

    def _shaped(self, name: str, part: Tensor) -> Tensor:
        """A part as a schedule of matrices. A vector, a diagonal or a scalar becomes one column."""
        timed = name in self.time_varying
        own_axes = part.ndim - timed
        if own_axes < (2 if name in _MATRICES else 1 if name in _VECTORS else 0):
            kind = "a matrix" if name in _MATRICES else "a vector" if name in _VECTORS else "a covariance"
            raise ValueError(f"{name} has shape {tuple(part.shape)}: pass {kind}{' for each step' if timed else ''}.")
        if name in _COVARIANCES and own_axes == 0:
            size = self.observation_size if name == "observation_cov" else self.state_size
            part = part[..., None].expand(*part.shape, size)
        if name in _VECTORS or (name in _COVARIANCES and own_axes < 2):
            part = part[..., None]
        return part if timed else part[..., None, :, :]

    def _check_shape(self, name: str, part: Tensor, schedule: Tensor) -> None:
        states = self.state_size
        sensors = states if name == "transition" else self.observation_size
        about_sensors = name in ("observation_cov", "observation_offset")
        size = sensors if about_sensors else states
        is_column = name in _VECTORS or (name in _COVARIANCES and part.ndim - (name in self.time_varying) < 2)
        expected = {"observation": (sensors, states), "control": (states, schedule.shape[-1])}.get(
            name, (size, 1 if is_column else size)
        )
        if 0 in schedule.shape[-2:]:
            raise ValueError(f"{name} has shape {tuple(part.shape)}: it cannot be empty.")
        if schedule.shape[-2:] != expected:
            reason = f"there are {size} sensors" if about_sensors else f"the state has {size} dimensions"
            remedy = f"({size},)" if name in _VECTORS else str(expected)
            if name in _COVARIANCES:
                remedy = f"({size}, {size}), or ({size},) for a diagonal"
            raise ValueError(f"{name} has shape {tuple(part.shape)}, but {reason}: pass {remedy}.")

    def _checked(self, name: str, part: Tensor) -> Tensor:
        if part.is_complex():
            raise TypeError(f"{name} is complex: use DiagonalGaussianModel for complex states.")
        if part.dtype.itemsize < 4:
            raise TypeError(f"{name} is {part.dtype}, too coarse for a model: call .float() on it. Data may stay so.")
        schedule, timed = self._shaped(name, part), name in self.time_varying
        self._check_shape(name, part, schedule)
        schedule = schedule.to(torch.float64, copy=True)

        def refuse_if(faulty: Tensor, fault: str) -> None:
            refuse(name, faulty.flatten(-2).any(-1) if timed else faulty.flatten(-3).any(-1), fault, timed=timed)

        refuse_if(~schedule.isfinite(), "has values that are not finite.")
        if name not in _COVARIANCES:
            return schedule
        if name == "observation_cov" and schedule.shape[-1] > 1 and not schedule.requires_grad:
            variances = diagonal(schedule)[..., None]
            if holds(schedule.count_nonzero() == variances.count_nonzero()):
                schedule = variances.clone()
        if schedule.shape[-1] > 1:
            return checked_covariance(name, schedule, part.dtype, timed=timed)
        refuse_if(schedule < 0, "has a negative variance: a covariance has none.")
        return schedule if name == "observation_cov" else torch.diag_embed(schedule[..., 0])

    def _schedules(self) -> Matrices:
        """A checked float64 copy of the model, in which step 0 is like any other: A = I, and Q is the initial_cov.

        A diagonal `observation_cov` stays one column.
        """
        parts = {name: self._checked(name, part) for name, part in self._parts().items()}
        _batch_shape(parts)
        self.steps  # noqa: B018 (checks the lengths)
        initial_cov = parts.pop("initial_cov")
        parts.setdefault("initial_mean", initial_cov.new_zeros(1, self.state_size, 1))
        first = {"transition": identity_like(initial_cov)[None], "process_cov": initial_cov}
        for name in ("transition", "process_cov", "control", "transition_offset"):
            if (later := parts.get(name)) is not None:
                start = first.get(name, torch.zeros_like(later[..., :1, :, :]))
                parts[name] = join([start, later[..., 1:, :, :] if name in self.time_varying else later])
        parts["process_root"] = factor(parts["process_cov"]).root
        return parts


def checked_names(argument: str, names: Collection[str], allowed: Sequence[str]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"{argument} names {unknown[0]!r}: choose among {', '.join(allowed)}.")
    return names


def _batch_shape(schedules: Matrices) -> torch.Size:
    return broadcast_batches(**{name: schedule.shape[:-3] for name, schedule in schedules.items()})


def broadcast_batches(**shapes: Sequence[int]) -> torch.Size:
    distinct = [tuple(shape) for shape in shapes.values() if len(shape)]
    if all(shape == distinct[0] for shape in distinct):
        return torch.Size(distinct[0] if distinct else ())
    try:
        return torch.broadcast_shapes(*distinct)
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(f"these batch shapes do not broadcast together: {listed}.") from None


def check_controls(parts: Matrices, controls: ArrayLike | None, steps: int, like: Tensor) -> Tensor | None:
    if "control" not in parts:
        if controls is not None:
            raise ValueError("controls were passed, but the model has no control matrix.")
        return None
    expected = (steps, parts["control"].shape[-1])
    if controls is None:
        raise ValueError(f"the model has a control matrix: pass controls of shape (*batch, {steps}, {expected[1]}).")
    controls = as_tensor("controls", controls)
    if controls.shape[-2:] != expected:
        raise ValueError(f"controls has shape {tuple(controls.shape)}: pass (*batch, {steps}, {expected[1]}).")
    return controls.to(like)


def known_drive(parts: Matrices, controls: Tensor | None, steps: int) -> Tensor | None:
    """B u + b at each step, or None if the model has neither."""
    drive = None if controls is None else apply(parts["control"], controls)
    if "transition_offset" not in parts:
        return drive
    offset = unroll(parts["transition_offset"], steps)[..., 0]
    return offset if drive is None else drive + offset


def observe(parts: Matrices, states: Tensor) -> Tensor:
    """C x + d at each step."""
    seen = apply(parts["observation"], states)
    if "observation_offset" in parts:
        seen = seen + unroll(parts["observation_offset"], states.shape[-2])[..., 0]
    return seen


def sensor_parts(observation: ArrayLike, observation_cov: ArrayLike) -> tuple[Tensor, Tensor]:
    """One checked observation matrix and its dense noise covariance, for filters that know no more of a model."""
    sensor = as_tensor("observation", observation)
    if sensor.ndim != 2:
        raise ValueError(f"observation has shape {tuple(sensor.shape)}: pass one matrix, (sensors, states).")
    model = LinearGaussianModel(torch.eye(sensor.shape[1]).tolist(), observation, 1.0, observation_cov, 1.0)
    return model.observation, dense_cov(model.observation_cov, len(sensor))


def dense_cov(cov: Tensor, size: int) -> Tensor:
    """A scalar, a diagonal or a matrix, as a matrix."""
    return cov if cov.ndim >= 2 else cov.expand(size).diag()

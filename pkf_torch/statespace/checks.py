"""Turning what users pass into tensors, with errors that name the argument and the batch item."""

import operator
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.linalg import diagonal, gram, holds, in_chunks, is_transformed, occurs, symmetrise

ArrayLike = Tensor | np.ndarray | Sequence[Any] | float | complex

# Loose enough for matrices typed to a few digits, and for finite differences.
_ASYMMETRY = 1e-4
_NEGATIVITY = 1e-5
_CLEARLY_DEFINITE = 1e-3


def as_tensor(name: str, value: ArrayLike) -> Tensor:
    """Lists keep double precision. What a NumPy array has masked becomes NaN."""
    if isinstance(value, Tensor):
        return value
    try:
        if isinstance(value, np.ma.MaskedArray) and value.mask.any():
            value = np.where(value.mask, np.nan, value.data)
        return torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} is not an array of numbers: {error}") from error


def as_floats_together(**values: ArrayLike) -> list[Tensor]:
    """The values with one floating dtype and one device: those of the tensors and arrays among them, if any."""
    given = {name: as_tensor(name, value) for name, value in values.items()}
    typed = [given[name].dtype for name, value in values.items() if isinstance(value, Tensor | np.ndarray)]
    dtype = max(
        (dtype for dtype in typed if dtype.is_floating_point), key=lambda dtype: dtype.itemsize, default=torch.float64
    )
    device = next((value.device for value in values.values() if isinstance(value, Tensor)), None)
    return [tensor.to(device, torch.promote_types(dtype, torch.float32)) for tensor in given.values()]


def as_count(name: str, value: int, least: int = 0) -> int:
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}: pass a whole number, {least} or more.")


def as_share(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise InputError(f"{name} is {value}: pass a number from 0 to 1.")
    return float(value)


def register(module: nn.Module, values: Mapping[str, ArrayLike | None]) -> None:
    """Keep values as parameters or buffers. Lists and integers take the precision and device of the arrays."""
    given = {name: as_tensor(name, value) for name, value in values.items() if value is not None}
    arrays = [given[name] for name, value in values.items() if isinstance(value, Tensor | np.ndarray)]
    precisions = [array.real.dtype for array in arrays if array.is_floating_point() or array.is_complex()]
    precision = max(precisions, key=lambda dtype: dtype.itemsize, default=torch.float64)
    device = next((value.device for value in values.values() if isinstance(value, Tensor)), None)
    for name, value in values.items():
        tensor = given.get(name)
        if isinstance(tensor, nn.Parameter):
            module.register_parameter(name, tensor)
            continue
        if tensor is not None:
            typed = isinstance(value, Tensor | np.ndarray) and (tensor.is_floating_point() or tensor.is_complex())
            dtype = precision.to_complex() if tensor.is_complex() else precision
            tensor = tensor.to(device, tensor.dtype if typed else dtype).clone()
        module.register_buffer(name, tensor)


def refuse(name: str, faulty: Tensor, fault: str, *, timed: bool = False) -> None:
    """Raise if any of `faulty` is true. Its axes are the batch and, if `timed`, then the time."""
    if not occurs(faulty):
        return
    if is_transformed(faulty):
        raise InputError(f"{name} {fault}")
    index = faulty.nonzero()[0].tolist()
    place = f" at step {index.pop()}" if timed else ""
    if index:
        place = f" of batch item {index[0] if len(index) == 1 else tuple(index)}{place}"
    raise InputError(f"{name}{place} {fault}")


def is_clearly_definite(cov: Tensor) -> Tensor:
    """Whether all the matrices are symmetric and far from singular, and so need no closer look. It takes no sync."""
    scale = diagonal(cov.detach()).rsqrt()
    unit = cov.detach() * (scale[..., None] * scale[..., None, :])
    root, failed = torch.linalg.cholesky_ex(unit)
    pivots = diagonal(root).square() * (failed == 0)[..., None]
    return (pivots > _CLEARLY_DEFINITE).all() & ((unit - unit.mT).abs() <= _ASYMMETRY).all()


def checked_covariance(name: str, cov: Tensor, precision: torch.dtype, *, timed: bool) -> Tensor:
    """A float64 schedule of covariances, symmetric, and without the variance that only rounding put there."""

    def refuse_if(faulty: Tensor, fault: str) -> None:
        refuse(name, faulty if timed else faulty[..., 0], fault, timed=timed)

    plain = cov.detach()
    variances = diagonal(plain)
    largest = variances.amax(-1, keepdim=True).clamp_min(torch.finfo(cov.dtype).tiny)
    rounding = 4 * cov.shape[-1] ** 0.5 * torch.finfo(precision).eps
    refuse_if((variances < -rounding * largest).any(-1), "has a negative variance: a covariance has none.")
    scale = torch.where(variances > 0, variances, largest).sqrt()
    unit = plain / scale[..., None] / scale[..., None, :]
    refuse_if(((unit - unit.mT).abs() > _ASYMMETRY).flatten(-2).any(-1), "is not symmetric: a covariance must be.")
    cov, unit = symmetrise(cov), symmetrise(unit)
    if holds(is_clearly_definite(cov)):
        return cov
    values, vectors = in_chunks(torch.linalg.eigh, unit)
    refuse_if(values[..., 0] < -max(_NEGATIVITY, rounding), "is not positive semidefinite: a covariance must be.")
    kept = scale[..., None] * vectors * torch.where(values > rounding, values, 0).sqrt()[..., None, :]
    cleaned = gram(kept * (variances > 0)[..., None])
    return cov - cov.detach() + cleaned


def checked_names(argument: str, names: Collection[str], allowed: Sequence[str]) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    if unknown := [name for name in names if name not in allowed]:
        raise InputError(f"{argument} names {unknown[0]!r}: choose among {', '.join(allowed)}.")
    return names


def broadcast_batches(**shapes: Sequence[int]) -> torch.Size:
    distinct = [tuple(shape) for shape in shapes.values() if len(shape)]
    if all(shape == distinct[0] for shape in distinct):
        return torch.Size(distinct[0] if distinct else ())
    try:
        return torch.broadcast_shapes(*distinct)
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise InputError(f"these batch shapes do not broadcast together: {listed}.") from None

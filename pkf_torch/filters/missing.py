"""What was not observed: NaN in the data, or steps that are known beforehand to be gaps."""

from typing import Literal

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import holds, occurs
from pkf_torch.statespace.checks import ArrayLike, as_tensor

Missing = Literal["detect", "planned"]


def checked_missing(missing: Missing) -> Missing:
    if missing not in ("detect", "planned"):
        raise InputError(f'missing is {missing!r}: pass "detect" or "planned".')
    return missing


def checked_pattern(observed: ArrayLike) -> Tensor:
    pattern = as_tensor("observed", observed).cpu()
    if pattern.ndim != 1 or not len(pattern) or not holds((pattern == 0) | (pattern == 1)):
        raise InputError(f"observed has shape {tuple(pattern.shape)} and type {pattern.dtype}: pass one bool per step.")
    return pattern != 0


def split_gaps(y: Tensor) -> tuple[Tensor, Tensor | None]:
    """y with zeros for NaN, and a mask of what was seen, or None if all was. This takes a host sync."""
    # One sum finds both NaN and infinity, far faster than a test of each value.
    if not occurs(~y.sum().isfinite()):
        return y, None
    refuse_infinite(y)
    return without_nan(y)


def refuse_infinite(y: Tensor) -> None:
    if occurs(y.isinf()):
        raise InputError("y has infinite values: mark what was not observed with NaN.")


def without_nan(y: Tensor) -> tuple[Tensor, Tensor | None]:
    mask = ~y.isnan()
    return y.where(mask, 0), None if holds(mask) else mask

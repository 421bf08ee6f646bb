"""One look at the observations, for all that the host must know before it filters them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import working_dtype
from pkf_torch.filters.missing import Missing, refuse_infinite
from pkf_torch.filters.prior import prior_distance, warn_if_ruled_out
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import is_transformed
from pkf_torch.statespace.checks import broadcast_batches
from pkf_torch.statespace.schedule import unroll, window


class Readings(NamedTuple):
    """y in the working precision, with zeros at planned gaps, and whether it may have others."""

    y: Tensor
    has_gaps: bool


def examined(y: Tensor, state: FilterState, missing: Missing) -> Readings:
    readings = examined_unless(None, y, state, missing)
    assert readings is not None
    return readings


def examined_unless(is_stale: Tensor | None, y: Tensor, state: FilterState, missing: Missing) -> Readings | None:
    """None if `is_stale` turns out to be true. It takes one sync, or none if there is nothing to look for."""
    given, y = y, _checked(y, state)
    numbers = {} if is_stale is None else {"is_stale": is_stale}
    if missing == "detect" and y.numel():
        # A sum finds both NaN and infinity, far faster than a test of each value.
        numbers["sum"] = y.detach().sum()
        if not y.is_cpu:
            numbers["nansum"] = y.detach().nansum()
        if state.step == 0:
            batch = broadcast_batches(y=y.shape[:-2], state=state.means[0].shape[:-1])
            numbers["distance"] = prior_distance(state.plan, given)
    found = dict(zip(numbers, _sizes(list(numbers.values())), strict=True))
    if found.get("is_stale"):
        return None
    has_gaps = not math.isfinite(found.get("sum", 0))
    if has_gaps and not math.isfinite(found.get("nansum", math.nan)):
        refuse_infinite(y)
    if "distance" in found:
        warn_if_ruled_out(found["distance"], batch.numel() * state.plan.gains.kalman.whitener.shape[-2])
    return Readings(y, has_gaps)


def _checked(y: Tensor, state: FilterState) -> Tensor:
    spec, steps = state.plan.spec, y.shape[-2]
    spec.check_within(state.step + steps)
    sensors = spec.system.observation.shape[-2]
    if y.is_complex():
        raise TypeError("y is complex: use the diagonal filters for complex states.")
    if y.shape[-1] != sensors:
        raise InputError(f"y has shape {tuple(y.shape)}, but there are {sensors} sensors: that is its last axis.")
    y = y.to(working_dtype(y))
    if spec.observed is None or not steps:
        return y
    return torch.where(unroll(window(spec.observed, state.step, state.step + steps), steps)[..., 0].to(y.device), y, 0)


def _sizes(numbers: list[Tensor]) -> list[float]:
    """In one sync. Under vmap each is the largest of its items', and without values each is 0."""
    if not numbers or any(number.is_meta for number in numbers):
        return [0.0] * len(numbers)
    if is_transformed(*numbers):
        return [float(torch.func.debug_unwrap(number.double().abs()).detach().max()) for number in numbers]
    return torch.stack([number.to(numbers[-1].device) for number in numbers]).cpu().tolist()

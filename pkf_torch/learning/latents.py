"""Sequences of latents, as the fit to pairs takes them: checked, split and laid end to end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import ArrayLike, as_tensor

# Groups of sequences that have one length, each (batch, time, *shape).
Groups = list[Tensor]

_HELD_OUT = 0.2
_SAMPLED_VALUES = 2**22
_LONGEST_SAMPLED_AXIS = 256
# Fewer entries than this cannot show that they are in order, and fewer steps cannot show that they are not.
_FEWEST_ORDERED = 8
_FEWEST_STEPS = 10
# In standard errors.
_BEYOND_CHANCE = 5


class Pairs(NamedTuple):
    """Clean latents, and what was observed at the same steps."""

    clean: Groups
    observed: Groups

    def cast(self, **parts: Tensor) -> dict[str, Any]:
        """In the precision of the states, and at least float32."""
        dtype = torch.promote_types(self.clean[0].dtype, torch.float32)
        return {name: part.to(dtype) for name, part in parts.items()}


def as_groups(name: str, latents: ArrayLike) -> Groups:
    """From (batch, time, *shape), one sequence of vectors, or a list of sequences."""
    if isinstance(latents, Sequence) and latents and all(isinstance(part, Tensor | np.ndarray) for part in latents):
        groups = [as_tensor(name, part).detach()[None] for part in latents]
    else:
        whole = as_tensor(name, latents).detach()
        groups = [whole[None] if whole.ndim == 2 else whole]
    for group in groups:
        if group.ndim < 3 or not group.numel() or group.shape[1] < 2 or group.shape[2:] != groups[0].shape[2:]:
            raise InputError(
                f"{name} has sequences of shape {tuple(group.shape[1:])}: "
                "pass (batch, time, *shape) or a list of (time, *shape), with one shape and 2 or more steps."
            )
        if group.is_complex() or group.isinf().any():
            raise InputError(f"{name} has values that are complex or infinite: pass real latents.")
    return groups


def rows_of(groups: Groups) -> Tensor:
    """All the steps of all the sequences: (steps, size)."""
    rows = [group.flatten(2).flatten(0, 1) for group in groups]
    return rows[0] if len(rows) == 1 else torch.cat(rows)


def later_rows(groups: Groups) -> Tensor:
    """The rows that follow the one before in the same sequence."""
    times = [torch.arange(group.shape[1], device=group.device).repeat(len(group)) for group in groups]
    return torch.cat(times).nonzero()[:, 0]


def ever_changes(groups: Groups) -> bool:
    return any((group[:, 1:] != group[:, :-1]).any() for group in groups)


def held_out(group: Tensor, shares: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Four fifths of the sequences and the rest, or of the steps if there are fewer than five sequences.

    `shares`, (batch, time), is how much each step counts for. By default they count alike.
    """
    axis = 0 if len(group) >= 1 / _HELD_OUT else 1
    held = max(round(_HELD_OUT * group.shape[axis]), 1)
    if shares is not None and shares.any() and (shares != shares[0, 0]).any():
        from_end = shares.sum(1 - axis).flip(0).cumsum(0)
        held = min(int((from_end < _HELD_OUT * from_end[-1]).sum()) + 1, group.shape[axis] - 1)
    first, rest = group.split([group.shape[axis] - held, held], axis)
    return first, rest


def _disorder(values: Tensor, axis: int) -> float:
    """The mean square difference of neighbours along an axis, over that of any two. Without order it is about 1."""
    if values.shape[axis] < 2:
        return 1.0
    return float((values.diff(dim=axis).square().mean() / (2 * values.var(axis).mean())).nan_to_num(1))


def _has_steady_order(sample: Tensor) -> bool:
    """Whether steps one or two apart are alike or opposed, however weakly, to one degree all along the second axis."""
    steps = sample.shape[1]
    if steps < _FEWEST_STEPS:
        return False
    rows = functional.normalize((sample - sample.mean(1, keepdim=True)).transpose(0, 1).flatten(1))
    for lag in (1, 2):
        # Taking out the mean makes any two steps this much opposed.
        correlations = (rows[lag:] * rows[:-lag]).sum(1) + 1 / (steps - 1)
        if correlations.mean().abs() > _BEYOND_CHANCE * correlations.std() / len(correlations) ** 0.5:
            return True
    return False


def _sample_of(group: Tensor, axis: int) -> Tensor:
    """A part of the latents with neighbours along the batch, the time and one more axis: (batch, time, that, rest)."""
    start = slice(_LONGEST_SAMPLED_AXIS)
    sample = group.movedim(axis, 2)[start, start, start]
    sample = sample.reshape(*sample.shape[:3], -1)
    return sample[..., :: sample.numel() // _SAMPLED_VALUES + 1].double()


def check_time_axis(name: str, group: Tensor) -> None:
    """Refuse latents whose axes were mistaken: they hang together along another axis, and barely along the time."""
    sample, shape = _sample_of(group, 2), tuple(group.shape)
    in_time = _disorder(sample, 1)
    if in_time <= 0.5:
        return
    # Sequences may differ in level, in any order.
    in_batch = _disorder(sample - sample.mean(1, keepdim=True), 0)
    chance = _BEYOND_CHANCE / sample.shape[:2].numel() ** 0.5
    if in_batch < min(0.8 * in_time, 0.8, 1 - min(chance, 0.5)) and len(group) >= _FEWEST_ORDERED:
        raise InputError(
            f"{name} has shape {shape}, and hangs together along its first axis more than along its second, which is "
            "taken for the time: if it is one sequence, put an axis of size 1 before it."
        )
    if _has_steady_order(sample):
        return
    # Short sequences of smooth maps look like channels that come first, unless they have channels of their own.
    suspects = range(2, group.ndim) if shape[1] >= _FEWEST_STEPS else [2] * (group.ndim == 5)
    for axis in (axis for axis in suspects if shape[axis] >= _FEWEST_ORDERED):
        sample = _sample_of(group, axis)
        # Correlated channels have some order of their own, but far less than the time has.
        if _disorder(sample - sample.mean(2, keepdim=True), 2) < min(in_time - 0.35, 0.6):
            raise InputError(
                f"{name} has shape {shape}, and hangs together along a later axis, of size {shape[axis]}, but not "
                "along its second, which is taken for the time: put the time before the channels."
            )

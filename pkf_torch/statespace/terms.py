"""Sums of small matrices times vectors at each step, with or without a recursion, as one kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.statespace.checks import broadcast_batches

# For fewer steps, neither rounds nor a kernel pay for their calls.
FEWEST_STEPS = 8
_KERNELS = {torch.float32: "recur_float", torch.float64: "recur_double"}


class Term(NamedTuple):
    """Each step's matrix, from a schedule, times that step's vector, from (*batch, time, columns)."""

    matrices: Tensor
    vectors: Tensor


def fused_sum(
    terms: Sequence[Term | Tensor], transition: Tensor | None = None, start: Tensor | None = None
) -> Tensor | None:
    """The sum at each step, or None if no kernel takes these terms. A tensor is added as it is.

    With a `transition` each sum also has that times the one before, and the result begins with `start`.
    """
    if (terms[0].vectors if isinstance(terms[0], Term) else terms[0]).shape[-2] < FEWEST_STEPS:
        return None
    products = [term for term in terms if isinstance(term, Term)]
    drives = [term for term in terms if isinstance(term, Tensor)]
    series = [*(term.vectors for term in products), *drives]
    steps = series[0].shape[-2]
    if len(products) > 2 or len(drives) > 1 or series[0].dtype not in _KERNELS:
        return None
    schedules = [term.matrices for term in products] + ([] if transition is None else [transition])
    if any(part is not None and part.dtype != series[0].dtype for part in (*series, *schedules, start)):
        return None
    name, rows = _KERNELS[series[0].dtype], schedules[0].shape[-2]
    models = broadcast_batches(**{str(index): schedule.shape[:-3] for index, schedule in enumerate(schedules)})
    sizes = {"rows": rows, "columns": max(schedule.shape[-1] for schedule in schedules), "models": models.numel()}
    if not native.is_supported(name, *series, *schedules, start, **sizes):
        return None
    batches = {str(index): vectors.shape[:-2] for index, vectors in enumerate(series)}
    batch = broadcast_batches(models=models, start=() if start is None else start.shape[:-1], **batches)
    if not batch.numel():
        return None
    first, second = (*products, None, None)[:2]
    path = native.call(
        name,
        start=by_sequence(start, batch, 1),
        transition=by_model(transition, batch, steps),
        gain=first and by_model(first.matrices, batch, steps),
        vectors=first and by_sequence(first.vectors, batch, 2),
        other_gain=second and by_model(second.matrices, batch, steps),
        other_vectors=second and by_sequence(second.vectors, batch, 2),
        drive=by_sequence(drives[0], batch, 2) if drives else None,
        sequences=batch.numel(),
        steps=steps,
        rows=rows,
        models=models.numel(),
        workers=torch.get_num_threads(),
    )
    return path if len(batch) == 1 else path.view(*batch, *path.shape[1:])


def by_sequence(values: Tensor | None, batch: torch.Size, own_axes: int) -> Tensor | None:
    """With one batch axis, that has an item for each sequence."""
    if values is None or (len(batch) == 1 and values.shape[:-own_axes] == batch):
        return values
    own = values.shape[-own_axes:]
    return values.expand(*batch, *own).reshape(batch.numel(), *own)


def by_model(schedule: Tensor | None, batch: torch.Size, steps: int) -> Tensor | None:
    """A shared schedule with no batch axis, or else with one, whose items the sequences take in rotation."""
    if schedule is None:
        return None
    schedule = schedule[..., :steps, :, :] if schedule.shape[-3] > steps else schedule
    if schedule.ndim == 3:
        return schedule
    if schedule.shape[:-3].numel() == 1:
        return schedule.reshape(schedule.shape[-3:])
    return by_sequence(schedule, batch[3 - schedule.ndim :], 3)

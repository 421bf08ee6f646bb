"""Schedules: matrices over time, with shape (*batch, time, rows, columns), whose last entry holds for ever.

A constant is a schedule of length 1, and a recursion that has converged needs no more entries.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.linalg import diagonal, holds, is_transformed, trace
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.adjoint import Adjoint, through_kernel
from pkf_torch.statespace.terms import FEWEST_STEPS, Term, fused_sum

Result = TypeVar("Result", bound=tuple[Tensor, ...])

CONVERGED = 1e-12


def length(schedule: Tensor) -> int:
    return schedule.shape[-3]


def longest(schedules: Iterable[Tensor]) -> int:
    return max(map(length, schedules))


def batch_of(schedules: Iterable[Tensor]) -> torch.Size:
    shapes = {schedule.shape[:-3] for schedule in schedules}
    shapes.discard(torch.Size())
    return next(iter(shapes), torch.Size()) if len(shapes) < 2 else torch.broadcast_shapes(*shapes)


def by_item(schedule: Tensor, batch: torch.Size) -> Tensor:
    """With one batch axis, which has one item for all or one for each."""
    own = schedule.shape[-3:]
    return (schedule if schedule.shape[:-3].numel() == 1 else schedule.expand(*batch, *own)).reshape(-1, *own)


def at(schedule: Tensor, step: int) -> Tensor:
    return schedule.select(-3, min(step, length(schedule) - 1))


def window(schedule: Tensor, start: int, stop: int) -> Tensor:
    """The schedule of steps `start` to `stop`, counted from `start`."""
    if length(schedule) == 1:
        return schedule
    first = min(start, length(schedule) - 1)
    # The first form has one shape at every step, so a compiled step is not compiled again.
    return schedule.narrow(-3, first, 1) if stop - start == 1 else schedule[..., first:stop, :, :]


def windows_by_item(schedule: Tensor, starts: Tensor, steps: int) -> Tensor:
    """The schedule of `steps` steps, from each batch item's own start. `starts` is on the CPU."""
    last = length(schedule) - 1
    count = min(steps, last + 1 - int(starts.min()))
    if count <= 1 and int(starts.min()) >= last:
        return schedule[..., last:, :, :]
    index = (
        (starts[..., None] + torch.arange(count, device=starts.device))
        .clamp_max(last)
        .to(schedule.device)[..., None, None]
    )
    axes = max(index.ndim, schedule.ndim)
    return schedule[(None,) * (axes - schedule.ndim)].take_along_dim(index[(None,) * (axes - index.ndim)], -3)


def unroll(schedule: Tensor, steps: int) -> Tensor:
    """The same schedule with exactly `steps` entries."""
    missing = steps - length(schedule)
    if missing <= 0:
        return schedule[..., :steps, :, :]
    if length(schedule) == 1:
        return schedule.expand(*schedule.shape[:-3], steps, -1, -1)
    return torch.cat([schedule, unroll(schedule[..., -1:, :, :], missing)], -3)


def align(*schedules: Tensor) -> list[Tensor]:
    """The schedules at lengths that broadcast together."""
    steps = longest(schedules)
    return [schedule if length(schedule) == 1 else unroll(schedule, steps) for schedule in schedules]


def join(pieces: Sequence[Tensor], axis: int = -3) -> Tensor:
    """Pieces that follow each other in time, as one schedule with their other axes broadcast."""
    forms = {(*piece.shape[:axis], 1, *piece.shape[axis:][1:]) for piece in pieces}
    if len(forms) == 1:
        return torch.cat(list(pieces), axis)
    shape = list(torch.broadcast_shapes(*forms))
    shape[axis] = -1
    return torch.cat([piece.expand(shape) for piece in pieces], axis)


def any_by_step(flags: Tensor) -> Tensor:
    """Whether any entry of each step's matrices is true, over the whole batch: (time,)."""
    return flags.movedim(-3, 0).flatten(1).any(1)


def trim(schedule: Tensor) -> Tensor:
    """Drop the entries at the end that only repeat."""
    if schedule.device.type == "meta":
        return schedule
    differs = any_by_step(schedule != schedule[..., -1:, :, :]).nonzero()
    return schedule[..., : int(differs[-1]) + 2 if len(differs) else 1, :, :]


def map_steps(function: Callable[..., Result], *schedules: Tensor) -> Result:
    """A function of each step's matrices, worked out once for each run of steps whose matrices repeat."""
    # Equal values may have unequal gradients.
    if is_transformed(*schedules) or any(schedule.requires_grad or schedule.is_meta for schedule in schedules):
        return function(*align(*schedules))
    is_new = torch.arange(longest(schedules), device=schedules[0].device) == 0
    for schedule in schedules:
        is_new[1 : length(schedule)] |= any_by_step(schedule[..., 1:, :, :] != schedule[..., :-1, :, :])
    firsts = is_new.nonzero()[:, 0]
    results = function(*(schedule.index_select(-3, firsts.clamp_max(length(schedule) - 1)) for schedule in schedules))
    runs = is_new.cumsum(0) - 1
    return map_tensors(lambda result: result.index_select(-3, runs), results)


def is_unchanged(before: Tensor, after: Tensor, tolerance: float = CONVERGED) -> bool:
    """For covariances, whatever their units."""
    scale = diagonal(after).abs().sqrt()
    return holds((after - before).abs() <= tolerance * scale[..., None] * scale[..., None, :])


def traces(schedule: Tensor, steps: int) -> Tensor:
    """(*batch, steps), from a schedule that may be shorter."""
    return unroll(trace(schedule)[..., None, None], steps)[..., 0, 0]


def iterate(
    advance: Callable[..., Result],
    carried: Sequence[Tensor],
    inputs: Sequence[Tensor],
    steps: int,
    tolerance: float = CONVERGED,
) -> tuple[Result, bool]:
    """Run a recursion on square matrices, and return its results as schedules and whether it converged.

    `advance` takes the carried matrices, then this step's entry of each input. The first of its results are the
    carried matrices of the next step.
    """
    steady_from = longest(inputs) - 1
    results = []
    converged = False
    for step in range(steps):
        result = advance(*carried, *(at(schedule, step) for schedule in inputs))
        results.append(result)
        pairs = zip(carried, result, strict=False)
        # A gradient can still be moving when the value has stopped.
        converged = step >= steady_from and all(
            not after.requires_grad and is_unchanged(before, after, tolerance) for before, after in pairs
        )
        if converged:
            break
        carried = result[: len(carried)]
    return combine(lambda matrices: torch.stack(torch.broadcast_tensors(*matrices), -3), results), converged


def summed(terms: Sequence[Term | Tensor]) -> Tensor:
    """The sum at each step, (*batch, time, rows). A tensor is added as it is."""
    total = fused_sum(terms) if len(terms) > 1 and any(isinstance(term, Term) for term in terms) else None
    if total is not None:
        return total
    first, *others = (apply(*term) if isinstance(term, Term) else term for term in terms)
    return sum(others, first)


def apply(schedule: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each step's vector, (*batch, time, columns), by that step's matrix."""
    *batch, steps, columns = vectors.shape
    if schedule.shape[:-2] == (1,) and vectors.is_contiguous():
        return vectors @ schedule[0].mT
    if (product := fused_sum([Term(schedule, vectors)])) is not None:
        return product
    if schedule.ndim > 3:
        return torch.einsum(
            "...tij,...tj->...ti", schedule if length(schedule) == 1 else unroll(schedule, steps), vectors
        )
    rows = schedule.shape[-2]
    count = vectors.shape[:-2].numel()
    inputs = (schedule, vectors.reshape(count, steps, columns).transpose(0, 1))
    if steps >= FEWEST_STEPS:
        adjoint = Adjoint("apply_gradients", _apply_gradients, _apply_in_torch)
        product = through_kernel(_apply_natively, adjoint, *inputs, rows=rows, columns=columns, sequences=count)
    product = _apply_in_torch(*inputs) if product is None else product
    return product.transpose(0, 1).view(*batch, steps, rows)


def _apply_natively(schedule: Tensor, vectors: Tensor) -> Tensor | None:
    product = fused_sum([Term(schedule, vectors.transpose(0, 1))])
    return None if product is None else product.transpose(0, 1)


def _apply_gradients(gradient: Tensor, product: Tensor, schedule: Tensor, vectors: Tensor) -> tuple[Tensor, ...]:
    return native.call("apply_gradients", gradient=gradient, schedule=schedule, vectors=vectors)


def _apply_in_torch(schedule: Tensor, vectors: Tensor) -> Tensor:
    """(time, sequences, columns) -> (time, sequences, rows)."""
    if length(schedule) == 1 and vectors.is_contiguous():
        return vectors @ schedule[0].mT
    return torch.bmm(vectors, unroll(schedule, len(vectors)).mT)

"""Linear recursions on vectors and on covariances, step by step or in log(time) rounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.linalg import diagonal, holds, identity_like, needs_gradients, sandwich, symmetrise
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.adjoint import Adjoint, is_supported_with_adjoint, through_kernel, with_adjoint
from pkf_torch.statespace.schedule import (
    CONVERGED,
    batch_of,
    is_unchanged,
    iterate,
    join,
    length,
    longest,
    summed,
    unroll,
    window,
)
from pkf_torch.statespace.terms import FEWEST_STEPS, Term, fused_sum

# A step that is one matrix product takes about a sixteenth as long to call as a round.
_FEWEST_CPU_PRODUCTS = 96
# Rounds do about three times the arithmetic of steps, in far fewer calls. On the CPU that pays while a step has fewer
# multiply-adds than this.
_MOST_CPU_WORK = 2**15
_MOST_GPU_WORK = 2**24
# What LAPACK spends on calling a routine for each small matrix, in multiply-adds.
_CALL_WORK = 200
# A map that passes on less than this of its start has forgotten it, since it counts twice.
_FORGOTTEN = 1e-8


def is_parallel(steps: int, work: int, like: Tensor) -> bool:
    """Whether rounds beat steps that each take `work` multiply-adds."""
    return steps >= FEWEST_STEPS and work <= (_MOST_CPU_WORK if like.is_cpu else _MOST_GPU_WORK)


def matrix_work(*schedules: Tensor) -> int:
    """About what one step of a recursion on these matrices takes."""
    return batch_of(schedules).numel() * (max(schedule.shape[-1] for schedule in schedules) ** 3 + _CALL_WORK)


class Map(Protocol):
    """A named tuple of tensors that stands for a function at each step."""

    def act(self, values: Tensor, /) -> Tensor: ...

    def then(self, later: Self, /) -> Self: ...


def scan(maps: Map, start: Tensor, steps: int, axis: int = -3) -> Tensor:
    """What `start` becomes after each map in turn. Along the time's axis it has length 1, and the maps 1 or `steps`.

    Each pair of maps becomes one, which halves the problem. The steps between are then filled in, all at once.
    """
    if steps == 1:
        return maps.act(start)

    def every_other(first: int, stop: int) -> Map:
        index: Any = (..., slice(first, stop, 2), *[slice(None)] * (-1 - axis))
        return map_tensors(lambda part: part if part.shape[axis] == 1 else part[index], maps)

    pairs = steps // 2
    seconds = scan(every_other(0, 2 * pairs).then(every_other(1, 2 * pairs)), start, pairs, axis)
    firsts = every_other(0, steps).act(join([start, seconds.narrow(axis, 0, (steps - 1) // 2)], axis))
    woven = torch.stack(torch.broadcast_tensors(firsts.narrow(axis, 0, pairs), seconds), axis).flatten(axis - 1, axis)
    return woven if 2 * pairs == steps else join([woven, firsts.narrow(axis, pairs, 1)], axis)


class Affine(NamedTuple):
    """X -> A X + D."""

    transition: Tensor
    drive: Tensor

    def act(self, values: Tensor) -> Tensor:
        if self.drive.ndim == 3:
            return torch.baddbmm(self.drive, self.transition.expand(len(values), -1, -1), values)
        return self.transition @ values + self.drive

    def then(self, later: "Affine") -> "Affine":
        # The powers of an unstable matrix overflow, and infinity would spoil even a state that stays at zero.
        return Affine((later.transition @ self.transition).nan_to_num(), later.act(self.drive))


def recur(transition: Tensor, drive: Tensor | Sequence[Term | Tensor], start: Tensor) -> Tensor:
    """x_k = A_k x_{k-1} + drive_k. Returns `start` and all that follows: (*batch, 1 + time, n).

    `drive` may be a list of terms to add up. Every planned filter runs through here: as a kernel if one takes it, and
    else in torch, in rounds or step by step.
    """
    if not isinstance(drive, Tensor):
        if (path := fused_sum(drive, transition, start)) is not None:
            return path
        drive = summed(drive)
    if (path := fused_sum([drive], transition, start)) is not None:
        return path
    *batch, steps, size = drive.shape
    start = start.expand(*batch, size)
    count = start.shape[:-1].numel()
    if transition.ndim == 3:
        path = _recur_shared(transition, drive.reshape(count, steps, size).transpose(0, 1), start.reshape(count, size))
        return path.transpose(0, 1).view(*batch, steps + 1, size)
    if is_parallel(steps, count * size**3, drive):
        return _scan_affine(transition, drive[..., None], start[..., None, :, None])[..., 0]
    points = [start]
    for matrix, push in zip(unroll(transition, steps).mT.unbind(-3), drive.unbind(-2), strict=True):
        points.append(torch.einsum("...ji,...j->...i", matrix, points[-1]) + push)
    return torch.stack(points, -2)


def _scan_affine(transition: Tensor, drive: Tensor, first: Tensor) -> Tensor:
    steps = length(drive)
    transition = transition if length(transition) == 1 else unroll(transition, steps)
    return join([first, scan(Affine(transition, drive), first, steps)])


def _recur_shared(transition: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """For sequences that share their matrices: (time, sequences, n) -> (1 + time, sequences, n)."""
    steps, count, size = drive.shape
    inputs = (transition, drive, start)
    path = None
    if steps >= FEWEST_STEPS:
        adjoint = Adjoint("recur_gradients", _recur_gradients, _recur_in_torch)
        path = through_kernel(_recur_natively, adjoint, *inputs, size=size, sequences=count)
    return _recur_in_torch(*inputs) if path is None else path


def _recur_natively(transition: Tensor, drive: Tensor, start: Tensor) -> Tensor | None:
    path = fused_sum([drive.transpose(0, 1)], transition, start)
    return None if path is None else path.transpose(0, 1)


def _recur_gradients(gradient: Tensor, path: Tensor, transition: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    to_transition, to_path = native.call("recur_gradients", gradient=gradient, path=path, transition=transition)
    return to_transition, to_path[1:], to_path[0]


def _recur_in_torch(transition: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    steps, count, size = drive.shape
    short = drive.is_cpu and steps < _FEWEST_CPU_PRODUCTS
    if not short and is_parallel(steps, size**2 * (count + size), drive):
        # The sequences are the columns of one matrix.
        return _scan_affine(transition, drive.mT, start.T[None]).mT
    points = [start]
    for matrix, push in zip(unroll(transition, steps).mT.unbind(), drive.unbind(), strict=True):
        points.append(torch.addmm(push, points[-1], matrix))
    return torch.stack(points)


class CovarianceMap(NamedTuple):
    """P -> A (I + P J)⁻¹ P A' + C, as in Särkkä and García-Fernández's parallel filter. J may be None, for zero."""

    transition: Tensor
    source: Tensor
    information: Tensor | None = None

    def act(self, cov: Tensor) -> Tensor:
        if self.information is not None:
            cov = _solve(identity_like(cov) + cov @ self.information, cov)
        return sandwich(self.transition, cov) + self.source

    def then(self, later: "CovarianceMap") -> "CovarianceMap":
        if self.information is None or later.information is None:
            return CovarianceMap(later.transition @ self.transition, later.act(self.source))
        both = torch.cat(torch.broadcast_tensors(self.transition, self.source), -1)
        transition, source = _solve(identity_like(self.source) + self.source @ later.information, both).chunk(2, -1)
        return CovarianceMap(
            later.transition @ transition,
            sandwich(later.transition, source) + later.source,
            transition.mT @ later.information @ self.transition + self.information,
        )


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right.expand(*matrix.shape[:-1], -1)).result


def sweep(maps: CovarianceMap, start: Tensor, steps: int, *, may_stop: bool = True) -> tuple[Tensor, bool]:
    """The schedule of what the matrix `start` becomes, and whether it converged.

    Unless it `may_stop`, rounds go on to the last step without looking for that.
    """
    parts = (start[None], *tensors_in(maps))
    if all(part.ndim == 3 for part in parts) and is_supported_with_adjoint("sweep", *parts, size=start.shape[-1]):
        return _swept_natively(maps, start, steps)
    return _swept_in_rounds(maps, start, steps, may_stop=may_stop)


def _swept_in_rounds(maps: CovarianceMap, start: Tensor, steps: int, *, may_stop: bool = True) -> tuple[Tensor, bool]:
    """The steps whose maps differ are scanned. After them, each round doubles the covariances in hand."""
    varying = min(longest(tensors_in(maps)) - 1, steps)
    covs = start[..., None, :, :]
    if varying:
        head = map_tensors(lambda part: part if length(part) == 1 else unroll(part, varying), maps)
        covs = scan(head, covs, varying)
    if varying == steps:
        return symmetrise(covs), False
    leap = map_tensors(lambda part: window(part, varying, varying + 1), maps)
    tail = leap.act(covs[..., -1:, :, :])
    converged = False
    while varying + length(tail) < steps and not converged:
        leap = leap.then(leap) if length(tail) > 1 else leap
        tail = join([tail, leap.act(tail[..., : steps - varying - length(tail), :, :])])
        converged = may_stop and length(tail) >= 4 * FEWEST_STEPS and _has_settled(tail, leap.transition)
    return symmetrise(join([covs, tail]) if varying else tail), converged


def _swept_natively(maps: CovarianceMap, start: Tensor, steps: int) -> tuple[Tensor, bool]:
    inputs = (start, *tensors_in(maps))
    covs, taken = native.call(
        "sweep",
        start=start,
        **maps._asdict(),
        steps=steps,
        steady_from=longest(inputs[1:]) - 1,
        tolerance=CONVERGED,
        forgotten=_FORGOTTEN if needs_gradients(*inputs) else 0.0,
    )
    count = int(taken)
    covs = covs[:count].clone() if count else covs

    def in_torch(start: Tensor, *parts: Tensor) -> Tensor:
        return unroll(_swept_in_rounds(CovarianceMap(*parts), start, count or steps)[0], count or steps)

    return with_adjoint(covs, Adjoint("sweep_gradients", _sweep_gradients, in_torch), *inputs), count > 0


def _sweep_gradients(gradient: Tensor, covs: Tensor, start: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
    transition, source, information = CovarianceMap(*parts)
    given = {"start": start, "transition": transition, "information": information, "sources": length(source)}
    return native.call("sweep_gradients", gradient=gradient, covs=covs, **given)[: 1 + len(parts)]


def _has_settled(covs: Tensor, leap: Tensor) -> bool:
    if not covs.requires_grad:
        return is_unchanged(covs[..., -2:-1, :, :], covs[..., -1:, :, :])
    # A gradient can still be moving when the value has stopped, but not once the start is forgotten.
    scale = diagonal(covs.detach()[..., -1:, :, :]).sqrt()
    return holds(leap.detach().abs() * scale[..., None, :] < _FORGOTTEN * scale[..., None])


def accumulate(
    transition: Tensor, source: Tensor, start: Tensor, steps: int, *, may_stop: bool = True
) -> tuple[Tensor, bool]:
    """The schedule of P_k = A_k P_{k-1} A_k' + C_k, and whether it converged."""
    if is_parallel(steps, matrix_work(transition, source), start):
        return sweep(CovarianceMap(transition, source), start, steps, may_stop=may_stop)
    (covs,), converged = iterate(
        lambda cov, *step: (CovarianceMap(*step).act(cov),), [start], (transition, source), steps
    )
    return covs, converged

"""Linear recursions on vectors and on covariances, step by step or in log(time) rounds."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.linalg import diagonal, holds, identity_like, sandwich, symmetrise
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.schedule import CONVERGED, is_unchanged, iterate, join, length, longest, unroll, window

Maps = TypeVar("Maps")

_FEWEST_STEPS = 8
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
    return steps >= _FEWEST_STEPS and work <= (_MOST_CPU_WORK if like.is_cpu else _MOST_GPU_WORK)


def matrix_work(*schedules: Tensor) -> int:
    """About what one step of a recursion on these matrices takes."""
    batch = torch.broadcast_shapes(*{schedule.shape[:-3] for schedule in schedules})
    return batch.numel() * (max(schedule.shape[-1] for schedule in schedules) ** 3 + _CALL_WORK)


def scan(
    maps: Maps,
    start: Tensor,
    steps: int,
    compose: Callable[[Maps, Maps], Maps],
    act: Callable[[Maps, Tensor], Tensor],
) -> Tensor:
    """What a schedule of one matrix becomes after each map in turn. `maps` holds schedules of length 1 or `steps`.

    Each pair of maps becomes one, which halves the problem. The steps between are then filled in, all at once.
    """
    if steps == 1:
        return act(maps, start)

    def every_other(first: int, stop: int) -> Maps:
        return map_tensors(lambda part: part if length(part) == 1 else part[..., first:stop:2, :, :], maps)

    paired = steps - steps % 2
    seconds = scan(compose(every_other(0, paired), every_other(1, paired)), start, steps // 2, compose, act)
    firsts = act(every_other(0, steps), join([start, seconds[..., : (steps - 1) // 2, :, :]]))
    woven = torch.stack(torch.broadcast_tensors(firsts[..., : steps // 2, :, :], seconds), -3).flatten(-4, -3)
    return woven if paired == steps else join([woven, firsts[..., -1:, :, :]])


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


def recur(transition: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """x_k = A_k x_{k-1} + drive_k. Returns `start` and all that follows: (*batch, 1 + time, n)."""
    *batch, steps, size = drive.shape
    start = start.expand(*batch, size)
    count = start.shape[:-1].numel()
    shared = transition.ndim == 3
    short = shared and drive.is_cpu and steps < _FEWEST_CPU_PRODUCTS
    if not short and is_parallel(steps, size**2 * (count + size if shared else count * size), drive):
        transition = transition if length(transition) == 1 else unroll(transition, steps)
        # Sequences that share their matrices are the columns of one.
        first = start.reshape(count, size).T[None] if shared else start[..., None, :, None]
        pushes = drive.reshape(count, steps, size).permute(1, 2, 0) if shared else drive[..., None]
        path = join([first, scan(Affine(transition, pushes), first, steps, Affine.then, Affine.act)])
        return path.permute(2, 0, 1).view(*batch, steps + 1, size) if shared else path[..., 0]
    matrices = unroll(transition, steps).mT.unbind(-3)
    if not shared:
        points = [start]
        for matrix, push in zip(matrices, drive.unbind(-2), strict=True):
            points.append(torch.einsum("...ji,...j->...i", matrix, points[-1]) + push)
        return torch.stack(points, -2)
    points = [start.reshape(count, size)]
    for matrix, push in zip(matrices, drive.reshape(count, steps, size).unbind(1), strict=True):
        points.append(torch.addmm(push, points[-1], matrix))
    return torch.stack(points).transpose(0, 1).view(*batch, steps + 1, size)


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


def sweep(maps: CovarianceMap, start: Tensor, steps: int) -> tuple[Tensor, bool]:
    """The schedule of what the matrix `start` becomes, and whether it converged.

    The steps whose maps differ are scanned. After them, each round doubles the covariances in hand.
    """
    parts = (start[None], *tensors_in(maps))
    if all(part.ndim == 3 for part in parts) and native.is_supported("sweep", *parts, size=start.shape[-1]):
        return _swept_natively(maps, start, steps)
    varying = min(longest(tensors_in(maps)) - 1, steps)
    covs = start[..., None, :, :]
    if varying:
        head = map_tensors(lambda part: part if length(part) == 1 else unroll(part, varying), maps)
        covs = scan(head, covs, varying, CovarianceMap.then, CovarianceMap.act)
    if varying == steps:
        return symmetrise(covs), False
    leap = map_tensors(lambda part: window(part, varying, varying + 1), maps)
    tail = leap.act(covs[..., -1:, :, :])
    converged = False
    while varying + length(tail) < steps and not converged:
        leap = leap.then(leap) if length(tail) > 1 else leap
        tail = join([tail, leap.act(tail[..., : steps - varying - length(tail), :, :])])
        converged = length(tail) >= 4 * _FEWEST_STEPS and _has_settled(tail, leap.transition)
    return symmetrise(join([covs, tail]) if varying else tail), converged


def _swept_natively(maps: CovarianceMap, start: Tensor, steps: int) -> tuple[Tensor, bool]:
    steady_from = longest(tensors_in(maps)) - 1
    covs, taken = native.call(
        "sweep", start=start, **maps._asdict(), steps=steps, steady_from=steady_from, tolerance=CONVERGED
    )
    return (covs[: int(taken)].clone(), True) if taken else (covs, False)


def _has_settled(covs: Tensor, leap: Tensor) -> bool:
    if not covs.requires_grad:
        return is_unchanged(covs[..., -2:-1, :, :], covs[..., -1:, :, :])
    # A gradient can still be moving when the value has stopped, but not once the start is forgotten.
    scale = diagonal(covs.detach()[..., -1:, :, :]).sqrt()
    return holds(leap.detach().abs() * scale[..., None, :] < _FORGOTTEN * scale[..., None])


def accumulate(transition: Tensor, source: Tensor, start: Tensor, steps: int) -> tuple[Tensor, bool]:
    """The schedule of P_k = A_k P_{k-1} A_k' + C_k, and whether it converged."""
    if is_parallel(steps, matrix_work(transition, source), start):
        return sweep(CovarianceMap(transition, source), start, steps)
    (covs,), converged = iterate(
        lambda cov, *step: (CovarianceMap(*step).act(cov),), [start], (transition, source), steps
    )
    return covs, converged

"""A primal-dual interior-point method for the dual problem. O(n⁶) a step, but conditioning does not slow it.

Each price meets only its neighbours in time, so the Newton system is block tridiagonal.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pkf_torch.filters.recursive.dual import Iterate, Problem
from pkf_torch.linalg import diagonal, gram, identity_like, sandwich, symmetrise

_TO_BOUNDARY = 0.95


class _Packing:
    """Symmetric matrices as vectors of their upper triangles, with inner products kept."""

    def __init__(self, like: Tensor) -> None:
        self.size = like.shape[-1]
        self.rows, self.columns = torch.triu_indices(self.size, self.size, device=like.device)
        self.weights = (1 + (self.rows != self.columns).to(like)).sqrt()

    def pack(self, matrices: Tensor) -> Tensor:
        return matrices[:, self.rows, self.columns] * self.weights

    def unpack(self, vectors: Tensor) -> Tensor:
        matrices = vectors.new_empty(len(vectors), self.size, self.size)
        matrices[:, self.rows, self.columns] = matrices[:, self.columns, self.rows] = vectors / self.weights
        return matrices

    def operator(self, left: Tensor, right: Tensor) -> Tensor:
        """The matrix of Δ → (X Δ Y' + Y Δ X') / 2."""
        orders = ((self.rows, self.columns), (self.columns, self.rows))
        terms = [left[:, i[:, None], k] * right[:, j[:, None], m] for i, j in orders for k, m in orders]
        return sum(terms[1:], terms[0]) * (self.weights[:, None] * self.weights / 4)


def _solve_chain(blocks: Tensor, links: Tensor, target: Tensor) -> Tensor:
    """Solve the symmetric system with `blocks` on its diagonal and `links` just above."""
    eliminated, block, rest = [], blocks[0], target[0, :, None]
    for step in range(len(blocks)):
        solved = torch.linalg.solve(block, torch.cat([links[step], rest], 1))
        eliminated.append(solved)
        if step + 1 < len(blocks):
            passed = links[step].T @ solved
            block, rest = blocks[step + 1] - passed[:, :-1], target[step + 1, :, None] - passed[:, -1:]
    solution = [eliminated.pop()[:, -1]]
    for solved in reversed(eliminated):
        solution.append(solved[:, -1] - solved[:, :-1] @ solution[-1])
    return torch.stack(solution[::-1])


def _longest_step(matrices: Tensor, change: Tensor) -> float:
    """The share of `change`, at most 1, that leaves the matrices safely positive definite."""
    whitener = torch.linalg.solve_triangular(torch.linalg.cholesky(matrices), identity_like(matrices), upper=False)
    lowest = float(torch.linalg.eigvalsh(sandwich(whitener, change)).min())
    return min(1.0, -_TO_BOUNDARY / lowest) if lowest < 0 else 1.0


def _log_det(matrices: Tensor) -> float:
    return 2 * float(diagonal(torch.linalg.cholesky(matrices)).log().sum())


def interior_point(problem: Problem) -> Iterator[Iterate]:
    """Follow Λ_k N_k = μ I towards μ = 0, where N_k is the leftover's covariance, from where nothing is spent."""
    packing, (steps, size, _) = _Packing(problem.reward), problem.reward.shape
    leftover = identity_like(problem.reward).repeat(steps, 1, 1)
    arriving = leftover - problem.pushed_on(leftover)
    following = problem.transition.roll(-1, 0).mT
    pull = packing.operator(following, following)
    # The multiple of I with the lowest bound.
    earned = (problem.bound(leftover, problem.prices(leftover))[1] * problem.reward).sum()
    multipliers = leftover * (earned / (steps * size)).sqrt()
    prices = problem.prices(multipliers)
    bound, spent = problem.bound(multipliers, prices)
    stride = 0.0
    while True:
        yield Iterate(multipliers, prices, bound)
        # After a short stride, return to the path before going on along it.
        barrier = float((multipliers * leftover).sum()) / (steps * size) * max(0.15, (1 - stride) ** 2 * 0.9)
        inverse = symmetrise(torch.linalg.inv(multipliers))
        gradient = arriving - gram(spent) - barrier * (inverse - problem.pushed_on(inverse))
        stiffness = packing.operator(inverse, leftover)
        links = -stiffness @ pull
        blocks = 2 * packing.operator(torch.linalg.inv(prices), gram(spent)) + stiffness - (pull.mT @ links).roll(1, 0)
        blocks = blocks + links + links.mT if problem.steady else blocks
        direction = packing.unpack(_solve_chain(blocks, links, -packing.pack(gradient)))
        change = symmetrise(direction - problem.pulled_back(direction))
        leftover_change = barrier * inverse - leftover - symmetrise(inverse @ change @ leftover)

        stride, merit = _longest_step(multipliers, change), bound - barrier * _log_det(multipliers)
        while True:
            trial, trial_prices = multipliers + stride * change, prices + stride * direction
            bound, spent = problem.bound(trial, trial_prices)
            if bound - barrier * _log_det(trial) <= merit:
                break
            stride /= 2
            if stride < 1e-6:
                return
        multipliers, prices = trial, trial_prices
        leftover_stride = _longest_step(leftover, leftover_change)
        leftover, stride = leftover + leftover_stride * leftover_change, min(stride, leftover_stride)

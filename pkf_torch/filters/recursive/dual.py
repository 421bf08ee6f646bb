"""The convex problem behind the recursive filter, and its dual.

With V_k = Cov(z_k, j_k) and R_k = B_k L_k, the error falls by 2 Σ tr(R_k' V_k), and what has been spent cannot exceed
what the Kalman estimate holds: U_k = A U_{k-1} A' + V_k V_k' ⪯ S_k. Any multipliers Λ_k ⪰ 0 bound that fall by

    d = Σ tr(Λ_k S_k) + tr(R_k' Ω_k⁻¹ R_k),   where Ω_k = Λ_k + A' Ω_{k+1} A is the price of information.

Here each step is whitened so that S_k = I.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import diagonal, gram, identity_like, sandwich, solve_lyapunov, symmetrise, trace

# A trickle of information, as a share of each state's variance, keeps every S_k invertible. It only loosens the bound.
_TRICKLE = 1e-12
_SMALLEST_MULTIPLIER = 1e-15
_BARRIER = 0.3


class Problem(NamedTuple):
    """Matrices of shape (time, n, n). A steady problem has one step, which follows itself."""

    transition: Tensor
    reward: Tensor
    whitener: Tensor
    steady: bool

    def pulled_back(self, prices: Tensor) -> Tensor:
        """A' Ω_{k+1} A. The first transition of a finite problem is zero, so nothing follows its last step."""
        return sandwich(self.transition.mT, prices).roll(-1, 0)

    def pushed_on(self, covs: Tensor) -> Tensor:
        return sandwich(self.transition, covs.roll(1, 0))

    def prices(self, multipliers: Tensor) -> Tensor:
        if self.steady:
            return solve_lyapunov(self.transition.mT, multipliers)
        return accumulated(self.transition.roll(-1, 0).mT.flip(0), multipliers.flip(0), steady=False).flip(0)

    def bound(self, multipliers: Tensor, prices: Tensor) -> tuple[float, Tensor]:
        """d, and the V that these prices ask for."""
        spent = torch.cholesky_solve(self.reward, torch.linalg.cholesky(prices))
        return float(trace(multipliers).sum() + (spent * self.reward).sum()), spent


class Iterate(NamedTuple):
    multipliers: Tensor
    prices: Tensor
    bound: float


def accumulated(transition: Tensor, source: Tensor, *, steady: bool) -> Tensor:
    """X_k = A_k X_{k-1} A_k' + source_k, from zero or in the steady state."""
    if steady:
        return solve_lyapunov(transition, source)
    totals = source.clone()
    for matrix, before, total in zip(transition[1:], totals, totals[1:], strict=False):
        total.addmm_(matrix @ before, matrix.T)
    return symmetrise(totals)


def whitened(transition: Tensor, update_cov: Tensor, variances: Tensor, reward: Tensor, *, steady: bool) -> Problem:
    """`variances`, (time, n), are those of the states."""
    scale = torch.where(variances > 0, variances, variances.mean())
    root = torch.linalg.cholesky(
        accumulated(transition, update_cov + torch.diag_embed(_TRICKLE * scale), steady=steady)
    )
    whitener = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
    transition = whitener @ transition @ root.roll(1, 0)
    if not steady:
        transition[0] = 0
    return Problem(transition, root.mT @ reward, whitener, steady)


def multiplicative(problem: Problem) -> Iterator[Iterate]:
    """Raise each multiplier where its step overspends, and lower it elsewhere: Λ ← (Λ U Λ + μ Λ)^½. O(n³) a step.

    The shrinking μ keeps a multiplier from reaching zero early, where it could never rise again.
    """
    multipliers = identity_like(problem.reward).repeat(len(problem.reward), 1, 1)
    for count in itertools.count():
        prices = problem.prices(multipliers)
        bound, spent = problem.bound(multipliers, prices)
        yield Iterate(multipliers, prices, bound)
        used = accumulated(problem.transition, gram(spent), steady=problem.steady)
        barrier = _BARRIER * diagonal(multipliers).mean() / (count + 1) ** 1.5 if count else 0
        squares, axes = torch.linalg.eigh(sandwich(multipliers, used) + barrier * multipliers)
        squares = squares.clamp_min(_SMALLEST_MULTIPLIER * squares[:, -1:]).clamp_min(1e-40 * squares.max())
        multipliers = (axes * squares.sqrt()[:, None]) @ axes.mT

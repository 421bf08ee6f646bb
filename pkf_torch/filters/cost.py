"""What a perceptual filter minimises: a weighted sum of errors over a horizon."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import holds, identity_like, sandwich, solve_lyapunov, spectral_radius, trace
from pkf_torch.runtime.transfers import upload
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.statespace.recursion import accumulate
from pkf_torch.statespace.schedule import at, length, unroll, window

Cost = Literal["total", "terminal"] | ArrayLike

MOST_STEPS = 10**6
MOST_NUMBERS = 2**28
# An endless stream of a model that is not stable is discounted, as if its spectral radius were this.
_DISCOUNTED_RADIUS = 0.99
_STABLE = 1 - 1e-6
_LOG_ZERO = -1e300
_WIDEST_RANGE = 1e100
# On a GPU, the rounds for this many steps take less than waiting to see whether they have converged.
_FEW_ROUNDS = 1024


def cost_weights(cost: Cost, horizon: int | None, size: int) -> list[float] | None:
    """One weight per step, or None for an endless stream. `size` is the numbers in one step's matrices."""
    if isinstance(cost, str) and cost not in ("total", "terminal"):
        raise InputError(f'cost is {cost!r}: pass "total", "terminal" or a weight per step.')
    if horizon is None:
        if not isinstance(cost, str) or cost != "total":
            raise InputError("a terminal or weighted cost needs a horizon: pass horizon=, the number of steps.")
        return None
    if horizon > (most := min(MOST_STEPS, MOST_NUMBERS // size)):
        raise InputError(
            f"horizon is {horizon}, and the most for this model is {most}: pass None for an endless stream."
        )
    if isinstance(cost, str):
        return [float(cost == "total")] * (horizon - 1) + [1.0]
    weights = as_tensor("cost", cost).detach().to("cpu", torch.float64)
    if weights.shape != (horizon,):
        raise InputError(
            f"cost has shape {tuple(weights.shape)}, but the horizon is {horizon}: pass a weight per step."
        )
    if not holds(weights.isfinite() & (weights >= 0)) or not weights.any():
        raise InputError("cost has weights that are negative, not finite or all zero.")
    return weights.tolist()


def finite_cost_to_go(transition: Tensor, weights: Sequence[float]) -> tuple[Tensor, Tensor]:
    """How much an error made at each step costs over the rest of the horizon.

    B_k = w_k I + A_{k+1}' B_{k+1} A_{k+1}. B can overflow, so it comes as a schedule of matrices of size about 1
    and a schedule of the logarithms of their scales. Where no later step counts, the matrix is I.
    """
    steps = len(weights)
    later = unroll(window(transition, 1, steps + 1), steps if length(transition) > 2 else 1).flip(-3).mT
    scaled = upload(torch.from_numpy(np.array(weights)), transition.device)[:, None, None]
    source = scaled[:1] if len(set(weights)) == 1 else scaled.flip(0)
    may_stop = transition.is_cpu or steps > _FEW_ROUNDS
    zero = torch.zeros_like(at(transition, 0))
    cost, _ = accumulate(later, source * identity_like(transition), zero, steps, may_stop=may_stop)
    cost = unroll(cost, steps).flip(-3)
    scale = torch.maximum(trace(cost.detach())[..., None, None] - cost.shape[-1] * scaled, scaled)
    if holds((scale > 1 / _WIDEST_RANGE) & (scale < _WIDEST_RANGE)):
        return cost / scale, scale.log()
    return _rescaled_cost_to_go(transition, weights)


def _rescaled_cost_to_go(transition: Tensor, weights: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Step by step, with the scale taken out at each."""
    identity = identity_like(transition)
    cost = torch.zeros_like(at(transition, 0))
    log_scale = torch.full_like(cost[..., :1, :1], _LOG_ZERO)
    costs, log_scales = [], []
    for step in reversed(range(len(weights))):
        log_weight = math.log(weights[step]) if weights[step] else _LOG_ZERO
        carried = sandwich(at(transition, step + 1).mT, cost)
        size = trace(carried.detach())[..., None, None].clamp_min(1e-200)
        log_carried = torch.where(size > 1e-200, log_scale + size.log(), _LOG_ZERO)
        log_scale = log_carried.clamp_min(log_weight)
        cost = (log_weight - log_scale).exp() * identity + (log_carried - log_scale).exp() / size * carried
        costs.append(cost)
        log_scales.append(log_scale)
    return torch.stack(costs[::-1], -3), torch.stack(log_scales[::-1], -3)


class CostToGo(NamedTuple):
    """The schedule of B, as `cost` × exp(`log_scale`)."""

    cost: Tensor
    log_scale: Tensor


def cost_to_go_of(transition: Tensor, weights: Sequence[float] | None) -> CostToGo:
    """`weights` is None for an endless stream."""
    if weights is None:
        return CostToGo(endless_cost(transition), transition.new_zeros(1, 1, 1))
    return CostToGo(*finite_cost_to_go(transition, weights))


def is_stable(transition: Tensor) -> bool:
    return holds(spectral_radius(transition) < _STABLE)


def _discounted(transition: Tensor) -> Tensor:
    """A if it is stable; otherwise A scaled to a spectral radius of about 0.99."""
    radius = spectral_radius(transition)[..., None, None]
    # Rounding keeps the discount constant under small changes of A, so gradients need not pass through it.
    return transition * torch.where(radius < _STABLE, 1, _DISCOUNTED_RADIUS / radius.round(decimals=2))


def endless_cost(transition: Tensor) -> Tensor:
    """B = I + A' B A, as a constant schedule."""
    return solve_lyapunov(_discounted(transition[..., -1:, :, :]).mT, identity_like(transition))

"""Finding the prices of information that give the least error, with a certified bound."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from pkf_torch.filters.cost import discounted
from pkf_torch.filters.recursive.dual import Iterate, Problem, accumulated, multiplicative, whitened
from pkf_torch.filters.recursive.interior import interior_point
from pkf_torch.filters.recursive.policy import advance
from pkf_torch.linalg import diagonal, gram, identity_like, root_rule, sandwich, spectral, symmetrise, trace
from pkf_torch.statespace.schedule import Matrices

# The interior-point method is used while steps × (n (n + 1) / 2)³ is below this.
_MOST_NEWTON_WORK = 2**32
_NEWTON_ITERATIONS = 200
_STEADY_STEPS = 50
_COMPARED_STEPS = 500
# The steady state of a model that is not stable is planned as if its spectral radius were this.
_NEARLY_UNSTABLE = 0.9998


class Certificate(NamedTuple):
    """The plan's expected cost, and a `bound` below which no filter with the model's distribution can go."""

    cost: Tensor
    bound: Tensor

    @property
    def gap(self) -> Tensor:
        """The share of the cost that a better plan could save, at most."""
        return torch.where(self.cost == self.bound, 0, 1 - self.bound / self.cost)


class Budget(NamedTuple):
    tolerance: float
    iterations: int | None
    progress: bool


class Task(NamedTuple):
    """One model's schedules, each (time, ., .), with the true B_k as `scale` × `cost`. A steady task has one step."""

    transition: Tensor
    update_root: Tensor
    process_root: Tensor
    cost: Tensor
    scale: Tensor
    kalman_cost: Tensor
    steady: bool

    @property
    def reward(self) -> Tensor:
        return self.scale * self.cost @ self.process_root

    @property
    def unspent_cost(self) -> float:
        """The cost of a filter that spends nothing: Σ w tr(P) + tr(B (Q + M))."""
        return float(
            self.kalman_cost + (self.scale * self.cost * (gram(self.process_root) + gram(self.update_root))).sum()
        )


def plan_prices(task: Task, budget: Budget) -> Matrices:
    """The policy's schedules `stake`, `price` and `memory`, with the `cost` that they achieve and the `bound`."""
    stable = discounted(task.transition, _NEARLY_UNSTABLE) if task.steady else task.transition
    solution = _solve(task._replace(transition=stable), budget)
    if torch.equal(stable, task.transition):
        return solution
    # The error of an unstable model grows for ever, so there is nothing to certify: policies are only compared.
    best = min((_pkf_policy(task), solution), key=lambda policy: _early_error(task, policy))
    return best | {"cost": torch.full_like(task.kalman_cost, math.inf), "bound": task.kalman_cost.clone()}


def _pkf_policy(task: Task) -> Matrices:
    """With no memory and no price, the policy is the PKF."""
    ones = torch.ones_like(task.scale)
    return {"stake": ones, "price": torch.zeros_like(task.cost), "memory": 0 * ones[:1]}


def _early_error(task: Task, policy: Matrices) -> float:
    """The excess over the Kalman filter's error, summed over the first steps of a steady task."""
    spent = torch.stack(list(_spending(task, policy, [0] * _COMPARED_STEPS, torch.zeros_like(task.cost[0]))))
    mismatch = gram(task.process_root) + gram(task.update_root) - 2 * symmetrise(task.process_root @ spent.mT)
    return float(trace(accumulated(task.transition.expand_as(spent), mismatch, steady=False)).sum())


def _solve(task: Task, budget: Budget) -> Matrices:
    best, unspent = _pkf_policy(task), task.unspent_cost
    informed = task.update_root.flatten(1).any(1).nonzero()
    first = int(informed[0]) if len(informed) else len(task.cost)
    pkf_gain = torch.linalg.svdvals((task.reward.mT @ task.update_root).nan_to_num(0, 0, 0)).sum()
    cost, bound = unspent - 2 * float(pkf_gain), float(task.kalman_cost)
    if not math.isfinite(unspent):
        cost = math.inf
    elif not task.reward[first:].any():
        bound = cost
    else:
        with suppress(torch.linalg.LinAlgError):
            problem = _problem(task, first)
            for iterate, check in _iterates(problem, budget, cost):
                bound = max(bound, unspent - iterate.bound)
                for policy, gain in _policies(task, problem, iterate, first) if check else ():
                    if unspent - gain < cost:
                        best, cost = policy, unspent - gain
                if cost - bound <= budget.tolerance * cost:
                    break
    return best | {"cost": task.cost.new_tensor(cost), "bound": task.cost.new_tensor(min(bound, cost))}


def _problem(task: Task, first: int) -> Problem:
    """Before the first observation there is nothing to spend, so the problem starts there."""
    variances = diagonal(accumulated(task.transition, gram(task.process_root), steady=task.steady))
    parts = (task.transition, gram(task.update_root), variances, task.reward)
    return whitened(*(part[first:] for part in parts), steady=task.steady)


def _iterates(problem: Problem, budget: Budget, cost: float) -> Iterator[tuple[Iterate, bool]]:
    """Each iterate, and whether it is worth the work of running its policy. The last always is."""
    steps, size, _ = problem.reward.shape
    if steps * (size * (size + 1) // 2) ** 3 <= _MOST_NEWTON_WORK:
        solver, most = interior_point(problem), _NEWTON_ITERATIONS
    else:
        solver, most = multiplicative(problem), min(max(2**34 // (steps * size**3), 60), 1000)
    most = most if budget.iterations is None else budget.iterations
    last, earliest = next(solver), 1.0
    with tqdm(total=most, desc="planning", disable=not budget.progress) as bar, suppress(torch.linalg.LinAlgError):
        for count, iterate in enumerate(itertools.islice(solver, most), 1):
            # If the bound converges at least as 1 / count, this is the most that it still has to move.
            settled = count * abs(last.bound - iterate.bound) <= budget.tolerance * cost
            check = settled and earliest <= count < most
            last, earliest = iterate, 1.25 * count if check else earliest
            bar.update()
            yield iterate, check
    yield last, True


def _policies(task: Task, problem: Problem, iterate: Iterate, first: int) -> Iterator[tuple[Matrices, float]]:
    """Policies from these prices, each with the fall in cost that it gives.

    The full price is right at the optimum. Far from it, the price of what is left for later does better.
    """
    for white_price in (iterate.prices, iterate.prices - iterate.multipliers):
        price = torch.zeros_like(task.cost)
        price[first:] = sandwich(problem.whitener.mT, white_price)
        unit = torch.maximum(task.scale, price.abs().amax((1, 2), keepdim=True)).clamp_min(1e-300)
        policy = {"stake": task.scale / unit, "price": price / unit, "memory": torch.ones_like(unit[:1])}
        yield policy, _steady_gain(task, problem, iterate, policy) if task.steady else _gain(task, policy, first)


def _spending(task: Task, policy: Matrices, steps: list[int], leftover_root: Tensor) -> Iterator[Tensor]:
    schedules = {name: getattr(task, name) for name in ("transition", "update_root", "process_root", "cost")}
    schedules |= {name: policy[name] for name in ("stake", "price")}
    for step in steps:
        gains = advance(
            leftover_root, memory=policy["memory"][0], **{name: part[step] for name, part in schedules.items()}
        )
        leftover_root = gains["leftover_root"]
        yield gains["spent"]


def _gain(task: Task, policy: Matrices, first: int) -> float:
    spending = _spending(task, policy, list(range(first, len(task.cost))), torch.zeros_like(task.cost[0]))
    return 2 * float((torch.stack(list(spending)) * task.reward[first:]).sum())


def _steady_gain(task: Task, problem: Problem, iterate: Iterate, policy: Matrices) -> float:
    """Start the policy near its steady state, and count only as much of its spending as can go on for ever."""

    def used(white_spent: Tensor) -> Tensor:
        return accumulated(problem.transition, gram(white_spent), steady=True)[0]

    asked = used(problem.bound(iterate.multipliers, iterate.prices)[1])
    leftover_root = torch.linalg.solve(problem.whitener[0], spectral(identity_like(asked) - asked, root_rule())[0])
    *_, spent = _spending(task, policy, [0] * _STEADY_STEPS, leftover_root)
    overdraft = torch.linalg.eigvalsh(used(problem.whitener @ spent))[-1].clamp_min(1)
    return 2 * float((spent * task.reward).sum() / overdraft.sqrt())

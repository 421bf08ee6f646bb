"""Finding the prices of information that give the least error, with a certified bound."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.cost import is_stable
from pkf_torch.filters.recursive.dual import Iterate, Problem, accumulated, multiplicative, whitened
from pkf_torch.filters.recursive.interior import interior_point
from pkf_torch.filters.recursive.policy import SETTLED, Policy, by_price
from pkf_torch.linalg import diagonal, gram, sandwich
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.schedule import iterate, unroll, window

# The interior-point method is used while steps × (n (n + 1) / 2)³ is below this.
_MOST_NEWTON_WORK = 2**32
_NEWTON_ITERATIONS = 200
# A steady policy is judged once it has settled, or after this many steps, or this many numbers.
_SETTLING_STEPS = 2000
_SETTLING_WORK = 2**22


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
    # The first three from step 0, even for a steady task: where a policy settles depends on its way there.
    course: tuple[Tensor, ...]

    @property
    def reward(self) -> Tensor:
        return self.scale * self.cost @ self.process_root

    @property
    def unspent_cost(self) -> float:
        """The cost of a filter that spends nothing: Σ w tr(P) + tr(B (Q + M))."""
        return float(
            self.kalman_cost + (self.scale * self.cost * (gram(self.process_root) + gram(self.update_root))).sum()
        )


def plan_prices(task: Task, budget: Budget) -> tuple[Policy, Certificate]:
    # With no memory and no price, the policy is the PKF.
    best = Policy(task.cost, torch.zeros_like(task.cost), torch.zeros_like(task.scale[:1]))
    # The error of a model that is not stable grows for ever: it has no steady state to plan for.
    unspent = math.inf if task.steady and not is_stable(task.transition) else task.unspent_cost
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
            for trial, check in _iterates(problem, budget, cost):
                bound = max(bound, unspent - trial.bound)
                for policy, gain in _policies(task, problem, trial, first) if check else ():
                    if unspent - gain < cost:
                        best, cost = policy, unspent - gain
                # What a steady policy loses on its way to the steady state, better prices do not win back.
                if cost - bound <= budget.tolerance * cost or (check and task.steady):
                    break
    return best, Certificate(task.cost.new_tensor(cost), task.cost.new_tensor(min(bound, cost)))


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
    with progress_bar(None, "planning", shown=budget.progress, total=most) as bar, suppress(torch.linalg.LinAlgError):
        for count, trial in enumerate(itertools.islice(solver, most), 1):
            # If the bound converges at least as 1 / count, this is the most that it still has to move.
            settled = count * abs(last.bound - trial.bound) <= budget.tolerance * cost
            check = settled and earliest <= count < most
            last, earliest = trial, 1.25 * count if check else earliest
            bar.update()
            yield trial, check
    yield last, True


def _policies(task: Task, problem: Problem, trial: Iterate, first: int) -> Iterator[tuple[Policy, float]]:
    """Policies from these prices, each with the fall in cost that it gives.

    The full price is right at the optimum. Far from it, the price of what is left for later does better.
    """
    for white_price in (trial.prices, trial.prices - trial.multipliers):
        price = torch.zeros_like(task.cost)
        price[first:] = sandwich(problem.whitener.mT, white_price)
        unit = torch.maximum(task.scale, price.abs().amax((1, 2), keepdim=True)).clamp_min(1e-300)
        policy = Policy(task.scale / unit * task.cost, price / unit, torch.ones_like(unit[:1]))
        if task.steady:
            steps = min(_SETTLING_STEPS, _SETTLING_WORK // price.numel() + 1)
            spent = _spending(task, policy, 0, steps)
            # A policy that has not settled may be cycling.
            spent = spent[-1] if len(spent) < steps else spent[steps // 2 :].mean(0)
        else:
            spent = unroll(_spending(task, policy, first, len(price)), len(price) - first)
        yield policy, 2 * float((spent * task.reward[first:]).sum())


def _spending(task: Task, policy: Policy, start: int, stop: int) -> Tensor:
    """The schedule of what the policy really spends, from no leftover."""
    inputs = [window(schedule, start, stop) for schedule in (*task.course, *policy)]

    def advance(*matrices: Tensor) -> tuple[Tensor, Tensor]:
        spending = by_price(*matrices)
        return spending.leftover_root, spending.spent

    (_, spent), _ = iterate(advance, [torch.zeros_like(task.cost[0])], inputs, stop - start, SETTLED)
    return spent

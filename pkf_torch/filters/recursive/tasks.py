"""From a filter's schedules to the planning task of each model in its batch."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.filters.gains import plan_kalman
from pkf_torch.filters.planner import traces
from pkf_torch.filters.recursive.planning import Task
from pkf_torch.linalg import gram
from pkf_torch.statespace.schedule import Matrices, length, unroll

_SETTLING_STEPS = 10_000


@torch.no_grad()
def tasks_of(parts: Matrices, weights: Sequence[float] | None, batch: torch.Size) -> list[Task]:
    """`weights` is None for an endless stream, whose task is its steady state."""
    steady, start = weights is None, torch.zeros_like(parts["transition"][..., 0, :, :])
    gains, _ = plan_kalman(parts, start, _SETTLING_STEPS if weights is None else len(weights), None)
    schedules = [parts["transition"], gains["update_root"], parts["process_root"], parts["cost"], gains["error_cov"]]
    if weights is None:
        weights, scale = [1.0], start.new_ones(1, 1, 1)
        schedules = [schedule[..., length(schedule) - 1 :, :, :] for schedule in schedules]
    else:
        scale = parts["log_cost_scale"].exp()
    kalman_cost = (traces(schedules.pop(), len(weights)) @ start.new_tensor(weights)).expand(batch)
    whole = [unroll(schedule.detach(), len(weights)).expand(*batch, -1, -1, -1) for schedule in (*schedules, scale)]
    items = itertools.product(*map(range, batch))
    return [Task._make([*(schedule[item] for schedule in whole), kalman_cost[item], steady]) for item in items]


def fingerprint(tasks: Sequence[Task]) -> Tensor:
    """A few numbers per step that tell one task from another, and barely move with rounding."""
    rows = []
    for task in tasks:
        size = task.cost.shape[-1]
        probe = torch.arange(1, size * size + 1).to(task.cost).square().sin().view(size, size) + 2
        matrices = (task.transition, gram(task.update_root), gram(task.process_root), task.scale * task.cost)
        rows.append(torch.stack([(matrix * probe).square().sum((1, 2)).nan_to_num() for matrix in matrices]))
    return torch.stack(rows).cpu() if rows else torch.zeros(0, dtype=torch.float64)

"""From a filter's schedules to the planning task of each model in its batch."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.filters.cost import CostToGo
from pkf_torch.filters.gains import plan_kalman
from pkf_torch.filters.recursive.solver import Task
from pkf_torch.linalg import gram, trace
from pkf_torch.statespace.schedule import unroll
from pkf_torch.statespace.system import System

_SETTLING_STEPS = 10_000


@torch.no_grad()
def tasks_of(system: System, cost_to_go: CostToGo, weights: Sequence[float] | None, batch: torch.Size) -> list[Task]:
    """`weights` is None for an endless stream, whose task is its steady state."""
    steady = weights is None
    start = torch.zeros_like(system.transition[..., 0, :, :])
    kalman = plan_kalman(system, start, _SETTLING_STEPS if weights is None else len(weights), None).kalman
    course = [schedule.detach() for schedule in (system.transition, kalman.update_root, system.process_root)]
    schedules = [*course, cost_to_go.cost.detach(), cost_to_go.log_scale.exp()]
    weights = weights or [1.0]

    def covering(schedule: Tensor) -> Tensor:
        return unroll(schedule[..., -1:, :, :] if steady else schedule, len(weights))

    def pick(schedule: Tensor, item: tuple[int, ...]) -> Tensor:
        return schedule.expand(*batch, -1, -1, -1)[item]

    tasks = []
    for item in itertools.product(*map(range, batch)):
        kalman_cost = trace(covering(pick(kalman.error_cov, item))) @ start.new_tensor(weights)
        own_course = tuple(pick(schedule, item) for schedule in course)
        tasks.append(Task._make([*(covering(pick(part, item)) for part in schedules), kalman_cost, steady, own_course]))
    return tasks


def fingerprint(tasks: Sequence[Task]) -> Tensor:
    """A few numbers per step that tell one task from another, and barely move with rounding."""
    rows = []
    for task in tasks:
        size = task.cost.shape[-1]
        probe = torch.arange(1, size * size + 1).to(task.cost).square().sin().view(size, size) + 2
        matrices = (task.transition, gram(task.update_root), gram(task.process_root), task.scale * task.cost)
        rows.append(torch.stack([(matrix * probe).square().sum((1, 2)).nan_to_num() for matrix in matrices]))
    return torch.stack(rows).cpu() if rows else torch.zeros(0, dtype=torch.float64)

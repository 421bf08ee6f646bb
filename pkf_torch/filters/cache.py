"""Keeping a filter's first plan for as long as its model's values stay the same."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.plan import MOST_STEPS, Plan, PlanSpec, make_plan
from pkf_torch.linalg import holds, is_transformed, needs_gradients

# How far an endless stream is planned before it starts, if its gains do not converge sooner.
_LOOK_AHEAD = 1024


class PlanCache:
    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._values: list[Tensor] = []
        self._inference = False
        self._target = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return PlanCache, ()

    def first_plan(
        self, values: list[Tensor], spec: Callable[[], PlanSpec], steps: int | None, limit: int | None
    ) -> Plan:
        """The plan from step 0 for these values. It aims to cover `steps`, or a whole stream if None."""
        if needs_gradients(*values) or is_transformed(*values):
            # A graph can be walked back only once, so this plan is neither kept nor made longer than needed.
            return make_plan(spec(), None, 0, max(min(steps or 1, limit or MOST_STEPS), 1))
        stop = _stop(steps, limit)
        kept = self._plan if self._may_serve(values) and holds(self._is_current(values)) else None
        if kept is not None and self._reaches(kept, stop):
            return kept
        self._plan = make_plan(spec() if kept is None else kept.spec, None, 0, stop)
        self._values = [value.detach().clone() for value in values]
        self._inference = torch.is_inference_mode_enabled()
        self._target = stop
        return self._plan

    def likely_plan(self, values: list[Tensor], steps: int, limit: int | None) -> tuple[Plan, Tensor] | None:
        """Without a sync: the plan that `first_plan` will give, if the flag that comes with it is true."""
        if self._plan is None or needs_gradients(*values) or is_transformed(*values) or not self._may_serve(values):
            return None
        return (self._plan, self._is_current(values)) if self._reaches(self._plan, _stop(steps, limit)) else None

    def _reaches(self, plan: Plan, stop: int) -> bool:
        """A plan that ended before its target has converged, or is as long as a plan can be."""
        return stop <= self._target or plan.stop != self._target

    def _may_serve(self, values: Sequence[Tensor]) -> bool:
        forms = [[(value.shape, value.dtype, value.device) for value in part] for part in (self._values, values)]
        return self._inference == torch.is_inference_mode_enabled() and forms[0] == forms[1]

    def _is_current(self, values: Sequence[Tensor]) -> Tensor:
        """Values are compared, since fused optimisers and `.data` leave version counters alone."""
        device = values[0].device
        return torch.stack([(old == new).all().to(device) for old, new in zip(self._values, values, strict=True)]).all()


def _stop(steps: int | None, limit: int | None) -> int:
    return max((limit or _LOOK_AHEAD) if steps is None else min(steps, limit or steps), 1)

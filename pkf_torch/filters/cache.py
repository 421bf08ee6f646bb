"""Keeping a filter's first plan for as long as its model's values stay the same."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.plan import MOST_STEPS, Plan, PlanSpec, first_plan
from pkf_torch.linalg import is_transformed, needs_gradients

# How far an endless stream is planned before it starts, if its gains do not converge sooner.
_LOOK_AHEAD = 1024


class PlanCache:
    """`values` are the filter's tensors, and `options` its other settings, as its spec's snapshot has them."""

    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._inference = False
        self._target = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return PlanCache, ()

    def first_plan(
        self, values: list[Tensor], options: object, spec: Callable[[], PlanSpec], steps: int | None, limit: int | None
    ) -> Plan:
        """The plan from step 0 for these values. It aims to cover `steps`, or a whole stream if None."""
        if needs_gradients(*values) or is_transformed(*values):
            # A graph can be walked back only once, so this plan is neither kept nor made longer than needed.
            return first_plan(spec(), max(min(steps or 1, limit or MOST_STEPS), 1))
        stop = _stop(steps, limit)
        kept = self._kept(values, options)
        if kept is not None and not kept.spec.is_current(values, options, may_wait=True):
            kept = None
        if kept is not None and self._reaches(kept, stop):
            return kept
        self._plan = first_plan(spec() if kept is None else kept.spec, stop)
        self._inference = torch.is_inference_mode_enabled()
        self._target = stop
        return self._plan

    def likely_plan(self, values: list[Tensor], options: object, steps: int, limit: int | None) -> Plan | None:
        """Without a sync: the plan that `first_plan` will give, unless the values differ from its snapshot's."""
        kept = None if needs_gradients(*values) or is_transformed(*values) else self._kept(values, options)
        return kept if kept is not None and self._reaches(kept, _stop(steps, limit)) else None

    def _reaches(self, plan: Plan, stop: int) -> bool:
        """A plan that ended before its target has converged, or is as long as a plan can be."""
        return stop <= self._target or plan.stop != self._target

    def _kept(self, values: list[Tensor], options: object) -> Plan | None:
        if self._plan is None or self._inference != torch.is_inference_mode_enabled():
            return None
        snapshot = self._plan.spec.snapshot
        return self._plan if snapshot is not None and snapshot.has_form(values, options) else None


def _stop(steps: int | None, limit: int | None) -> int:
    return max((limit or _LOOK_AHEAD) if steps is None else min(steps, limit or steps), 1)

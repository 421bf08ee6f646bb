"""Keeping a filter's first plan for as long as its model's values stay the same."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.contract import needs_gradients
from pkf_torch.filters.plan import MOST_STEPS, Brief, Plan, make_plan

# How far an endless stream is planned before it starts, if its gains do not converge sooner.
_LOOK_AHEAD = 1024


class PlanCache:
    def __init__(self) -> None:
        self._plan: Plan | None = None
        self._values: list[Tensor] = []
        self._inference = False
        self._aim = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return PlanCache, ()

    def first_plan(
        self, values: list[Tensor], brief: Callable[[], Brief], steps: int | None, limit: int | None
    ) -> Plan:
        """The plan from step 0 for these values. It aims to cover `steps`, or a whole stream if None."""
        if needs_gradients(*values):
            # A graph can be walked back only once, so this plan is neither kept nor made longer than needed.
            return make_plan(brief(), None, 0, max(min(steps or 1, limit or MOST_STEPS), 1))
        stop = max((limit or _LOOK_AHEAD) if steps is None else min(steps, limit or steps), 1)
        inference = torch.is_inference_mode_enabled()
        kept = self._plan if self._inference == inference and _same(self._values, values) else None
        if kept is not None and (stop <= self._aim or kept.stop != self._aim):
            return kept
        self._plan = make_plan(brief() if kept is None else kept.brief, None, 0, stop)
        self._values = [value.detach().clone() for value in values]
        self._inference = inference
        self._aim = stop
        return self._plan


def _same(before: Sequence[Tensor], now: Sequence[Tensor]) -> bool:
    """Values are compared, since fused optimisers and `.data` leave version counters alone."""
    return len(before) == len(now) and all(
        old.dtype == new.dtype and old.device == new.device and old.device.type != "meta" and torch.equal(old, new)
        for old, new in zip(before, now, strict=True)
    )

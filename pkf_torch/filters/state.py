"""Where a stream of a planned filter stands."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.plan import Plan
from pkf_torch.runtime.records import tensors_in


class FilterState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    means: tuple[Tensor, ...]
    plan: Plan
    dtype: torch.dtype | None = None
    link: Tensor | None = None  # passes gradients to the model if the plan does, until the state is detached
    coarse_products: bool = False  # whether TF32 was on at the start, which a compiled step cannot ask

    def after_call(self, dtype: torch.dtype) -> "FilterState":
        """As it is handed back by a call whose output has this dtype."""
        return self._replace(dtype=dtype, link=self.link if torch.is_grad_enabled() else None)


def gradient_link(plan: Plan) -> Tensor | None:
    """A tensor through which gradients reach the model, if any do."""
    parts = tensors_in((plan.spec.system, plan.spec.objective))
    return next((part for part in parts if part.requires_grad), None)

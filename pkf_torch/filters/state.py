"""Where a stream of a planned filter stands."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import working_dtype
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.plan import Plan
from pkf_torch.filters.prior import check_prior
from pkf_torch.runtime.records import tensors_in
from pkf_torch.statespace.checks import broadcast_batches


class FilterState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    means: tuple[Tensor, ...]
    plan: Plan
    dtype: torch.dtype | None = None
    link: Tensor | None = None  # passes gradients to the model if the plan does, until the state is detached
    coarse_products: bool = False  # whether TF32 was on at the start, which a compiled step cannot ask

    def after(self, steps: int, means: tuple[Tensor, ...], plan: Plan, dtype: torch.dtype) -> "FilterState":
        link = self.link if torch.is_grad_enabled() else None
        return FilterState(self.step + steps, means, plan, dtype, link, self.coarse_products)


def gradient_link(plan: Plan) -> Tensor | None:
    """A tensor through which gradients reach the model, if any do."""
    return next((part for part in tensors_in(plan.spec) if part.requires_grad), None)


def mask_gaps(y: Tensor, state: FilterState, missing: Missing) -> tuple[Tensor, Tensor | None]:
    """y with zeros for what is not observed, and a mask of what is, if there are gaps that were not planned."""
    found = state.plan.without_gaps(y.to(working_dtype(y)), state.step, missing)
    if state.step == 0 and missing == "detect":
        broadcast_batches(y=y.shape[:-2], state=state.means[0].shape[:-1])
        check_prior(state.plan, y)
    return found

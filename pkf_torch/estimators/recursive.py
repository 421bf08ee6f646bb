"""Recursive least squares."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.estimators.static import Estimate
from pkf_torch.filters.stepwise import StepwiseFilter, correct
from pkf_torch.linalg import identity_like
from pkf_torch.statespace.checks import as_count


class RecursiveLeastSquares(StepwiseFilter[Estimate]):
    """Least squares for target = regressors · x, a row at a time: (*batch, time, size + 1) -> (*batch, time, size).

    The target comes last in a row, and a row with a NaN is skipped. The state is the estimate, with its covariance for
    noise of variance 1.

    Args:
        size: how many regressors there are.
        forgetting: the factor on the weight of all earlier rows at each step.
        initial_var: the prior variance of each entry of x.
    """

    initial_cov: Tensor

    def __init__(self, size: int, *, forgetting: float = 1.0, initial_var: float = 1e8) -> None:
        super().__init__()
        if not (0 < forgetting <= 1 and 0 < initial_var < torch.inf):
            raise InputError(f"forgetting is {forgetting} and initial_var is {initial_var}: pass (0, 1], and above 0.")
        self._outputs, self._sensors, self.forgetting = as_count("size", size, 1), size + 1, forgetting
        self.register_buffer("initial_cov", initial_var * torch.eye(size, dtype=torch.float64))

    def initial_state(self, batch_shape: Sequence[int] = ()) -> Estimate:
        return Estimate(self.initial_cov.new_zeros(*batch_shape, self._outputs), self.initial_cov)

    def _default_tensor(self) -> Tensor:
        return self.initial_cov

    def _advance(self, y: Tensor, mask: Tensor | None, state: Estimate) -> tuple[Tensor, Estimate]:
        identity, regressors = identity_like(state.cov), y[..., None, :-1]
        innovation = y[..., -1:] - (regressors[..., 0, :] * state.mean).sum(-1, keepdim=True)
        whole = None if mask is None else mask.all(-1, keepdim=True)
        step = correct(
            state.cov / self.forgetting, identity, 0 * identity, regressors, identity[:1, :1], innovation, whole
        )
        return state.mean + step.update, Estimate(state.mean + step.update, step.gains.error_cov)

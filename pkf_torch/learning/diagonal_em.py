"""One iteration of expectation–maximisation for a diagonal model."""

import torch
from torch import Tensor

from pkf_torch.filters.diagonal.smoother import TwoWayFilter
from pkf_torch.filters.diagonal.steps import power
from pkf_torch.statespace.diagonal import DiagonalGaussianModel

_TINY = 1e-300


def diagonal_iteration(
    parts: dict[str, Tensor], free: set[str], y: Tensor, state_axes: int
) -> tuple[float, dict[str, Tensor]]:
    """The log-likelihood under these parts, and better ones. Each is the best given those fitted before it."""
    belief, (x, var, lag_cov) = TwoWayFilter(DiagonalGaussianModel(**parts, state_axes=state_axes)).both_ways(y)
    y = y.movedim(-1 - state_axes, 0)
    y = y[(slice(None),) + (None,) * (x.ndim - y.ndim)].expand(x.shape)
    mask = ~y.isnan()
    y = y.where(mask, 0)
    parts = dict(parts)

    def fit(name: str, total: Tensor, weight: Tensor) -> Tensor:
        """Entries that share a value pool their sums. A value of which the data say nothing is kept."""
        if name in free:
            old = parts[name]
            total, weight = (part.sum_to_size(old.shape) for part in torch.broadcast_tensors(total, weight))
            new = torch.where(weight > 0, total / weight.clamp_min(_TINY), old)
            parts[name] = new if old.is_complex() else new.real
        return parts[name]

    def precision(name: str) -> Tensor:
        """Only its variation from entry to entry matters, so a variance of zero may stand as a small one."""
        return 1 / parts[name].clamp_min(1e-12 * parts[name].max() + 1e-100)

    ones = torch.ones_like(x.real)
    mean = parts.get("mean", x.real.new_zeros(()))
    later, earlier = x[1:] - mean, x[:-1] - mean
    a = fit(
        "transition",
        (later * earlier.conj() + lag_cov) * precision("process_var"),
        (power(earlier) + var[:-1]) * precision("process_var"),
    )
    if "mean" in parts:
        pushes = ((1 - a).conj() * (x[1:] - a * x[:-1])).sum(0) * precision("process_var")
        weight = len(later) * power(1 - a) * precision("process_var") + precision("initial_var")
        mean = fit("mean", pushes + x[0] * precision("initial_var"), weight)
        later, earlier = x[1:] - mean, x[:-1] - mean
    unexplained = var[1:] + power(a) * var[:-1] - 2 * (a.conj() * lag_cov).real
    fit("process_var", (power(later - a * earlier) + unexplained).clamp_min(0), ones[1:])
    fit("initial_var", power(x[0] - mean) + var[0], ones[0])
    weight = mask * precision("observation_var")
    c = fit("observation", y * x.conj() * weight, (power(x) + var) * weight)
    fit("observation_var", mask * (power(y - c * x) + power(c) * var), mask * ones)
    return float(belief.log_likelihood.sum()), parts

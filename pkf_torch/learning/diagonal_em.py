"""One iteration of expectation–maximisation for a diagonal model."""

import torch
from torch import Tensor

from pkf_torch.filters.diagonal.smoother import TwoWayFilter
from pkf_torch.filters.diagonal.steps import power
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, diagonal_parts

_TINY = 1e-300


def diagonal_iteration(
    model: DiagonalGaussianModel, free: dict[str, Tensor | None], y: Tensor
) -> tuple[float, dict[str, Tensor]]:
    """The log-likelihood under this model, and better parts. Each is the best given those fitted before it."""
    belief, (x, var, lag_cov) = TwoWayFilter(model).both_ways(y)
    y = y.movedim(-1 - model.state_axes, 0)
    y = y[(slice(None),) + (None,) * (x.ndim - y.ndim)].expand(x.shape)
    mask = ~y.isnan()
    y = y.where(mask, 0)
    parts = diagonal_parts(model)

    def fit(name: str, total: Tensor, weight: Tensor) -> Tensor:
        """Entries that share a value pool their sums. A value of which the data say nothing is kept."""
        if name in free:
            old = parts[name]
            total, weight = (part.sum_to_size(old.shape) for part in torch.broadcast_tensors(total, weight))
            new = torch.where(weight > 0, total / weight.clamp_min(_TINY), old)
            if (kept := free[name]) is not None:
                new = torch.where(kept, old, new)
            parts[name] = new if old.is_complex() else new.real
        return parts[name]

    def precision(name: str) -> Tensor:
        """Only its variation from entry to entry matters, so a variance of zero may stand as a small one."""
        values = y if name == "observation_var" else x
        return 1 / torch.where(parts[name] > 0, parts[name], 1e-12 * power(values).mean(0) + 1e-100)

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
    offset = parts.get("observation_offset", 0)
    centre = x.new_zeros(())
    if "observation_offset" in free and "observation" in free:
        # Turning about the states' mean, and not about zero, spares many iterations when that mean is large.
        centre = _pooled_mean(x, weight, parts["observation"], parts["observation_offset"], free["observation_offset"])
    before = parts["observation"]
    c = fit(
        "observation", (y - offset - before * centre) * (x - centre).conj() * weight, (power(x - centre) + var) * weight
    )
    if "observation_offset" in parts:
        y = y - fit("observation_offset", (y - c * x) * weight, weight)
    fit("observation_var", mask * (power(y - c * x) + power(c) * var), mask * ones)
    return float(belief.log_likelihood.sum()), parts


def _pooled_mean(x: Tensor, weight: Tensor, gain: Tensor, offset: Tensor, mask: Tensor | None) -> Tensor:
    """The states' mean over the entries that share an offset, or zero if the offset cannot make up for the gain."""
    if mask is not None or torch.broadcast_shapes(gain.shape, offset.shape) != offset.shape:
        return x.new_zeros(())
    total, weight = (part.sum_to_size(offset.shape) for part in torch.broadcast_tensors(x * weight, weight))
    return total / weight.clamp_min(_TINY)

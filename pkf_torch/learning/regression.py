"""The two regressions of a fit to pairs: each state on the one before, and each observation on its state."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.learning.subspace import check_loadings, column_blocks, stable_transition, white_process_cov
from pkf_torch.linalg import gram, identity_like, sandwich, symmetrise

# A sensor with gaps needs this many more steps than weights, or chance could make it seem exact.
_SPARE_STEPS = 8
# Makes a direction in which the states never moved while a sensor was seen count as unknown.
_RIDGE = 1e-9


def stationary_dynamics(white: Tensor, later: Tensor, root: Tensor, whitener: Tensor) -> dict[str, Tensor]:
    """The stationary dynamics of x = root @ white."""
    transition = stable_transition(white[later - 1], white[later])
    return {
        "transition": root @ transition @ whitener,
        "process_cov": symmetrise(sandwich(root, white_process_cov(transition))),
        "initial_cov": gram(root),
    }


class SensorFit(NamedTuple):
    """y = gain @ white + offset + noise. A sensor without `evidence` has no gain, and so counts for nothing."""

    gain: Tensor
    offset: Tensor
    noise_var: Tensor
    total_var: Tensor
    evidence: Tensor

    def error_var(self) -> Tensor:
        """The noise, with the error that a sensor's gaps leave in its gain and offset."""
        return self.noise_var / self.evidence.where(self.evidence > 0, 1)


def evidence_of(count: Tensor, leverage: Tensor, width: int, steps: int) -> Tensor:
    """The error variance of a regression on all the steps, over that of one on `count` of them. 0 if those are too few.

    `width` is the number of weights, and `leverage` the mean over all the steps of their error, in units of the noise.
    """
    is_known = count - width >= max(min(_SPARE_STEPS, (steps - width) / 2), 1)
    return ((1 + width / steps) / (1 + leverage)).clamp_max(1).where(count < steps, 1).where(is_known, 0)


def regress_sensors(y: Tensor, white: Tensor) -> SensorFit:
    """Each column of y on the white states, over the steps at which it was observed."""
    design = torch.cat([white, torch.ones_like(white[:, :1])], 1)
    width = design.shape[1]
    check_loadings(width, y.shape[1])
    second_moments = gram(design.T) / len(y)
    blocks = []
    for _, block in column_blocks(y, depth=width**2 if y.isnan().any() else 0):
        mask = ~block.isnan()
        # Sensors mostly share their gaps, and so their normal equations.
        patterns, kinds = mask.unique(dim=1, return_inverse=True) if not mask.all() else (mask[:, :1], None)
        normals = torch.stack([gram(design[rows].T) for rows in patterns.T])
        inverses = torch.linalg.pinv(normals, hermitian=True)
        ridged = normals + _RIDGE * identity_like(second_moments)
        leverages = (torch.linalg.inv(ridged) * second_moments).sum((1, 2))
        centre = block.nanmean(0).nan_to_num()
        centred = (block - centre).nan_to_num()
        moments = centred.T @ design
        weights = moments @ inverses[0] if kinds is None else (inverses[kinds] @ moments[..., None])[..., 0]
        count = mask.sum(0)
        total_var = centred.square().sum(0) / count.clamp_min(1)
        noise_var = ((centred - design @ weights.T) * mask).square().sum(0) / (count - width)
        evidence = evidence_of(count, leverages if kinds is None else leverages[kinds], width, len(y))
        is_known = evidence > 0
        weights = weights * is_known[:, None]
        blocks.append((weights[:, :-1], centre + weights[:, -1], noise_var, total_var, evidence))
    fit = SensorFit(*(torch.cat(parts) for parts in zip(*blocks, strict=True)))
    usual_var = fit.total_var[fit.total_var > 0].mean().nan_to_num(1)
    return fit._replace(noise_var=fit.noise_var.where(fit.evidence > 0, fit.total_var.maximum(usual_var)))

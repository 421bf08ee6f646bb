"""The two regressions of a fit to pairs: each state on the one before, and each observation on its state."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.learning.subspace import check_loadings, column_blocks, stable_transition, white_process_cov
from pkf_torch.linalg import gram, sandwich, symmetrise


def stationary_dynamics(white: Tensor, later: Tensor, root: Tensor, whitener: Tensor) -> dict[str, Tensor]:
    """The stationary dynamics of x = root @ white."""
    transition = stable_transition(white[later - 1], white[later])
    return {
        "transition": root @ transition @ whitener,
        "process_cov": symmetrise(sandwich(root, white_process_cov(transition))),
        "initial_cov": gram(root),
    }


class SensorFit(NamedTuple):
    """y = gain @ white + offset + noise."""

    gain: Tensor
    offset: Tensor
    noise_var: Tensor
    total_var: Tensor


def regress_sensors(y: Tensor, white: Tensor) -> SensorFit:
    """Each column of y on the white states, over the steps at which it was observed."""
    design = torch.cat([white, torch.ones_like(white[:, :1])], 1)
    width = design.shape[1]
    check_loadings(width, y.shape[1])
    blocks = []
    for _, block in column_blocks(y, depth=width**2 if y.isnan().any() else 0):
        mask = ~block.isnan()
        # Sensors mostly share their gaps, and so their normal equations.
        patterns, kinds = mask.unique(dim=1, return_inverse=True) if not mask.all() else (mask[:, :1], None)
        inverses = torch.linalg.pinv(torch.stack([gram(design[rows].T) for rows in patterns.T]), hermitian=True)
        centre = block.nanmean(0).nan_to_num()
        centred = (block - centre).nan_to_num()
        moments = centred.T @ design
        weights = moments @ inverses[0] if kinds is None else (inverses[kinds] @ moments[..., None])[..., 0]
        count = mask.sum(0)
        total_var = centred.square().sum(0) / count.clamp_min(1)
        noise_var = ((centred - design @ weights.T) * mask).square().sum(0) / (count - width)
        # With no more steps than weights, any sensor would seem exact.
        is_known = count > width
        weights = weights * is_known[:, None]
        blocks.append((weights[:, :-1], centre + weights[:, -1], noise_var.where(is_known, total_var), total_var))
    return SensorFit(*(torch.cat(parts) for parts in zip(*blocks, strict=True)))

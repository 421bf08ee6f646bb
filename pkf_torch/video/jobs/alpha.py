"""Keeping what lies under a picture's clear pixels out of its visible edge."""

import torch
from torch import Tensor
from torch.nn import functional

# About as far as enlarging mixes pixels.
_BLEED_PIXELS = 8
# Under less alpha than this, a colour is too coarsely stored to be trusted.
_FAINT = 1 / 16


def with_bled_edges(picture: Tensor) -> Tensor:
    """A picture, (3 or 4, height, width), whose visible colours reach on under the clear pixels beside them."""
    if len(picture) < 4 or picture[3].min() >= _FAINT:
        return picture
    colours, alpha = picture[:3], picture[3:]
    weights = alpha
    is_known = alpha >= _FAINT
    for _ in range(_BLEED_PIXELS):
        total, weight = (functional.avg_pool2d(part, 3, 1, 1) for part in (colours * weights, weights))
        is_reached = ~is_known & (weight > 0)
        colours = torch.where(is_reached, total / weight.clamp_min(1e-12), colours)
        weights = torch.where(is_reached, _FAINT, weights)
        is_known = is_known | is_reached
    return torch.cat([colours, alpha])

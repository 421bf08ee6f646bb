"""The damage's levels as the filter has them, and as users are told them."""

import torch
from torch import Tensor

from pkf_torch.ops.imaging import constants
from pkf_torch.video.models.recurrent.estimate import DamageLevels, Estimate
from pkf_torch.video.stages.picture import Findings

# The variances in the luma and in the chroma of white noise whose own is 1 in each of R, G and B.
_WHITE = (0.415, 0.748)
# The filter takes a level of zero for one that is not known.
_LEAST_SIGMA = 0.25 / 255


def damage_variances(estimate: Estimate) -> Tensor:
    """Over the whole frame: (batch, 6), in the order of `DamageLevels`."""
    return (10 ** (estimate.log_levels / 2)).mean((2, 3)).square()


def white_noise_variances(sigma: float, frame: Tensor, *, grey: bool) -> Tensor:
    """Those that the filter would find, if this were all the damage."""
    luma, chroma = (max(sigma, _LEAST_SIGMA) ** 2 * share for share in ((1, 0) if grey else _WHITE))
    return constants([luma, chroma, luma / 16, chroma / 16, 0, 0], frame).repeat(len(frame), 1)


def findings_from(variances: Tensor, *, grey: bool) -> Findings:
    levels = DamageLevels(*variances.detach().unbind(1))
    luma, chroma = (1, 1) if grey else _WHITE
    total = levels.luma if grey else (levels.luma + levels.chroma) / sum(_WHITE)
    # Each is estimated within a share of itself, so their plain difference would find noise under any codec.
    noise = total * (1 - levels.codec / total).clamp_min(0).square()
    bands = (
        16 * levels.coarse_luma / luma,
        levels.luma / luma,
        16 * levels.coarse_chroma / chroma,
        levels.chroma / chroma,
    )
    return Findings(*torch.stack([noise, levels.codec, *bands]).sqrt())

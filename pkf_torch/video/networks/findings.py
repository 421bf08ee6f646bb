"""A noise profile, summed up for people."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.video.networks.blind.damage import CODEC, DamageBands
from pkf_torch.video.networks.format1.noise import BRIGHTNESSES, NoiseBands, noise_level


class Findings(NamedTuple):
    """Standard deviations at mid grey, each (*batch,)."""

    noise: Tensor  # before any clipping or compression
    compression: Tensor  # the error that a codec added
    # Of all the damage, as if it were white at the level of these bands.
    coarse_luma: Tensor
    fine_luma: Tensor
    coarse_chroma: Tensor
    fine_chroma: Tensor


def findings_of(profile: Tensor, layout: NoiseBands) -> Findings:
    levels = (profile[:, BRIGHTNESSES // 2] / 2).exp()
    compression = levels[:, CODEC] if isinstance(layout, DamageBands) else torch.zeros_like(levels[:, 0])
    return Findings(noise_level(profile), compression, *(levels[:, band] for band in (0, 2, 3, 5)))

"""Finding what lasts for one frame and fits neither of its neighbours, and pixels that are stuck."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import blur, downsample, per_item, upsample

# A speck stands out from both neighbours by this much, plus so many times the noise and the local misfit of the motion.
_LEAST_CONTRAST = 0.035
_NOISE_MARGIN = 2.5
_MISFIT_MARGIN = 3.0
# A thin line is brighter when it falls on a pixel than between two, by up to this share of the range around it.
_RANGE_MARGIN = 1.0
# Around a speck, this share of that threshold is enough.
_EDGE_SHARE = 0.3
# With one neighbour only, the threshold is this many times higher.
_ONE_SIDED = 1.5
_HOT_CONTRAST = 0.15


def highest_near(pictures: Tensor) -> Tensor:
    """The largest value within one pixel."""
    padded = functional.pad(pictures, (1, 1, 1, 1), mode="replicate")
    rows = torch.maximum(torch.maximum(padded[..., :-2, :], padded[..., 2:, :]), padded[..., 1:-1, :])
    return torch.maximum(torch.maximum(rows[..., :-2], rows[..., 2:]), rows[..., 1:-1])


def local_mean(pictures: Tensor) -> Tensor:
    """Over about 20 × 20 pixels."""
    if min(pictures.shape[2:]) < 4:
        return pictures.mean((2, 3), keepdim=True).expand_as(pictures)
    return upsample(blur(downsample(pictures, 4), 3), pictures.shape[2:])


def lit_like(other: Tensor, frame: Tensor) -> Tensor:
    """A neighbouring frame with this one's local brightness. Specks are too strong to count towards it."""
    change = frame - other
    overall = change[..., ::4, ::4].flatten(2).median(2).values[..., None, None]
    return other + overall + local_mean((change - overall).clamp(-0.04, 0.04))


def find_specks(frame: Tensor, before: Tensor, after: Tensor, one_sided: Tensor) -> Tensor:
    """A mask, from grey pictures whose neighbours have been moved onto the frame and lit like it.

    `one_sided`, (batch,), marks the items whose two neighbours are one and the same.
    """
    away = torch.stack([frame - before, frame - after])
    nearest = away.abs().amin(0)
    noise = per_item(away[..., ::3, ::3].abs().flatten(2).median(2).values.amin(0)) / 0.954
    # Where the motion is wrong the frame misses both neighbours all around, and they miss each other.
    misfit = torch.maximum(local_mean(nearest.clamp_max(0.12)), local_mean((before - after).abs().clamp_max(0.2)) / 1.5)
    threshold = _LEAST_CONTRAST + _NOISE_MARGIN * noise + _MISFIT_MARGIN * (misfit - 1.13 * noise).relu()
    # Comparing with the range around each pixel forgives motion that is a pixel out.
    highest = highest_near(torch.maximum(before, after))
    lowest = -highest_near(-torch.minimum(before, after))
    own_range = _RANGE_MARGIN * (highest - lowest - 5 * noise).relu()
    excess = torch.maximum(frame - highest, lowest - frame) - own_range
    # With one neighbour, a speck could as well be its own. It is in whichever stands out from what is around it.
    stands_out = (frame - local_mean(frame)).abs() > (before - local_mean(before)).abs() + threshold / 2
    seeds = torch.where(per_item(one_sided), stands_out & (excess > _ONE_SIDED * threshold), excess > threshold)
    likely = ((away[0] * away[1] > 0) & (nearest > _EDGE_SHARE * threshold + noise)).to(frame)
    mask = seeds.to(frame)
    for _ in range(3):
        mask = highest_near(mask) * likely
    return (mask > 0) | seeds


def mend_hot_pixels(frame: Tensor) -> Tensor:
    """Single samples far brighter than a smooth ring around them take that ring's level."""
    padded = functional.pad(frame, (1, 1, 1, 1), mode="reflect" if min(frame.shape[2:]) > 1 else "replicate")
    extremes = []
    for pick in (torch.maximum, torch.minimum):
        beside = pick(padded[..., :-2], padded[..., 2:])
        rows = pick(beside, padded[..., 1:-1])
        extremes.append(pick(pick(rows[..., :-2, :], rows[..., 2:, :]), beside[..., 1:-1, :]))
    highest, lowest = extremes
    return torch.where(frame - highest > _HOT_CONTRAST + 2 * (highest - lowest), (highest + lowest) / 2, frame)

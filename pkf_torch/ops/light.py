"""Measuring how the light changes from one small picture to the next: evenly, in bands, and from part to part."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import at_most, fit
from pkf_torch.ops.imaging import blur, or_one, per_item, upsample
from pkf_torch.ops.tone import retoned

# Added before a ratio is taken, since the gain of what is nearly black cannot be seen.
DARK = 0.02
_CLIPPED = 0.98
_BANDS = 48
# Gains are measured in so many cells along the shorter side, of at least so many pixels.
_CELLS = 9
_CELL = 8
# Contrast below this share of the brightness, in variance, cannot be judged.
_FLAT = 1e-3
# The share of what the change of light leaves unexplained that could have passed for each kind of it.
_TONE_DOUBT = 0.1
_BAND_DOUBT = 1.0
_CELL_DOUBT = 0.3
# The motion may be out by this many pixels.
_MISPLACED = 0.3


class LightChange(NamedTuple):
    """Gains are logs. Three colours, then their doubt: the square of a change that could be a mistake."""

    tone: Tensor  # (batch, 4, 2, 1): of the mean, and of the contrast
    bands: Tensor  # (batch, 4, rows, 1)
    cells: Tensor  # (batch, 4, rows, columns)


def without_bands(grey: Tensor) -> Tensor:
    """With the light of each band of rows divided out."""
    lit = grey.relu() + DARK
    rows = at_most(lit.mean(3, keepdim=True), (_BANDS, 1))
    return lit / upsample(rows, (grey.shape[2], 1))


def evenly_lit(pictures: Tensor) -> Tensor:
    """In grey, with any bands and uneven light divided out."""
    lit = without_bands(pictures.mean(1, keepdim=True))
    return lit / upsample(blur(at_most(lit, (12, 12))), lit.shape[2:])


def light_change(moved: Tensor, current: Tensor, shown: Tensor) -> LightChange:
    """From the last picture, `moved` onto this one, of which it has `shown` these pixels."""
    # Blurring both hides that moving one of them has softened it.
    now, before = blur(current), blur(moved)
    # What is clipped shows no gain, and what moved by itself would be taken for one.
    brightest = torch.maximum(current, moved).amax(1, keepdim=True)
    usable = (shown & (brightest > DARK) & (brightest < _CLIPPED)).to(now) + 1e-4
    weight = usable
    lit = now.clamp_min(0) + DARK
    for is_last in (False, True):
        last_tone = _tone(before, weight)
        tone = _tone(now, weight) - last_tone
        expected = retoned(before, last_tone, -tone).clamp_min(0) + DARK
        # A band crosses the whole picture, as little that really moves does.
        bands = _row_median(lit / expected, usable).nan_to_num(1)
        expected = expected * bands
        cells = torch.div(*_cells(weight * torch.cat([lit, expected], 1)).chunk(2, 1))
        if not is_last:
            misfit = (lit - expected * upsample(cells, now.shape[2:])).square().mean(1, keepdim=True)
            usual = per_item(misfit.flatten(1).median(1).values) + 1e-6
            weight = usable / (1 + misfit / (12 * usual)).square()
    level = lit.mean(1, keepdim=True)
    mean_doubt = _mean(misfit, weight)
    tone_doubt = torch.stack([mean_doubt, mean_doubt / (2 * last_tone[:, 1]).exp().mean(1, keepdim=True)], 2)
    band_doubt = _row_median(misfit / level.square(), usable).nan_to_num() / usable.mean(3, keepdim=True)
    # A level edge that is a little out of place looks like a band.
    rows = before.mean((1, 3), keepdim=True).clamp_min(0) + DARK
    band_doubt = band_doubt + blur((_MISPLACED * rows.log().diff(dim=2, prepend=rows[:, :, :1].log())).square())
    cell_doubt = _cells(misfit) / _cells(level).square()
    return LightChange(
        torch.cat([tone.mT, _TONE_DOUBT * tone_doubt.detach()], 1)[..., None],
        torch.cat([bands.log(), _BAND_DOUBT * band_doubt.detach()], 1),
        torch.cat([cells.log(), _CELL_DOUBT * cell_doubt.detach()], 1),
    )


def _tone(pictures: Tensor, weight: Tensor) -> Tensor:
    """As `tone_of`, but with the contrast of near pixels in a row, to which bands and uneven light add little."""
    apart = min(_CELL, pictures.shape[3] // 2)
    kept = pictures.shape[3] - apart
    both = torch.minimum(weight[..., apart:], weight[..., :kept])
    variance = _mean((pictures[..., apart:] - pictures[..., :kept]).square(), both)
    mean = _mean(pictures, weight)
    floor = 0.01 * variance.mean(1, keepdim=True) + _FLAT * mean.square()
    return torch.stack([mean, or_one(variance + floor).log() / 2], 1)


def _cells(values: Tensor) -> Tensor:
    cell = max(min(values.shape[2:]) // _CELLS, _CELL)
    return blur(fit(values, [-(-side // cell) for side in values.shape[2:]]))


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (weight * values).sum((2, 3)) / weight.sum((2, 3))


def _row_median(values: Tensor, usable: Tensor) -> Tensor:
    return torch.where(usable[..., ::2] > 0.5, values[..., ::2], torch.nan).nanmedian(3, keepdim=True).values

"""A tape's time-base error: how far each line lies to the side of where it belongs.

Shifts are (batch, rows), in pixels. A line is read against its neighbours, and against the picture before. The
readings and a Gaussian prior give the shifts, by Gauss–Newton steps. Jitter is the part that is new in each line, and
wobble the part that many lines share.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import gaussian_blur_across, or_one, per_item
from pkf_torch.ops.motion import slopes, warp

# Lines are compared after these blurs, in turn.
_BLURS = (2.0, 1.0)
# A misfit is judged in runs of so many pixels, and is never taken to be less than this.
_RUN = 8
_LEAST_MISFIT = 0.5 / 255
_REWEIGHTINGS = 3
# Pixels count for this share of independent readings.
_INDEPENDENT = 0.3
# A picture's own bends are this large, in pixels, and larger by this share of what a line's halves differ by.
_OWN_BEND = 0.15
_DISAGREEMENT = 0.7
# Wobble is alike over about so many lines, and is measured between runs of so many.
_WOBBLE_LINES = 8
_WOBBLE_RUN = 6
# A part of the picture moves by itself if it is more than about so many wobbles off the rest.
_WOBBLE_REACH = 2.5
# Less than this, in pixels, is found in clean pictures too.
_LEAST_JITTER = 0.07
_LEAST_WOBBLE = 0.15
# Noise makes the readings fall short, so the prior is this many times as wide in variance as they say.
_SHORTFALL = 1.5
# The median of the square of a standard normal value.
_MEDIAN_SQUARE = 0.455


class Reading(NamedTuple):
    """Of a shift of each line, in pixels."""

    halves: Tensor  # (batch, rows, 2): as its left and its right half show it
    precisions: Tensor

    def whole(self, error: float = 0) -> tuple[Tensor, Tensor]:
        """Both together, and the precision of that, if each line has this error besides: (batch, rows, 1) each."""
        precision = self.precisions.sum(2, keepdim=True)
        shift = (self.halves * self.precisions).sum(2, keepdim=True) / or_one(precision)
        scatter = (self.precisions * (self.halves - shift).square()).sum(2, keepdim=True)
        return shift, precision / (1 + (2 * _DISAGREEMENT) ** 2 * scatter + error**2 * precision)


def shifted(pictures: Tensor, shifts: Tensor) -> Tensor:
    """With each line put back."""
    return warp(pictures, torch.stack([2 * shifts / pictures.shape[3], 0 * shifts], 1)[..., None])


def bands_of(grey: Tensor) -> list[Tensor]:
    """What lines are compared by, from coarse to fine. A level that differs from line to line is no part of it."""
    return [slopes(gaussian_blur_across(grey, pixels))[0] * pixels**1.5 for pixels in _BLURS]


def bend_of(lines: Tensor) -> Reading:
    """How far each line lies from the middle of the two beside it. An even slant is no bend."""
    padded = functional.pad(lines, (0, 0, 1, 1))
    halves, precisions = offset_of(lines, (padded[:, :, :-2] + padded[:, :, 2:]) / 2)
    rows = torch.arange(lines.shape[2], device=lines.device)[:, None]
    return Reading(halves, precisions * ((rows > 0) & (rows < len(rows) - 1)))


def offset_of(lines: Tensor, reference: Tensor) -> Reading:
    """How far each line lies to the right of the reference's. Each run of pixels counts by how well it fits."""
    slope = slopes((lines + reference) / 2)[0]
    change = reference - lines
    runs = 2 * max(lines.shape[3] // (2 * _RUN), 1)
    sums = fit(torch.cat([slope * change, slope * slope, change * change], 1), (lines.shape[2], runs))
    pull, detail, energy = sums.unflatten(3, (2, -1)).unbind(1)
    halves = torch.zeros_like(pull[..., :1])
    for _ in range(_REWEIGHTINGS):
        misfit = (energy + halves * (halves * detail - 2 * pull)).relu()
        weight = _INDEPENDENT * _RUN / (misfit + misfit.mean((2, 3), keepdim=True) + _LEAST_MISFIT**2)
        precisions = (weight * detail).sum(3, keepdim=True)
        halves = (weight * pull).sum(3, keepdim=True) / (precisions + 0.1)
    return Reading(halves[..., 0], precisions[..., 0])


def jitter_var(bend: Reading) -> Tensor:
    """The jitter's variance, (batch,). Only a tape bends both halves of most lines alike."""
    return _shared_var(bend.halves, bend.precisions) / 1.5


def wander_vars(shifts: Tensor, offset: Reading) -> Tensor:
    """The jitter's and the wobble's, (batch, 2), from the `offset` to the picture before of lines with these shifts."""
    halves = shifts[..., None] + offset.halves
    jitter = jitter_var(Reading(_bent(halves), offset.precisions))
    runs, precisions = (
        functional.avg_pool1d(part.mT, _WOBBLE_RUN, ceil_mode=True).mT for part in (halves, offset.precisions)
    )
    wobble = _shared_var(runs.diff(dim=1, prepend=runs[:, :1]), precisions) - 2 * jitter.relu() / _WOBBLE_RUN
    return torch.stack([jitter, wobble], 1)


def _shared_var(halves: Tensor, precisions: Tensor) -> Tensor:
    """Of the half of the lines that are best read: blank ones and bars say nothing."""
    least = precisions.amin(2)
    is_read = least >= least.median(1, keepdim=True).values
    return halves.prod(2).where(is_read, torch.nan).nanmedian(1).values / _MEDIAN_SQUARE


def without_wobble(motion: Tensor, wobble_var: Tensor, width: int) -> Tensor:
    """A motion that has followed the wobble, with its small sideways differences taken out."""
    across, down = motion.split(1, 1)
    usual = across.flatten(2).median(2).values[..., None, None]
    own = across - usual
    size = (own * width / 2).square()
    share = size / or_one(size + _WOBBLE_REACH**2 * per_item(wobble_var - _LEAST_WOBBLE**2).relu())
    return torch.cat([usual + share * own, down], 1)


def prior_cov(variances: Tensor, rows: int) -> Tensor:
    """From the jitter's and the wobble's, (batch, 2): (batch, rows, rows). It is 0 for a clean picture."""
    jitter, wobble = variances[..., None, None].unbind(1)
    lines = torch.arange(rows, device=variances.device, dtype=variances.dtype)
    apart = (lines - lines[:, None]).abs()
    alike = (wobble - _LEAST_WOBBLE**2).relu() * (-apart / _WOBBLE_LINES).exp()
    return _SHORTFALL * ((jitter - _LEAST_JITTER**2).relu() * (apart == 0) + alike)


def improved(shifts: Tensor, cov: Tensor, bend: Reading, offset: Reading | None = None) -> Tensor:
    """The likeliest shifts, from what is read once the lines have had these."""
    unit = torch.eye(shifts.shape[1], dtype=shifts.dtype, device=shifts.device)
    shifts = shifts[..., None]
    left, precision = bend.whole(_OWN_BEND)
    information = _bent(precision * _bent(unit[None]))
    evidence = _bent(precision * (left + _bent(shifts)))
    if offset is not None:
        left, precision = offset.whole()
        information = information + precision * unit
        evidence = evidence + precision * (left + shifts)
    # In this form the prior need have no inverse.
    return torch.linalg.solve_ex(unit + cov @ information, cov @ evidence).result[..., 0]


def _bent(lines: Tensor) -> Tensor:
    """Each of (batch, rows, any), less the mean of the rows beside it. The operator is its own transpose."""
    padded = functional.pad(lines, (0, 0, 1, 1))
    return lines - (padded[:, :-2] + padded[:, 2:]) / 2

"""Colour that lies beside its luma and is smeared along the lines, as a tape's is.

Where there is an edge, the chroma steps in some proportion to the luma. That shows how the chroma was moved and
blurred, and gives back the sharp edge.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import blur, constants, gaussian_blur_across, or_one, per_item, upsample
from pkf_torch.ops.motion import slopes

# The chroma's delay is sought up to this many pixels each way, in halves, and its blur among these.
_FURTHEST = 8
_BLURS = (0.5, 0.75, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)
# Edges are compared in runs of so many pixels, of so many lines together.
_RUN = 48
_LINES = 4
# Of a larger picture than this, only some lines are looked at.
_ENOUGH_PIXELS = 60_000
# A run's slopes count for half if they are this faint.
_FAINT = 0.002
# What explains this much less than the best is e times less likely.
_DOUBT = 0.004
# The slope of luma below which the chroma's is not put down to it.
_FLAT = 0.008
# That proportion is found in cells of so many rows and columns, in which slopes down the picture count for less.
_CELL = (2, 4)
_DOWNWARD = 0.3
# What the luma does not explain is put back after this share of the smear, which keeps the noise down.
_SOFTNESS = 0.8


def edge_fits(luma: Tensor, chroma: Tensor) -> Tensor:
    """How much of the chroma's edges the luma's explain, for each delay and blur along the rows: (batch, tries)."""
    height, width = luma.shape[2:]
    planes = fit(torch.cat([luma, chroma], 1), (-(-height // _LINES), width))
    planes = slopes(planes[:, :, :: max(height * width // _ENOUGH_PIXELS, 1)])[0]
    runs = functional.pad(planes, (_RUN // 4, max(_RUN - planes.shape[3], _RUN // 4))).unfold(3, _RUN, _RUN // 2)
    window = torch.hann_window(_RUN, dtype=planes.dtype, device=planes.device).sqrt()
    own, colours = torch.fft.rfft(runs.flatten(2, 3) * window, norm="forward").split([1, 2], 1)

    delays, blurs = _tries(planes)
    frequencies = 2 * math.pi * torch.fft.rfftfreq(_RUN, dtype=planes.dtype, device=planes.device)[:, None]
    response = (-(frequencies * blurs).square() / 2).exp()
    turn = frequencies * delays
    cross = colours * own.conj_physical()
    shared = cross.real @ (response * turn.cos()) - cross.imag @ (response * turn.sin())
    explained = shared.square().sum(1) / (own.abs().square()[:, 0] @ response.square() + 1e-10)
    # A strong edge counts for more than a faint one, but not for all.
    return (explained / (colours.abs().square().sum((1, 3))[..., None] + _FAINT**2) ** 0.75).mean(1)


def likeliest(fits: Tensor) -> tuple[Tensor, Tensor]:
    """The delay and the blur, in pixels: (batch,) each."""
    chances = (fits / or_one(_DOUBT * fits.amax(1, keepdim=True))).softmax(1)
    delays, blurs = _tries(fits)
    return chances @ delays, (chances @ blurs.log()).exp()


def _tries(like: Tensor) -> list[Tensor]:
    delays = torch.arange(-2 * _FURTHEST, 2 * _FURTHEST + 1, dtype=like.dtype, device=like.device) / 2
    return [part.flatten() for part in torch.meshgrid(delays, constants(_BLURS, like), indexing="ij")]


def sharpened(chroma: Tensor, luma: Tensor, smear: Tensor) -> Tensor:
    """Chroma that was blurred along the rows by `smear` pixels, (batch,), with the luma's edges."""
    smeared = gaussian_blur_across(luma, per_item(smear))
    dx, dy = slopes(blur(torch.cat([smeared, chroma], 1)))
    products = dx[:, :1] * dx + _DOWNWARD * dy[:, :1] * dy
    sums = blur(fit(products, [-(-side // cell) for side, cell in zip(luma.shape[2:], _CELL, strict=True)]))
    proportion = upsample(sums[:, 1:] / (sums[:, :1] + _FLAT**2), luma.shape[2:])
    guess = chroma + proportion * (luma - smeared)
    unexplained = chroma - gaussian_blur_across(guess, per_item(smear))
    return guess + gaussian_blur_across(unexplained, _SOFTNESS * per_item(smear))

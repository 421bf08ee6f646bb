"""Filling the lines that a field lacks: from those around them, from where they stood, and along the motion."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import blur
from pkf_torch.ops.motion import motion_between, reversed_motion, warp
from pkf_torch.ops.sightings import Sighting, fused

# The least variance of any sighting's error. Each counts by a power of its precision, since their errors are alike.
_FLOOR = 2e-6
_POWER = 1.5
# The share of the other fields' finest vertical detail that interpolation takes, wherever things may have moved.
_BORROWED = 0.3
# How much of its lines' roughness is interpolation's error, and of two sightings' disagreement is their mean's.
_ROUGHNESS = 0.3
_DISAGREEMENT = 0.1
# Still lines that differ from the interpolation by more than this many times their own error prove it wrong.
_PROOF = 30


class Field(NamedTuple):
    """A whole picture, (batch, channels, height, width), of which the rows of one `parity` were seen, or all."""

    pixels: Tensor
    parity: int | None
    motion: Tensor | None = None  # from the field before


def interpolated(frame: Tensor, parity: int | None, last: Field | None) -> Field:
    """The first guess at a field's picture, from its own lines alone."""
    if parity is not None and frame.shape[2] < 2:
        parity = None
    if parity is not None:
        frame = _with_lines(frame, parity, _across(_seen(frame, parity), parity, frame))
    if last is None or parity is last.parity is None:
        return Field(frame, parity)
    return Field(frame, parity, motion_between(_grey(last.pixels), _grey(frame)))


def settled(around: Sequence[Field]) -> Field:
    """The second guess at the middle one of five first guesses, in which what stands still has all its lines."""
    field = around[2]
    if field.parity is None:
        return field
    return field._replace(pixels=_with_lines(field.pixels, field.parity, fused(_unmoved(around)).pixels))


def whole(around: Sequence[Field], before: Field | None, after: Field | None) -> Tensor:
    """The picture of the middle one of five first guesses, given the second guesses beside it that there are."""
    pixels, parity, motion = around[2]
    if parity is None:
        return pixels
    moved = []
    if before is not None and motion is not None:
        moved.append(warp(before.pixels, motion))
    if after is not None and after.motion is not None:
        moved.append(warp(after.pixels, reversed_motion(after.motion)))
    sightings = _unmoved(around)
    if moved:
        predicted = (moved[0] + moved[-1]) / 2
        misfit = _seen(pixels - predicted, parity)
        error_var = _across(_energy(misfit), parity, pixels, cubic=False)
        error_var = error_var + _DISAGREEMENT * _energy(_unseen(moved[0] - moved[-1], parity))
        sightings.append(
            _sighting(_unseen(predicted, parity) + _across(misfit, parity, pixels) / 2, blur(error_var, 3))
        )
    return _with_lines(pixels, parity, fused(sightings).pixels)


def _unmoved(around: Sequence[Field]) -> list[Sighting]:
    """Of the unseen lines: interpolation, and the mean of the fields before and after as they lie."""
    earlier, before, frame, after, later = (field.pixels for field in around)
    parity = around[2].parity
    assert parity is not None
    first, second = _unseen(before, parity), _unseen(after, parity)
    still = (first + second) / 2
    change = _seen(frame - (earlier + later) / 2, parity)
    still_var = _DISAGREEMENT * _energy(first - second) + _across(_energy(change), parity, frame, cubic=False) / 4
    # At an end of the clip one side stands for both, and cannot disagree with itself.
    still_var = blur(still_var, 3) * (4 if before is after else 1)

    padded = functional.pad(still, (0, 0, 1, 1), mode="replicate")
    detail = still / 2 - (padded[:, :, :-2] + padded[:, :, 2:]) / 4
    top, above, below, bottom = _nearest(_seen(frame, parity), parity, frame)
    guess = _unseen(frame, parity) + _BORROWED * detail
    roughness = _energy(above + below - top - bottom) / 4 + _energy(above - below) / 8
    # A grille of one-pixel lines is smooth in each field.
    disproof = (blur(_energy(guess - still), 3) - _PROOF * still_var).relu()
    guess_var = _ROUGHNESS * blur(roughness, 3) + disproof / 10
    corrected = still + _across(change, parity, frame, cubic=False) / 4
    return [_sighting(guess, guess_var), _sighting(corrected, still_var)]


def _sighting(pixels: Tensor, error_var: Tensor) -> Sighting:
    return Sighting(pixels, (error_var + _FLOOR) ** -_POWER)


def _grey(pictures: Tensor) -> Tensor:
    return pictures.mean(1, keepdim=True)


def _energy(lines: Tensor) -> Tensor:
    return _grey(lines.square())


def _seen(frame: Tensor, parity: int) -> Tensor:
    return frame[:, :, parity::2]


def _unseen(frame: Tensor, parity: int) -> Tensor:
    return frame[:, :, 1 - parity :: 2]


def _with_lines(frame: Tensor, parity: int, lines: Tensor) -> Tensor:
    return frame.slice_scatter(lines, 2, start=1 - parity, step=2)


def _nearest(lines: Tensor, parity: int, frame: Tensor) -> list[Tensor]:
    """The two seen lines above each unseen line of the frame, and the two below."""
    count = _unseen(frame, parity).shape[2]
    padded = functional.pad(lines, (0, 0, 1 + parity, 2), mode="replicate")
    return [padded[:, :, first : first + count] for first in range(4)]


def _across(lines: Tensor, parity: int, frame: Tensor, *, cubic: bool = True) -> Tensor:
    top, above, below, bottom = _nearest(lines, parity, frame)
    return torch.lerp(above + below, top + bottom, -1 / 8) / 2 if cubic else (above + below) / 2

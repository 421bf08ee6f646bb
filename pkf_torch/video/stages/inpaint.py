"""Filling the parts of a frame that were not observed with what other frames saw there."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.bands import fit
from pkf_torch.ops.holes import along_edges, from_around
from pkf_torch.ops.imaging import blur, per_item, upsample
from pkf_torch.ops.lines import widened
from pkf_torch.ops.motion import reversed_motion, slopes, warp
from pkf_torch.ops.sightings import Sighting, fused
from pkf_torch.ops.specks import local_mean
from pkf_torch.video.stages.choosing import unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead

# The variance of the error of what no frame saw, and the least of any sighting's.
_UNKNOWN = 0.1
_LEAST_VAR = 1e-5
# A guess from around a wide hole errs by this many times the variance of the detail there.
_GUESS_VAR = 16
# Sightings are judged on this many pixels around the holes.
_MARGIN = 12
# Inside a hole, a pixel stays absent if other frames have less than this share in it.
_LEAST_SHARE = 0.3
# Within so many pixels of that, a sighting of more than this error variance is guessed anew too.
_RIM = 6
_DOUBTFUL_VAR = 0.01
# Two motions are compared by their misfits, of up to this much, over so many blurs, and to this power.
_MOST_MISFIT = 0.05
_MISFIT_BLURS = 6
_DECISIVENESS = 20
# Where they fit alike, the usual motion is the surer.
_OWN_HANDICAP = 1.15
# What misses the usual motion by much more than this moves by itself.
_USUAL_MISFIT = 0.03
# Bicubic sampling rings when it is done over and over, unless it has this share of bilinear.
_DAMPING = 0.08

Box = tuple[slice, slice, slice, slice | Tensor]


class Known(NamedTuple):
    """A filled frame; the same from other frames alone, and the variance of its error; and what no frame has shown."""

    pixels: Tensor
    sighted: Tensor
    error_var: Tensor
    absent: Tensor


class Entry(NamedTuple):
    picture: Picture
    motion: Tensor
    towards: Tensor  # where each point of the frame before is in this one


class Inpaint(LookAhead[Entry, Known]):
    """Follows each absent pixel along the motion: back through all of its shot, and up to `lag` frames on.

    It needs the motion and cuts that `Analyse` notes. What no frame saw is guessed from around it, and stays absent.
    """

    def __init__(self, lag: int, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.lag = lag

    def describe(self) -> str:
        return f"inpaint {self.lag} ahead"

    def enter(self, picture: Picture, newest: Entry | None) -> Entry:
        assert picture.motion is not None
        motion = picture.motion
        if newest is not None and (picture.absent is not None or newest.picture.absent is not None):
            motion = _steadied(picture, newest.picture)
        return Entry(picture, motion, reversed_motion(motion))

    def settle(self, waiting: Sequence[Entry], past: Known | None) -> tuple[Picture, Known]:
        picture = waiting[0].picture
        if picture.absent is None:
            none = picture.pixels.new_zeros(()).expand_as(picture.pixels[:, :1])
            return picture, Known(picture.pixels, picture.pixels.clone(), none, none > 0)
        known = unless_repeated(picture, self.tuning, past, lambda: self._filled(waiting, past))
        is_whole = self.tuning.missing == "detect" and holds(~known.absent)
        pixels = torch.where(picture.absent, known.pixels, picture.pixels)
        return picture._replace(pixels=pixels, absent=None if is_whole else known.absent & picture.absent), known

    def _filled(self, waiting: Sequence[Entry], past: Known | None) -> Known:
        picture = waiting[0].picture
        assert picture.absent is not None
        is_lost = per_item(picture.is_lost)
        box = self._box(picture.absent & ~is_lost)
        frame, hole = picture.pixels[box], picture.absent[box]
        places = _places(picture.pixels, box)
        may_look = self.tuning.missing == "detect"
        guess = _guess(frame, hole, may_look=may_look)
        others = [self._later(waiting[1:], places, frame, hole)] if len(waiting) > 1 else []
        if past is not None:
            others.append(_earlier(waiting[0], past, places, frame, hole))
        pixels, precision = fused([guess, *others])
        shown = precision - guess.precision
        unseen = (shown < _LEAST_SHARE * precision) & (blur(hole.to(frame), 2) > 0.99)
        guessed = guess.pixels
        if not (may_look and holds(~unseen)):
            # What no frame saw is better guessed from the sightings around it. Their rim is partly older guesses.
            doubtful = unseen | (hole & (blur(unseen.to(frame), _RIM) > 0) & (shown < 1 / _DOUBTFUL_VAR))
            guessed, is_edge = along_edges(from_around(pixels, doubtful, may_look=may_look), doubtful)
            pixels = torch.where(doubtful, guessed, pixels)
            unseen = unseen & ~is_edge

        error_var = picture.absent * picture.pixels.new_full((), _UNKNOWN)
        known = Known(picture.pixels.clone(), picture.pixels.clone(), error_var, picture.absent.clone())
        filled = hole & ~is_lost
        known.pixels[box] = torch.where(filled, pixels, frame)
        # If the guess went on with them, it would wear down the sightings frame by frame.
        sighted = fused([Sighting(guessed, shown.new_full((), 1 / _UNKNOWN)), *others])
        known.sighted[box] = torch.where(filled, sighted.pixels, frame)
        known.error_var[box] = torch.where(filled, 1 / sighted.precision, error_var[box])
        known.absent[box] = torch.where(filled, unseen, hole)
        if past is None or (self.tuning.missing == "detect" and holds(~is_lost)):
            return known
        # The frame after a gap has the motion across it.
        waits = is_lost & ~per_item(picture.is_cut)
        sighted_pixels = past.sighted.where(waits, known.sighted)
        return known._replace(sighted=sighted_pixels, error_var=past.error_var.where(waits, known.error_var))

    def _box(self, holes: Tensor) -> Box:
        """Around the holes of all the items. Columns far from any are left out, as those between two scratches are."""
        everything = slice(None)
        if self.tuning.missing == "planned":
            return everything, everything, everything, everything
        rows = holes.any((0, 1, 3)).nonzero().flatten().tolist() or [0]
        near = widened(holes.any((0, 1, 2), keepdim=True), _MARGIN).flatten()
        columns = near.nonzero().flatten() if near.any() else slice(1)
        return everything, everything, slice(max(rows[0] - _MARGIN, 0), rows[-1] + 1 + _MARGIN), columns

    def _later(self, entries: Sequence[Entry], places: Tensor, frame: Tensor, hole: Tensor) -> Sighting:
        """From the first later frame that shows each point."""
        pixels = torch.zeros_like(frame)
        steps = torch.zeros_like(frame[:, :1])
        is_sought = torch.ones_like(hole)
        for count, (later, _, towards) in enumerate(entries, 1):
            places = places + _at(towards, places)
            is_sought = is_sought & _is_inside(places) & ~per_item(later.is_cut)
            is_shown = is_sought
            if later.absent is not None:
                # Bicubic sampling reaches two pixels.
                is_shown = is_sought & (_at(later.absent.to(frame), places, "bicubic").abs() < 1e-3)
            if self.tuning.missing == "planned" or not holds(~is_shown):
                pixels = torch.where(is_shown, _at(later.pixels, places, "bicubic"), pixels)
            steps = steps.masked_fill(is_shown, count)
            is_sought = is_sought & ~is_shown
            if self.tuning.missing == "detect" and holds(~(is_sought & hole)):
                break
        step_var = _step_var(pixels - frame, ~hole & (steps > 0))
        return Sighting(pixels, (steps > 0) * _precision(steps * step_var))


def _earlier(entry: Entry, past: Known, places: Tensor, frame: Tensor, hole: Tensor) -> Sighting:
    places = places + _at(entry.motion, places)
    pixels = torch.lerp(_at(past.sighted, places, "bicubic"), _at(past.sighted, places), _DAMPING)
    error_var = _at(past.error_var, places)
    is_shown = _is_inside(places) & ~per_item(entry.picture.is_cut)
    step_var = _step_var(pixels - frame, ~hole & is_shown & (error_var < _LEAST_VAR))
    return Sighting(pixels, is_shown * _precision(error_var + step_var))


def _steadied(picture: Picture, last: Picture) -> Tensor:
    """The motion, or the whole picture's usual motion where that fits better: a hole drags the motion near it."""
    assert picture.motion is not None
    own = picture.motion
    now, before = (_grey_and_absent(each) for each in (picture, last))
    usual = own.detach().flatten(2).median(2).values[..., None, None]
    for _ in range(2):
        usual = _refined(usual, before, now)
    usual = usual.expand_as(own)
    moved = torch.stack([warp(before, motion.detach(), "bilinear") for motion in (own, usual)], 2)
    known = (now[:, 1:] + moved[:, 1].sum(1, keepdim=True) < 1e-3).to(now)
    misfits = (moved[:, 0] - now[:, :1]).abs().clamp_max(_MOST_MISFIT) * known
    by_own, by_usual = (blur(fit(misfits, own.shape[2:]), _MISFIT_BLURS) + 1e-7).split(1, 1)
    return torch.lerp(own, usual, (_DECISIVENESS * (_OWN_HANDICAP * by_own / by_usual).log()).sigmoid())


def _refined(shift: Tensor, before: Tensor, now: Tensor) -> Tensor:
    """A Lucas–Kanade step for the whole picture, at full size. An error in it would add up over every frame."""
    moved = warp(before, shift, "bilinear")
    change = now[:, :1] - moved[:, :1]
    gradient = torch.cat(slopes((now[:, :1] + moved[:, :1]) / 2), 1)
    weight = (now[:, 1:] + moved[:, 1:] < 1e-3) / (1 + (change / _USUAL_MISFIT).square()).square()
    weighted = (weight * gradient).flatten(2)
    xx, xy, xt, _, yy, yt = (weighted @ torch.cat([gradient, change], 1).flatten(2).mT).flatten(1).unbind(1)
    xx, yy = (part + 1e-3 * (xx + yy) + 1e-6 for part in (xx, yy))
    step = torch.stack([(yy * xt - xy * yt) / now.shape[3], (xx * yt - xy * xt) / now.shape[2]], 1)
    return shift + (2 * step / (xx * yy - xy * xy)[:, None])[..., None, None]


def _grey_and_absent(picture: Picture) -> Tensor:
    grey = picture.pixels.detach().mean(1, keepdim=True)
    absent = torch.zeros_like(grey) if picture.absent is None else picture.absent.to(grey)
    # Halving them would turn a fine pattern into a coarse one that moves another way.
    return blur(torch.cat([grey, absent], 1))


def _guess(frame: Tensor, hole: Tensor, *, may_look: bool) -> Sighting:
    pixels = from_around(frame, hole, may_look=may_look)
    grey = pixels.detach().mean(1, keepdim=True)
    variance = _GUESS_VAR * _around((grey - local_mean(grey)).square(), ~hole)
    # A thin hole is better known from its sides than a wide one.
    return Sighting(pixels, 1 / (variance * blur(hole.to(grey), 8).square() + _LEAST_VAR))


def _step_var(misfit: Tensor, known: Tensor) -> Tensor:
    """What one step along the motion adds to the error, as seen around the holes. Blurring leaves the noise out."""
    return _around(blur(misfit.detach().mean(1, keepdim=True) * known).square(), known) + _LEAST_VAR


def _around(values: Tensor, known: Tensor) -> Tensor:
    """At each pixel, the mean of the nearest known values."""
    cells = [-(-side // 8) for side in values.shape[2:]]
    sums = blur(fit(torch.cat([values * known, known.to(values)], 1), cells))
    # Further inside a hole, ever wider means take over.
    sums = sums + 1e-2 * blur(sums, 8) + 1e-4 * sums.mean((2, 3), keepdim=True)
    return upsample(sums[:, :1] / (sums[:, 1:] + 1e-12), values.shape[2:])


def _precision(error_var: Tensor) -> Tensor:
    return (1 / error_var.clamp_min(_LEAST_VAR) - 1 / _UNKNOWN).relu()


def _places(pictures: Tensor, box: Box) -> Tensor:
    """Of a box's pixels, from -1 to 1 across the picture: (batch, 2, rows, columns)."""
    sides = pictures.shape[2:]
    y, x = ((2 * torch.arange(side, device=pictures.device).to(pictures) + 1) / side - 1 for side in sides)
    return torch.stack(torch.meshgrid(x[box[3]], y[box[2]], indexing="xy")).expand(len(pictures), -1, -1, -1)


def _at(pictures: Tensor, places: Tensor, mode: str = "bilinear") -> Tensor:
    return functional.grid_sample(pictures, places.movedim(1, -1), mode, "border", False)


def _is_inside(places: Tensor) -> Tensor:
    return places.abs().amax(1, keepdim=True) < 1

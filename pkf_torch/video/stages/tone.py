"""Evening out jumps in each channel's level and contrast, while fades pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import at_most, fit
from pkf_torch.ops.imaging import blur, or_one, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.ops.tone import retoned, tone_of
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Picture, Tracking
from pkf_torch.video.stages.stage import Stage

_REDUCTION = 4
# The share of a lasting change that is accepted each frame, and how fast the statistics follow.
_LEAST_GAIN = 0.05
_PACE = 0.06
# A correction is at most this many standard deviations of the flicker seen, so a steady clip is left alone.
_MOST_CORRECTION = 3.5
# How many frames of flicker the first guess at the guide's say is worth.
_DOUBT = 10
# The real change at which a place begins to count less.
_CHANGED = 0.3
# A step is fitted again so many times, without the places that miss it by this many times the usual variance.
_REFITS = 2
_OUTLYING = 6
# Steps are in shares of the spread. Below the first, they tell nothing. A jump is above the second, beyond any flicker.
_SLIGHT = 0.02
_LEAST_JUMP = 0.05
# The share of a jump that is accepted each frame, so that the frames' own range comes back in the end.
_JUMP_GAIN = 0.007
# What undoing a jump would take out of the frames' range is squeezed into at most this share of it, at that end.
_MOST_SQUEEZED = 0.2


class Flicker(NamedTuple):
    """Of the steps in tone that the guide does not explain. A tone is (batch, 2, channels): level, then contrast."""

    last: Tensor
    variance: Tensor
    covariance: Tensor  # (batch, channels): of the level with the contrast


class Regression(NamedTuple):
    """Sums of products with the guide's steps."""

    misses: Tensor  # of the first guess
    contrast_misses: Tensor  # (batch, channels): the contrast's, with the level's steps
    squares: Tensor


class Toning(NamedTuple):
    small: Tensor
    reference: Tensor
    frames: Tensor  # since the last cut
    level: Tensor  # (batch, channels): about which the errors of contrast are taken
    error: Tensor  # how far the frames' tone is from the steady one
    held: Tensor  # the part of the error that came in jumps
    flicker: Flicker
    regression: Regression
    extent: Tensor  # (batch, 2, channels): the least and the greatest value so far


class Tone(Stage[Toning]):
    """Each step in tone is flicker, but for what the guide's own step explains. It needs what `Track` notes."""

    takes_colours = False

    def advance(self, picture: Picture, memory: Toning | None) -> tuple[Picture, Toning]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Toning | None) -> tuple[Picture, Toning]:
        pixels, motion = picture.pixels, picture.motion
        small = fit(pixels, [-(-side // _REDUCTION) for side in pixels.shape[2:]]).clone()
        tracking = picture.tracking or Tracking(small)
        # Spreads can be compared only at one size.
        reference = at_most(tracking.reference, small.shape[2:]).clone()
        own_extent = torch.stack([pixels.amin((2, 3)), pixels.amax((2, 3))], 1)
        if memory is None or motion is None or tracking.change is None:
            return picture, _first(small, reference, own_extent)
        going_on = ~picture.is_cut[:, None, None]
        moved = warp(memory.small, motion)
        weight = _unchanged(small, moved, tracking.change)
        tone, last_tone = _tones(small, moved, weight)
        step = surprise = _step(tone, last_tone) * going_on
        jump = torch.zeros_like(step)
        regression = memory.regression
        bound = _jump_bound(memory)
        if picture.given.guide is not None:
            guided = _step(*_tones(reference, warp(memory.reference, motion), weight)) * going_on
            # With as many channels as its guide, a model is first taken to follow the guide's fades.
            is_alike = guided.shape == step.shape
            guided = guided if is_alike else guided.mean(2, keepdim=True)
            miss = step - guided if is_alike else step
            surprise = miss - guided * _slope(_with_step(regression, miss, guided), miss, memory)
            jump = surprise * (surprise.abs() > bound).any(1, keepdim=True)
            regression = _with_step(regression, miss - jump, guided)
        frames = memory.frames * going_on + 1
        pace = (1 / (memory.frames - 1).clamp_min(1)).clamp_min(_PACE) * going_on
        # A jump counts a little, so that flicker which sets in late is known for what it is.
        flicker = _with_surprise(memory.flicker, surprise - jump + jump.clamp(-bound / 2, bound / 2), pace)

        # As a picture fades, so does the error of its mean.
        fading = torch.stack([(step - surprise)[:, 1].exp(), torch.ones_like(step[:, 1])], 1)
        error, held = (fading * _about(part, last_tone[:, 0] - memory.level) for part in (memory.error, memory.held))
        units = _units((tone + last_tone) / 2)
        passing = (1 - (1 / frames).clamp_min(_LEAST_GAIN)) * (error - held + units * (surprise - jump))
        # In the first frames, flicker can look like a fade by chance. A guide shows that it is none.
        early_var = 0 if picture.given.guide is None else (error / units + surprise).square() * (2 / memory.frames) ** 2
        most = _MOST_CORRECTION * units * _root(flicker.variance + early_var / 4)
        held = (1 - _JUMP_GAIN) * (held + units * jump) * going_on
        error = passing.clamp(-most, most) + held
        # A jump is over once it has been taken back, or flicker has been seen that is as large.
        held = held.clamp(error.clamp_max(0), error.clamp_min(0))
        held = held * (held.abs() > 2 * most).any(1, keepdim=True)
        share = min(self.tuning.strength, 1)
        both = torch.cat([memory.extent, own_extent], 1)
        extent = torch.stack([both.amin(1), both.amax(1)], 1)
        reach = retoned(own_extent.mT[..., None], tone, share * held)[..., 0].mT
        pixels = _squeezed(retoned(pixels, tone, share * error), reach, extent)
        now = Toning(small, reference, frames, tone[:, 0], error, held, flicker, regression, extent)
        return picture._replace(pixels=pixels), now


def _first(small: Tensor, reference: Tensor, extent: Tensor) -> Toning:
    zeros = small.new_zeros(len(small), 2, small.shape[1])
    flicker = Flicker(zeros, zeros, zeros[:, 0])
    regression = Regression(zeros, zeros[:, 0], zeros)
    return Toning(small, reference, zeros[:, :1, :1] + 1, small.mean((2, 3)), zeros, zeros, flicker, regression, extent)


def _squeezed(pixels: Tensor, reach: Tensor, extent: Tensor) -> Tensor:
    """Pixels that span `reach`, brought within `extent` by a curve that keeps their order and bends at its ends."""
    widest = _MOST_SQUEEZED * extent.diff(dim=1)[:, 0, :, None, None]
    for end, sign in enumerate((-1, 1)):
        edge, furthest = (sign * part[:, end, :, None, None] for part in (extent, reach))
        excess = (furthest - edge).relu()
        room = torch.minimum(excess, widest)
        beyond = torch.minimum((sign * pixels - (edge - room)).relu(), room + excess)
        # Its slope is 1 where it begins, and it takes the furthest value to the edge.
        bent = beyond * excess / or_one(excess + room)
        pixels = pixels - sign * beyond * bent / or_one(room + bent)
    return pixels


def _unchanged(now: Tensor, before: Tensor, change: Tensor) -> Tensor:
    """Weights for the places that can say how the tone moved: the guide is as it was, and one change of tone fits."""
    weight = still = fit(1 / (1 + (blur(change) / _CHANGED).square()).square(), now.shape[2:]) + 1e-8
    for _ in range(_REFITS):
        tone, last_tone = _tones(now, before, weight)
        misfit = (retoned(now, tone, tone - last_tone) - before).square().mean(1, keepdim=True)
        usual = (weight * misfit).mean((2, 3), keepdim=True) / weight.mean((2, 3), keepdim=True)
        floor = _LEAST_JUMP**2 * per_item((2 * last_tone[:, 1]).exp().mean(1))
        weight = still / (1 + misfit / (_OUTLYING * usual + floor)).square()
    return weight


def _tones(now: Tensor, before: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The tones of two pictures, wherever their zero lies."""
    weight = fit(weight, now.shape[2:])
    least_var = 1e-4 * (now.var((2, 3), correction=0) + before.var((2, 3), correction=0)).mean(1, keepdim=True)
    return tone_of(now, weight, least_var=least_var), tone_of(before, weight, least_var=least_var)


def _step(tone: Tensor, last: Tensor) -> Tensor:
    """In shares of the spread, which means the same for the frames as for their guide, and throughout a fade."""
    return (tone - last) / _units((tone + last) / 2)


def _with_step(last: Regression, miss: Tensor, guided: Tensor) -> Regression:
    products = Regression(miss * guided, miss[:, 1] * guided[:, 0], guided.square())
    return Regression(*((1 - _PACE) * total + new for total, new in zip(last, products, strict=True)))


def _slope(regression: Regression, miss: Tensor, memory: Toning) -> Tensor:
    """How much more of the guide's step the frames take than was first guessed."""
    flicker = memory.flicker
    # Flicker of gain moves the level with the contrast. Without that part, the level's slope is known far sooner.
    coupling = flicker.covariance / or_one(flicker.variance[:, 1]) * (1 - (2 / memory.frames[:, 0]) ** 2).relu()
    zeros = torch.zeros_like(coupling)
    misses = regression.misses - torch.stack([coupling * regression.contrast_misses, zeros], 1)
    variance = flicker.variance - torch.stack([coupling * flicker.covariance, zeros], 1)
    doubt = _DOUBT * torch.maximum(variance, (2 * miss / memory.frames).square()) + _SLIGHT**2
    return misses / (regression.squares + doubt)


def _jump_bound(memory: Toning) -> Tensor:
    """The largest step that could be flicker. In the first frames little is known of that."""
    flicker = 2 * _MOST_CORRECTION * _root(memory.flicker.variance)
    return (flicker + _LEAST_JUMP) * (1 + (4 / memory.frames) ** 4)


def _with_surprise(flicker: Flicker, surprise: Tensor, pace: Tensor) -> Flicker:
    # The second difference is blind to a steady fade. Of white flicker it has six times the variance.
    bend = surprise - flicker.last
    variance = torch.lerp(flicker.variance, bend.square() / 6, pace)
    return Flicker(surprise, variance, torch.lerp(flicker.covariance, bend[:, 0] * bend[:, 1] / 6, pace[:, 0]))


def _about(error: Tensor, further: Tensor) -> Tensor:
    """The same correction, told about a level that is this much further up."""
    shift, log_gain = error.unbind(1)
    return torch.stack([shift + further * (1 - (-log_gain).exp()), log_gain], 1)


def _units(tone: Tensor) -> Tensor:
    return torch.stack([tone[:, 1].exp(), torch.ones_like(tone[:, 1])], 1)


def _root(variance: Tensor) -> Tensor:
    """With a gradient at 0."""
    return variance * or_one(variance).rsqrt()

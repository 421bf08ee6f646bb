"""Evening out jumps in each channel's level and contrast, while fades pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import or_one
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
_DOUBT = 40
# The median real change above which a frame is a cut.
_CUT = 1.0


class Toning(NamedTuple):
    small: Tensor
    reference: Tensor
    frames: Tensor  # since the last cut
    error: Tensor  # how far the frames' tone is from the steady one
    surprise: Tensor  # the last step in tone that the guide did not explain
    flicker_var: Tensor
    # Sums for the regression of the frames' steps on the guide's.
    products: Tensor
    squares: Tensor


class Tone(Stage[Toning]):
    """Each step in tone is flicker, but for what the guide's own step explains. It needs what `Track` notes."""

    takes_colours = False

    def advance(self, picture: Picture, memory: Toning | None) -> tuple[Picture, Toning]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Toning | None) -> tuple[Picture, Toning]:
        pixels = picture.pixels
        small = fit(pixels, [-(-side // _REDUCTION) for side in pixels.shape[2:]]).clone()
        tracking = picture.tracking or Tracking(small)
        reference = tracking.reference.clone()
        tone = tone_of(small)
        zeros = torch.zeros_like(tone)
        if memory is None or picture.motion is None or tracking.change is None:
            return picture, Toning(small, reference, zeros[:, :1, :1] + 1, zeros, zeros, zeros, zeros, zeros)
        going_on = (tracking.change.flatten(1).median(1).values < _CUT)[:, None, None]
        step = (tone - tone_of(warp(memory.small, picture.motion))) * going_on
        frames = memory.frames * going_on + 1
        surprise, products, squares = step, zeros, zeros
        if picture.given.guide is not None:
            guided = _guide_step(reference, warp(memory.reference, picture.motion), tone) * going_on
            products = (1 - _PACE) * memory.products + step * guided
            squares = (1 - _PACE) * memory.squares + guided.square()
            # With as many channels as its guide, a model is first taken to follow the guide's fades.
            expected = float(reference.shape[1] == pixels.shape[1])
            early_var = (step - expected * guided).square() * (memory.frames < 3)
            doubt = _DOUBT * torch.maximum(memory.flicker_var, early_var)
            surprise = step - guided * (products + doubt * expected) / or_one(squares + doubt)
        # The second difference is blind to a steady fade. Of white flicker it has six times the variance.
        seen_var = (surprise - memory.surprise).square() / 6
        pace = (1 / (memory.frames - 1).clamp_min(1)).clamp_min(_PACE) * going_on
        flicker_var = torch.lerp(memory.flicker_var, seen_var, pace)
        most = _MOST_CORRECTION * flicker_var * or_one(flicker_var).rsqrt()
        # As a picture fades, so does the error of its mean.
        fading = torch.stack([(step - surprise)[:, 1].exp(), torch.ones_like(step[:, 1])], 1)
        error = (1 - (1 / frames).clamp_min(_LEAST_GAIN)) * (memory.error * fading + surprise)
        error = torch.clamp(error, -most, most)
        pixels = retoned(pixels, tone, error)
        return picture._replace(pixels=pixels), Toning(
            small, reference, frames, error, surprise, flicker_var, products, squares
        )


def _guide_step(reference: Tensor, moved: Tensor, tone: Tensor) -> Tensor:
    """The guide's step in tone, in the units and for the channels of frames that have this `tone`."""
    now = tone_of(reference)
    shift, log_gain = (now - tone_of(moved)).unbind(1)
    step = torch.stack([shift * (-now[:, 1]).exp(), log_gain], 1)
    step = step if step.shape == tone.shape else step.mean(2, keepdim=True)
    return step * torch.stack([tone[:, 1].exp(), torch.ones_like(tone[:, 1])], 1)

"""What realism's network is trained to minimise: distances in VGG-16's features, within a budget of error."""

import functools
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from pkf_torch.metrics.vgg import VggDistances, max_pool, unit_length
from pkf_torch.ops.imaging import bicubic
from pkf_torch.ops.motion import warp
from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.models.objective import StepResult, log_errors
from pkf_torch.video.models.spectral.model import SpectralModel
from pkf_torch.video.models.spectral.objectives import SpectralObjective, denoised, through
from pkf_torch.video.models.spectral.stages.detail import NetworkUpdate
from pkf_torch.video.models.spectral.stages.enlarge import Enlarge
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.tuning import Tuning

# The features are of a piece of this side, in a new place each time, so that no pattern can follow the pooling's grid.
_SIDE = 64
# The fifth stage has 16 places in such a piece, and its gradient is mostly noise.
_STAGES = 4
# These are beside LPIPS, and all but the first are on the log of a squared error.
_TEXTURE_WEIGHT = 2.0
_ERROR_WEIGHT = 0.01
_BOILING_WEIGHT = 0.01
_OVERSPENDING_WEIGHT = 0.08
# What denoising takes from real H.264 and HEVC is mostly texture, far more than in generated clips. So realism is also
# taught to give back this share of it, which the tuning clips chose.
_GIVEN_BACK = 0.95
_GIVING_WEIGHT = 0.15
# Realism may cost this many dB at each scale, but no more than restoring gained. Past that it pays more.
_BUDGETS = {1: 0.6, 2: 0.8, 4: 1.0}


class RealismObjective(SpectralObjective):
    def __init__(self, scale: int, model: SpectralModel) -> None:
        vgg = VggDistances()
        super().__init__(functools.partial(_realism, vgg), f"detail.by{scale}", model)
        self.vgg = vgg


def _realism(vgg: VggDistances, model: SpectralModel, clips: Clips, state: Any) -> StepResult:
    """The scale is that of the clips, and their last two frames are judged."""
    scale = clips.scale
    denoising, enlarging, carried = state or (None, None, None)
    tuning = Tuning(realism=1, missing="planned")
    plain, denoising = denoised(model, clips, denoising)
    if scale > 1:
        with torch.no_grad():
            plain, enlarging = through(Enlarge(model.upscaler, scale, tuning=tuning), plain, enlarging)
    real, carried = through(Realism(NetworkUpdate(model.detail, scale, tuning), tuning), plain, carried)
    shown = torch.stack([picture.pixels for picture in real])
    real, plain, clips = real[-2:], plain[-2:], Clips(*(part[-2:] for part in clips))
    output = shown[-2:]
    estimate = torch.stack([picture.pixels for picture in plain]).clamp(0, 1)

    least_error = log_errors(estimate, clips.clean)
    given = torch.stack([bicubic(frame, scale) for frame in clips.damaged])
    budget = (log_errors(given, clips.clean) - least_error).clamp(0, _BUDGETS[scale] * math.log(10) / 10)
    cost = log_errors(output, clips.clean) - least_error
    losses = _ERROR_WEIGHT * cost + _OVERSPENDING_WEIGHT * (cost - budget).relu()
    losses = losses + _BOILING_WEIGHT * _boiling(output - clips.clean, real[-1].motion)
    shortfall = (_GIVEN_BACK - _share(output - estimate, given - estimate)).relu()
    losses = losses + _GIVING_WEIGHT * clips.is_deblocked[0] * shortfall.square()
    losses = losses + _perceptual(vgg, *_pieces(output, clips.clean))
    return StepResult(losses, (shown,), (denoising, enlarging, carried))


def _share(offset: Tensor, removed: Tensor) -> Tensor:
    """How much of the removed grey level the offset holds. If next to nothing was removed, that is all of it."""
    offset, removed = offset.mean(2), removed.mean(2)
    floor = (0.3 / 255) ** 2
    return ((offset * removed).mean((0, 2, 3)) + floor) / (removed.square().mean((0, 2, 3)) + floor)


def _boiling(errors: Tensor, motion: Tensor | None) -> Tensor:
    """The log of how much the error changes along the motion."""
    first, second = errors[0], errors[-1]
    return log_errors(second[None], (first if motion is None else warp(first, motion))[None])


def _pieces(output: Tensor, clean: Tensor) -> tuple[Tensor, Tensor]:
    """Of one frame, since the next teaches the same. Validation takes the last one's middle, so that scores compare."""
    spare = max(output.shape[-1] - _SIDE, 0)
    time, top, left = -1, spare // 2, spare // 2
    if output.requires_grad:
        time, top, left = (int(torch.randint(count, ())) for count in (len(output), spare + 1, spare + 1))
    output, clean = (clip[time, ..., top : top + _SIDE, left : left + _SIDE] for clip in (output, clean))
    return output, clean


def _perceptual(vgg: VggDistances, output: Tensor, clean: Tensor) -> Tensor:
    """LPIPS, and DISTS's term for each channel's mean, for each picture.

    The rest of DISTS has little weight and a gradient so rough that nothing is learned.
    """
    ours, theirs = (list(itertools.islice(vgg.features(frames, max_pool), _STAGES)) for frames in (output, clean))
    lpips = vgg.between_units(map(unit_length, ours), map(unit_length, theirs))
    our_means, their_means = (torch.cat([maps.mean((2, 3)) for maps in stages], 1) for stages in (ours, theirs))
    unlikeness = (our_means - their_means).square() / (our_means.square() + their_means.square() + 0.01)
    # The first three of DISTS's channels are the colours.
    texture = unlikeness @ vgg.dists_weights[0, 3 : 3 + unlikeness.shape[1]]
    return lpips + _TEXTURE_WEIGHT * texture

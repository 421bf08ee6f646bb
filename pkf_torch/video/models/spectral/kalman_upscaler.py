"""Enlarging from many frames: a Kalman filter whose state is the luma at the output's size.

Each frame, the state is moved along the motion and reduced. What the frame has beyond that is the innovation, which
updates the state. A network sets the gain between that and what a single-frame upscaler makes of the frame, and
corrects the result.

Fine detail reaches a small frame only as aliases of coarse detail. How to tell the two apart depends on where, within
a pixel, the earlier frames took their samples. The state keeps that as a phasor, which stands for its covariance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import blur, downsample, per_item, upsample
from pkf_torch.ops.motion import refined_motion, warp
from pkf_torch.video.models.spectral.fuser import Fuser
from pkf_torch.video.models.spectral.layers import soft_clipped, zero_initialised
from pkf_torch.video.models.spectral.upscaler import (
    LargeFrame,
    ResidualBlocks,
    ResidualUpscaler,
    SmallFrame,
    Upscaler,
    channels_last,
    consistent_upsample,
)

# The channels that the network remembers at the frame's size. The last few are pooled over the frame.
_HIDDEN = 18
_POOLED = 3
# Below this squared distance between phasors, a frame's samples are too near the earlier ones to unfold aliases.
_LEAST_NOVELTY = 0.3


class LargeState(NamedTuple):
    luma: Tensor
    hidden: Tensor
    # The mean of exp(2πi · place) over the samples taken, in the frame's pixels: real x and y, then imaginary x and y.
    phasors: Tensor


class Updated(NamedTuple):
    known: Tensor  # the detail that the updated state has beyond interpolation
    shown: Tensor  # all that the network is shown of the past
    phasors: Tensor  # of the earlier frames' samples


class ScaleFilter(nn.Module):
    """The filter for one scale. Its network works at the frame's size, with a channel for each part of a pixel."""

    def __init__(self, scale: int, width: int, blocks: int) -> None:
        super().__init__()
        self.scale = scale
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.unfold = zero_initialised(nn.Conv2d(5, scale**2, 5, padding=2))
        self.past = Convolution(13 + scale**2 + _HIDDEN, width)
        self.present = Convolution(scale**2, width)
        self.blocks = ResidualBlocks(width, blocks)
        self.exit = zero_initialised(Convolution(width, scale**2 + 6 + _HIDDEN))

    def forward(self, frame: SmallFrame, state: LargeState | None) -> LargeFrame:
        assert frame.alone is not None
        scale = self.scale
        luma, chroma = frame.estimate.split([1, 2], 1)
        interpolated = consistent_upsample(luma, scale)
        guessed = functional.pixel_unshuffle(frame.alone - interpolated, scale)
        updated = self._start(frame, guessed)
        if state is not None and frame.motion is not None and frame.is_first is not None:
            # The network alone would leave fine lines of the last shot, which no small frame can contradict.
            choices = zip(updated, self._update(frame, frame.motion, interpolated, state), strict=True)
            updated = Updated(*(torch.where(per_item(frame.is_first), *pair) for pair in choices))
        known, past, phasors = updated
        detail = frame.estimate - blur(frame.estimate, 3)
        features = self.past(channels_last(past), added=self.entry(channels_last(8 * detail)))
        features = self.present(channels_last(8 * guessed), added=features)
        outputs = self.exit(self.blocks(features)).to(luma).contiguous()
        correction, gain, tint, recolouring, hidden, kept = outputs.split([scale**2, 1, 2, 2, _HIDDEN, 1], 1)
        detail = functional.pixel_shuffle(torch.lerp(guessed, known, gain.sigmoid()) + correction / 32, scale)
        luma = interpolated + detail
        # Colour mostly changes where brightness does, so chroma takes a share of the luma's detail.
        chroma = consistent_upsample(chroma + recolouring / 64, scale)
        chroma = torch.addcmul(chroma, upsample(tint / 8, detail.shape[2:]), detail)
        phasors = torch.lerp(_own_phasors(kept), phasors, (kept + 0.5).sigmoid())
        # The bounds keep a long stream stable.
        state = LargeState(luma.clamp(-1, 3), _pooled(soft_clipped(hidden), guessed), phasors)
        return LargeFrame(torch.cat([luma, chroma], 1), state)

    def _start(self, frame: SmallFrame, guessed: Tensor) -> Updated:
        ones = torch.ones_like(frame.removed)
        blank = torch.zeros_like(ones).expand(-1, 11 + self.scale**2 + _HIDDEN, -1, -1)
        # DistributedDataParallel fails on weights that get no gradient.
        known = guessed + sum(0 * weight.sum() for weight in self.unfold.parameters())
        return Updated(known, torch.cat([ones, soft_clipped(30 * frame.removed), blank], 1), _own_phasors(ones))

    def _update(self, frame: SmallFrame, motion: Tensor, interpolated: Tensor, state: LargeState) -> Updated:
        observation = frame.estimate[:, :1]
        # Gradients through the motion are rough, and training does better without them.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            motion = refined_motion(motion, state.luma, observation)
        predicted = warp(state.luma, motion)
        hidden = warp(state.hidden, motion, "bilinear")
        # How the frame was made small is not known, so the network keeps a guess between two usual ways.
        by_area = downsample(predicted, self.scale)
        by_bicubic = functional.interpolate(predicted, observation.shape[2:], mode="bicubic", antialias=True)
        innovation = observation - torch.lerp(by_area, by_bicubic, 0.5 + hidden[:, -1:])
        phasors = _moved_phasors(state.phasors, motion)
        novelty = _own_phasors(observation) - phasors
        distance = (novelty[:, :2].square() + novelty[:, 2:].square()).repeat(1, 2, 1, 1)
        surprise = soft_clipped(20 * innovation)
        aliases = 2 * surprise * novelty / (distance + _LEAST_NOVELTY)
        updated = predicted + consistent_upsample(innovation, self.scale)
        known = functional.pixel_unshuffle(updated - interpolated, self.scale)
        known = known + self.unfold(torch.cat([surprise, aliases], 1)) / 8
        misfit = blur(innovation.square()).add_(1e-5).log() / 4 + 2
        shown = [-torch.ones_like(observation), soft_clipped(30 * frame.removed), surprise, 30 * (by_area - by_bicubic)]
        shown += [misfit, 8 * known, hidden, novelty, aliases]
        return Updated(known, torch.cat(shown, 1), phasors)


def _pooled(hidden: Tensor, detail: Tensor) -> Tensor:
    """How a clip was made small is the same all over it, and shows most where there is detail."""
    weights = detail.abs().mean(1, keepdim=True).detach() + 1e-4
    local, whole = hidden.split([_HIDDEN - _POOLED, _POOLED], 1)
    mean = (weights * whole).mean((2, 3), keepdim=True) / weights.mean((2, 3), keepdim=True)
    return torch.cat([local, mean.expand_as(whole)], 1)


def _own_phasors(like: Tensor) -> Tensor:
    """A frame's samples lie on whole pixels."""
    ones = torch.ones_like(like).expand(-1, 2, -1, -1)
    return torch.cat([ones, torch.zeros_like(ones)], 1)


def _moved_phasors(phasors: Tensor, motion: Tensor) -> Tensor:
    """They go along the motion, and turn once for each pixel of it."""
    height, width = phasors.shape[2:]
    x, y = upsample(motion, (height, width)).split(1, 1)
    angle = torch.cat([math.pi * width * x, math.pi * height * y], 1)
    cosine, sine = angle.cos(), angle.sin()
    real, imaginary = warp(phasors, motion, "bilinear").split(2, 1)
    return torch.cat([real * cosine - imaginary * sine, real * sine + imaginary * cosine], 1)


class KalmanUpscaler(Upscaler):
    """A single-frame upscaler, and on top of it a filter and a fuser for 2× and for 4×."""

    def __init__(
        self, *, width: int, blocks: int, width2: int, blocks2: int, width4: int, blocks4: int, fuser_blocks: int
    ) -> None:
        super().__init__()
        self.single_frame = ResidualUpscaler(width, blocks)
        self.by2 = ScaleFilter(2, width2, blocks2)
        self.by4 = ScaleFilter(4, width4, blocks4)
        self.fuser2 = Fuser(2, width2, fuser_blocks, _HIDDEN)
        self.fuser4 = Fuser(4, width4, fuser_blocks, _HIDDEN)

    def unused_at(self, scale: int, *, looks_ahead: bool) -> list[nn.Module]:
        filters = [part for part in (self.by2, self.by4) if scale not in (1, part.scale)]
        return [*filters, *(part for part in (self.fuser2, self.fuser4) if part.scale != scale or not looks_ahead)]

    def prepare(self, frame: SmallFrame, scale: int) -> SmallFrame:
        alone = frame.estimate
        for _ in range(scale // 2):
            alone = self.single_frame.doubled(alone)
        return frame._replace(alone=alone[:, :1])

    def forward(self, frame: SmallFrame, state: LargeState | None, *, scale: int) -> LargeFrame:
        return (self.by2 if scale == 2 else self.by4)(frame, state)

    def fuse(self, frame: SmallFrame, forwards: LargeFrame, backwards: LargeFrame, share: Tensor, scale: int) -> Tensor:
        hidden = torch.cat([forwards.state.hidden, backwards.state.hidden], 1)
        return (self.fuser2 if scale == 2 else self.fuser4)(frame, forwards.colours, backwards.colours, hidden, share)

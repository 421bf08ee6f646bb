"""Enlarging from many frames: a Kalman filter whose state is the luma at the output's size.

Each frame, the state is moved along the motion and reduced. What the frame has beyond that is the innovation, which
updates the state. A network sets the gain between that and what a single-frame upscaler makes of the frame, and
corrects the result.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import bicubic, blur, downsample, upsample
from pkf_torch.ops.motion import refined_motion, warp
from pkf_torch.video.networks.layers import LEAK, soft_clipped, zero_initialised
from pkf_torch.video.networks.upscaler import ResidualUpscaler, SmallFrame, Upscaler, consistent_upsample

# The channels that the network remembers at the frame's size.
_HIDDEN = 11


class LargeState(NamedTuple):
    luma: Tensor
    hidden: Tensor


class ScaleFilter(nn.Module):
    """The filter for one scale. Its network works at the frame's size, with a channel for each part of a pixel."""

    def __init__(self, scale: int, width: int, blocks: int) -> None:
        super().__init__()
        self.scale = scale
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.past = Convolution(5 + scale**2 + _HIDDEN, width)
        self.present = Convolution(scale**2, width)
        self.blocks = nn.ModuleList(Convolution(width, width) for _ in range(blocks))
        self.exit = zero_initialised(Convolution(width, scale**2 + 5 + _HIDDEN))

    def forward(
        self, frame: SmallFrame, state: LargeState | None, realism: Tensor | float
    ) -> tuple[Tensor, LargeState]:
        assert frame.alone is not None
        assert frame.boost is not None
        scale = self.scale
        luma, chroma = frame.estimate.split([1, 2], 1)
        interpolated = consistent_upsample(luma, scale)
        guessed = functional.pixel_unshuffle(frame.alone - interpolated, scale)
        known, past = self._update(frame, interpolated, guessed, state)
        detail = frame.estimate - blur(frame.estimate, 3)
        features = self.past(_channels_last(past), added=self.entry(_channels_last(8 * detail)))
        features = self.present(_channels_last(8 * guessed), added=features)
        for block in self.blocks:
            features = block(functional.leaky_relu(features, LEAK), added=features)
        outputs = self.exit(features).to(luma).contiguous()
        correction, gain, tint, recolouring, hidden = outputs.split([scale**2, 1, 2, 2, _HIDDEN], 1)
        detail = functional.pixel_shuffle(torch.lerp(guessed, known, gain.sigmoid()) + correction / 32, scale)
        luma = interpolated + detail
        # Colour mostly changes where brightness does, so chroma takes a share of the luma's detail.
        chroma = consistent_upsample(chroma + recolouring / 64, scale)
        chroma = torch.addcmul(chroma, upsample(tint / 8, detail.shape[2:]), detail)
        # The bounds keep a long stream stable.
        state = LargeState(luma.clamp(-1, 3), soft_clipped(hidden))
        large = torch.cat([luma + realism * frame.boost, chroma], 1)
        return large if frame.offset is None else large + bicubic(frame.offset, scale), state

    def _update(
        self, frame: SmallFrame, interpolated: Tensor, guessed: Tensor, state: LargeState | None
    ) -> tuple[Tensor, Tensor]:
        """The detail that the updated state has beyond interpolation, and all that the network is shown of the past."""
        observation = frame.estimate[:, :1]
        ones = torch.ones_like(observation)
        removed = soft_clipped(30 * frame.removed)
        if state is None or frame.motion is None:
            blank = ones.new_zeros(len(ones), 3 + self.scale**2 + _HIDDEN, *ones.shape[2:])
            return guessed, torch.cat([ones, removed, blank], 1)
        # Gradients through the motion are rough, and training does better without them.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            motion = refined_motion(frame.motion, state.luma, observation)
        predicted = warp(state.luma, motion)
        # How the frame was made small is not known, so the network sees what each of two usual ways would give.
        by_area = downsample(predicted, self.scale)
        by_bicubic = functional.interpolate(predicted, observation.shape[2:], mode="bicubic", antialias=True)
        innovation = observation - (by_area + by_bicubic) / 2
        updated = predicted + consistent_upsample(innovation, self.scale)
        known = functional.pixel_unshuffle(updated - interpolated, self.scale)
        misfit = blur(innovation.square()).add_(1e-5).log() / 4 + 2
        past = [soft_clipped(20 * innovation), 30 * (by_area - by_bicubic), misfit, 8 * known]
        return known, torch.cat([-ones, removed, *past, warp(state.hidden, motion, "bilinear")], 1)


class KalmanUpscaler(Upscaler):
    """A single-frame upscaler, and on top of it a filter for 2× and one for 4×."""

    def __init__(self, *, width: int, blocks: int, width2: int, blocks2: int, width4: int, blocks4: int) -> None:
        super().__init__()
        self.single_frame = ResidualUpscaler(width, blocks)
        self.by2 = ScaleFilter(2, width2, blocks2)
        self.by4 = ScaleFilter(4, width4, blocks4)

    def unused_at(self, scale: int) -> list[nn.Module]:
        return [part for part in (self.by2, self.by4) if scale not in (1, part.scale)]

    def prepare(self, frame: SmallFrame, scale: int) -> SmallFrame:
        alone, boost = self.single_frame.doubled(frame.estimate)
        if scale == 4:
            alone, finer = self.single_frame.doubled(alone)
            boost = bicubic(boost, 2) + finer
        return frame._replace(alone=alone[:, :1], boost=boost)

    def forward(
        self, frame: SmallFrame, state: LargeState | None, *, scale: int, realism: Tensor | float
    ) -> tuple[Tensor, LargeState]:
        return (self.by2 if scale == 2 else self.by4)(frame, state, realism)


def _channels_last(pictures: Tensor) -> Tensor:
    return pictures.contiguous(memory_format=torch.channels_last)

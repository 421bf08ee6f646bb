"""Follow the motion, then filter Fourier tiles at two scales."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import GREY, downsample, quadruple
from pkf_torch.ops.motion import MotionSearch, estimate_motion, warp
from pkf_torch.video.models.spectral.fourier_filter import KalmanStage
from pkf_torch.video.models.spectral.network import Belief, Network, TileStates, sharpened, smooth_backdrop
from pkf_torch.video.models.spectral.profile import mean_brightness_weights
from pkf_torch.video.models.spectral.update import Update

MOTION = MotionSearch(levels=4, smallest_side=8, block=4, significance=6.0, step_spread=0.7, full_size=False)


class TwoScaleStep(NamedTuple):
    """The outcome of the Kalman step at both scales."""

    estimate: Tensor
    moved: Tensor | None  # the last estimate, where things are now
    update: Update
    states: TileStates


class TwoScaleNetwork(Network):
    """A Kalman filter at a quarter of the size, then one at full size. Its estimate is in opponent colours."""

    coarse: KalmanStage
    fine: KalmanStage
    search: MotionSearch
    # The coarse stage's stride, in pixels of the frame.
    alignment = 16
    band_pixels = 2**20

    def _filter(
        self,
        observation: Tensor,
        profile: Tensor,
        belief: Belief | None,
        states: TileStates,
        clues: Sequence[Tensor] = (),
        *,
        perceptual: bool = False,
    ) -> TwoScaleStep:
        small = downsample(observation, 4)
        backdrop = smooth_backdrop(small)
        brightness = backdrop[:, :1] * GREY
        moved = None if belief is None else self._follow(belief, observation, brightness, profile)
        predicted = backdrop if moved is None else downsample(moved[:, :3], 4)
        small, coarse, _ = self.coarse(small, predicted, backdrop, brightness, profile, states.coarse, clues)
        backdrop = quadruple(sharpened(small))
        brightness = downsample(small[:, :1], 2) * GREY
        predicted = backdrop if moved is None else moved[:, :3]
        estimate, fine, update = self.fine(
            observation, predicted, backdrop, brightness, profile, states.fine, clues, perceptual=perceptual
        )
        return TwoScaleStep(estimate, moved, update, TileStates(coarse, fine))

    def picture(self, belief: Belief) -> Tensor:
        return self.from_opponent(belief.estimate)

    def _follow(self, belief: Belief, observation: Tensor, brightness: Tensor, profile: Tensor) -> Tensor:
        noise_var = (mean_brightness_weights(brightness) * profile[..., 0].exp()).sum(1)
        # Gradients through the motion are rough, and training does better without them.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            motion = estimate_motion(
                belief.estimate[:, :1], observation[:, :1], noise_var[:, None, None, None], self.search
            )
        return warp(belief.estimate, motion)

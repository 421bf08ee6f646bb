"""The balanced preset's network: a Kalman filter on Fourier tiles with local observation variances, then a refiner."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import GREY, blur, downsample, mean_square_change
from pkf_torch.video.models.spectral.damage import DamageEstimator
from pkf_torch.video.models.spectral.fourier_filter import KalmanStage
from pkf_torch.video.models.spectral.network import Belief, TileStates
from pkf_torch.video.models.spectral.profile import mean_brightness_weights
from pkf_torch.video.models.spectral.refiner import Refiner
from pkf_torch.video.models.spectral.two_scales import MOTION, TwoScaleNetwork, TwoScaleStep


class FourierState(NamedTuple):
    tiles: TileStates
    luma: Tensor  # of the last frame as it came


class FourierNetwork(TwoScaleNetwork):
    search = MOTION._replace(full_size=True)

    def __init__(self, *, width: int, bands: int, channels: int, deep_channels: int) -> None:
        super().__init__(DamageEstimator(1200, 96, sparsity=True, uses_motion=True))
        layout = self.noise.layout
        self.coarse = KalmanStage(
            layout, tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2, local=True, clues=1
        )
        self.fine = KalmanStage(layout, tile=16, chroma_reach=3, scale=1, bands=bands, width=width, local=True, clues=1)
        self.refiner = Refiner(channels, deep_channels, views=1, summary_width=width)

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None) -> Belief:
        return self._refined(frame, profile, belief)[0]

    def _refined(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, *, perceptual: bool = False
    ) -> tuple[Belief, TwoScaleStep]:
        observation = self.to_opponent(frame)
        # As a view it would have other strides in the first state than in later ones, and be compiled for twice.
        luma = observation[:, :1].clone(memory_format=torch.contiguous_format)
        brightness = downsample(downsample(luma, 4), 2) * GREY
        shares = mean_brightness_weights(brightness)
        variance = (shares * profile[..., :3].exp().mean(-1)).sum(1)[:, None, None, None]
        if belief is None:
            states = TileStates()
            novelty = torch.ones_like(brightness)
        else:
            states, last = belief.stages[0]
            # Where a codec only copied the last frame, its error is not new, and averaging gains nothing.
            novelty = (blur(mean_square_change(luma, last, 8)) / variance + 0.02).log() / 2
        step = self._filter(observation, profile, belief, states, [novelty], perceptual=perceptual)
        predicted = step.estimate if step.moved is None else step.moved[:, :3]
        summary = step.update.summary.T.reshape(*step.update.gain.shape[1:], -1)
        estimate = self.refiner(step.estimate, observation, [predicted], variance.sqrt(), summary)
        return Belief(estimate, (FourierState(step.states, luma),)), step

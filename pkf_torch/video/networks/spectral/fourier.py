"""The default preset's network: a Kalman filter on Fourier tiles with local observation variances, then a refiner."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import GREY, blur, downsample, mean_square_change
from pkf_torch.video.networks.damage import DamageEstimator
from pkf_torch.video.networks.network import Belief, TileStates
from pkf_torch.video.networks.profile import mean_brightness_weights
from pkf_torch.video.networks.refiner import Refiner
from pkf_torch.video.networks.spectral.fourier_filter import KalmanStage
from pkf_torch.video.networks.spectral.two_scales import MOTION, TwoScaleNetwork
from pkf_torch.video.networks.spectral.update import Update


class FourierState(NamedTuple):
    tiles: TileStates
    luma: Tensor  # of the last frame as it came


class FourierNetwork(TwoScaleNetwork):
    search = MOTION._replace(full_size=True)
    skips_repeats = True

    def __init__(self, *, width: int, bands: int, channels: int, deep_channels: int) -> None:
        super().__init__(DamageEstimator(1200, 96, sparsity=True, uses_motion=True))
        layout = self.noise.layout
        self.coarse = KalmanStage(
            layout, tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2, local=True, clues=1
        )
        self.fine = KalmanStage(layout, tile=16, chroma_reach=3, scale=1, bands=bands, width=width, local=True, clues=1)
        self.refiner = Refiner(channels, deep_channels, views=1, summary_width=width)

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None, age: Tensor | None) -> Belief:
        observation = self.to_opponent(frame)
        # As a view it would have other strides in the first state than in later ones, and be compiled for twice.
        luma = observation[:, :1].clone(memory_format=torch.contiguous_format)
        brightness = downsample(downsample(luma, 4), 2) * GREY
        shares = mean_brightness_weights(brightness)
        assumed = self._assumed(profile)
        variance = (shares * assumed[..., :3].exp().mean(-1)).sum(1)[:, None, None, None]
        if belief is None:
            states = TileStates()
            novelty = torch.ones_like(brightness)
        else:
            states, last = belief.stages[0]
            # Where a codec only copied the last frame, its error is not new, and averaging gains nothing.
            novelty = (blur(mean_square_change(luma, last, 8)) / variance + 0.02).log() / 2
        estimate, moved, update, states = self._filter(
            observation, assumed, belief, states, [novelty], perceptual=age is not None
        )
        predicted = estimate if moved is None else moved[:, :3]
        summary = update.summary.T.reshape(*update.gain.shape[1:], -1)
        estimate = self.refiner(estimate, observation, [predicted], variance.sqrt(), summary)
        offset = None if age is None else self._offset(estimate[:, :1], moved, update, profile, brightness, age)
        return Belief(estimate, offset, (FourierState(states, luma),))

    def _assumed(self, profile: Tensor) -> Tensor:
        """The damage that the Kalman filter works with."""
        return profile

    def _offset(
        self, luma: Tensor, moved: Tensor | None, update: Update, profile: Tensor, brightness: Tensor, age: Tensor
    ) -> Tensor:
        """Only a network that has realism of its own is asked for this."""
        raise NotImplementedError

"""The default preset's network: follow the motion, then filter Fourier tiles at two scales."""

import torch
from torch import Tensor

from pkf_torch.video.imaging import GREY, shrink
from pkf_torch.video.restorer.motion import estimate_motion, warp
from pkf_torch.video.restorer.network import Belief, Network, enlarged_backdrop, smooth_backdrop
from pkf_torch.video.restorer.noise import brightness_weights
from pkf_torch.video.restorer.perceptual import PerceptualStage
from pkf_torch.video.restorer.stage import KalmanStage


class FullNetwork(Network):
    """Its estimate is in opponent colours."""

    # The coarse stage's stride, in pixels of the frame.
    alignment = 16
    band_pixels = 2**20

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(noise_blocks=1200)
        self.coarse = KalmanStage(tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2)
        self.fine = KalmanStage(tile=16, chroma_reach=3, scale=1, bands=bands, width=width)
        self.perceptual = PerceptualStage(self.fine.luma.tiles.count, width)

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None, *, perceptual: bool) -> Belief:
        coarse, fine = (None, None) if belief is None else belief.stages[0]
        seen = self.to_opponent(frame)
        small = shrink(seen, 4)
        backdrop = smooth_backdrop(small)
        brightness = backdrop[:, :1] * GREY
        moved = None if belief is None else self._follow(belief, seen, brightness, profile)
        predicted = backdrop if moved is None else shrink(moved[:, :3], 4)
        detail, coarse, _ = self.coarse(small - backdrop, predicted - backdrop, brightness, profile, coarse)
        small = backdrop + detail
        backdrop, brightness = enlarged_backdrop(small), shrink(small[:, :1], 2) * GREY
        predicted = backdrop if moved is None else moved[:, :3]
        detail, fine, update = self.fine(seen - backdrop, predicted - backdrop, brightness, profile, fine)
        offset, tiles = None, self.fine.luma.tiles
        if perceptual:
            last = tiles.analyse(moved[:, 3:]) if moved is not None and moved.shape[1] > 3 else None
            offset = tiles.synthesise(self.perceptual(last, update))
        return Belief(detail.add_(backdrop), offset, ((coarse, fine),))

    def _to_rgb(self, estimate: Tensor) -> Tensor:
        return self.from_opponent(estimate)

    def _follow(self, belief: Belief, seen: Tensor, brightness: Tensor, profile: Tensor) -> Tensor:
        """The last estimate, and its offset as a fourth channel, moved to where things are now."""
        noise_var = (brightness_weights(brightness).mean((1, 2, 3)) * profile[..., 0].exp()).sum(1)
        motion = estimate_motion(belief.estimate[:, :1], seen[:, :1], noise_var[:, None, None, None])
        last = belief.estimate if belief.offset is None else torch.cat([belief.estimate, belief.offset], 1)
        # Gradients through the motion are rough, and training does better without them.
        return warp(last, motion.detach() if self.training else motion)

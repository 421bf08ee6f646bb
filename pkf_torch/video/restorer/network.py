"""One frame through the restorer: estimate the noise, follow the motion, filter at two scales."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.video.imaging import GREY, blur, mix_channels, opponent_matrix, shrink, stretch
from pkf_torch.video.restorer.motion import estimate_motion, warp
from pkf_torch.video.restorer.noise import NoiseEstimator, brightness_weights, unclip
from pkf_torch.video.restorer.stage import KalmanStage, PerceptualStage, StageState

# Heights and widths are multiples of this: the coarse stage's stride, in pixels of the frame.
ALIGNMENT = 16
# Large frames are filtered in bands of about this many pixels, to bound the memory. Margins hide the seams.
_BAND_PIXELS = 2**20
_LEAST_BAND = 256
_MARGIN = 48


class Belief(NamedTuple):
    """What is known after a frame."""

    estimate: Tensor  # the Kalman estimate in opponent colours, then the perceptual offset if there is one
    stages: tuple[tuple[StageState, StageState], ...]  # the coarse and the fine stage's, in each band of rows


class Network(nn.Module):
    opponent: Tensor

    def __init__(self, *, width: int, bands: int, lean: bool) -> None:
        """A `lean` network filters chroma only at the coarse scale, and does not follow motion."""
        super().__init__()
        self.register_buffer("opponent", opponent_matrix(), persistent=False)
        self.noise = NoiseEstimator()
        self.coarse = KalmanStage(tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2)
        self.fine = KalmanStage(tile=16, chroma_reach=0 if lean else 3, scale=1, bands=bands, width=width)
        self.perceptual = PerceptualStage(self.fine.luma.tiles, width)

    def to_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent, frame)

    def from_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent.T, frame)

    def forward(self, seen: Tensor, profile: Tensor, belief: Belief | None, *, perceptual: bool) -> Belief:
        """Update the belief with a frame in opponent colours, whose noise `profile` describes."""
        height, width = seen.shape[2:]
        count = math.ceil(height / max(_BAND_PIXELS // width, _LEAST_BAND))
        if count == 1:
            return self._update(seen, profile, belief, perceptual=perceptual)
        edges = [round(band * height / count / ALIGNMENT) * ALIGNMENT for band in range(count + 1)]
        estimates, stages = [], []
        for band, (top, bottom) in enumerate(itertools.pairwise(edges)):
            rows = slice(max(top - _MARGIN, 0), bottom + _MARGIN)
            before = None if belief is None else Belief(belief.estimate[:, :, rows], belief.stages[band : band + 1])
            after = self._update(seen[:, :, rows].contiguous(), profile, before, perceptual=perceptual)
            estimates.append(after.estimate[:, :, top - rows.start : bottom - rows.start])
            stages.append(after.stages[0])
        return Belief(torch.cat(estimates, 2), tuple(stages))

    def _update(self, seen: Tensor, profile: Tensor, belief: Belief | None, *, perceptual: bool) -> Belief:
        coarse, fine = (None, None) if belief is None else belief.stages[0]
        small = shrink(seen, 4)
        # Each stage filters the difference from a smoother picture, so that its states have mean zero.
        backdrop = stretch(blur(shrink(small, 4)), small.shape[2:])
        brightness = backdrop[:, :1] * GREY
        predicted, moved, offset = (
            (backdrop, None, None) if belief is None else self._follow(belief.estimate, seen, brightness, profile)
        )
        detail, coarse, _ = self.coarse(small - backdrop, predicted - backdrop, brightness, profile, coarse)
        small = backdrop + torch.cat(detail, 1)
        # Sharpening first makes up for the blur of shrinking and stretching.
        backdrop = stretch(torch.lerp(small, blur(small), -0.5), seen.shape[2:])
        predicted = torch.zeros_like(backdrop) if moved is None else moved - backdrop[:, : moved.shape[1]]
        detail, fine, update = self.fine(seen - backdrop, predicted, shrink(small[:, :1], 2) * GREY, profile, fine)
        if perceptual:
            detail.append(self.perceptual(torch.zeros_like(seen[:, :1]) if offset is None else offset, update))
        estimate = torch.cat(detail, 1)
        estimate[:, :3] += backdrop
        return Belief(estimate, ((coarse, fine),))

    def render(self, estimate: Tensor, profile: Tensor, realism: float, still: Tensor | None = None) -> Tensor:
        """The RGB frame of a belief's estimate at this realism. `still` was taken out of what was seen."""
        matrix = self.opponent.T
        if estimate.shape[1] > 3:
            matrix = torch.cat([matrix, realism * matrix[:, :1]], 1)
        picture = mix_channels(matrix, estimate)
        return unclip(picture if still is None else picture + self.from_opponent(still), profile)

    def _follow(
        self, estimate: Tensor, seen: Tensor, brightness: Tensor, profile: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The last estimate, moved to where things are now: for the coarse stage, for the fine one, and its offset."""
        moved = (
            estimate if self.fine.chroma is None else warp(estimate, self._motion(estimate, seen, brightness, profile))
        )
        filtered = 1 if self.fine.chroma is None else 3
        return shrink(moved[:, :3], 4), moved[:, :filtered], moved[:, 3:] if moved.shape[1] > 3 else None

    def _motion(self, estimate: Tensor, seen: Tensor, brightness: Tensor, profile: Tensor) -> Tensor:
        noise_var = (brightness_weights(brightness).mean((1, 2, 3)) * profile[..., 0].exp()).sum(1)
        motion = estimate_motion(estimate[:, :1], seen[:, :1], noise_var[:, None, None, None])
        # Gradients through the motion are rough, and training does better without them.
        return motion.detach() if self.training else motion

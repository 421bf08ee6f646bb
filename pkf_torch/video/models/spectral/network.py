"""What the presets' networks share: a noise estimate, a belief that each frame updates, and bands for large frames."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.clipping import clipped_level, unclip
from pkf_torch.ops.imaging import blur, downsample, mix_channels, opponent_matrix, quadruple
from pkf_torch.runtime.hardware import memory_of
from pkf_torch.video.models.spectral.blocks import BlockEstimator

# What saved files give depends on these two.
_LEAST_BAND = 256
# Each band is filtered with this many rows of its neighbours, which hides the seams.
_MARGIN = 48
# Twice what a band needs at the most, and what a device that does not tell is taken to have.
_BAND_BYTES = 3 * 2**29
_USUAL_MEMORY = 2**34


class Belief(NamedTuple):
    """What is known after a frame."""

    estimate: Tensor  # the Kalman estimate, in the colours that the network works in
    stages: tuple[Any, ...]  # the network's own state, for each band of rows


class TileStates(NamedTuple):
    """A network's state on its grids of tiles, in which the last three axes are (batch, rows, columns)."""

    coarse: Any = None
    fine: Any = None

    @property
    def batch_axis(self) -> int:
        return -3


class Network(nn.Module):
    opponent: Tensor
    # Heights and widths are multiples of this.
    alignment: int
    # Large frames are filtered in bands of about this many pixels, to bound the memory.
    band_pixels: int

    def __init__(self, noise: BlockEstimator) -> None:
        super().__init__()
        self.register_buffer("opponent", opponent_matrix(), persistent=False)
        self.noise = noise

    def to_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent, frame)

    def from_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent.T, frame)

    def forward(self, frame: Tensor, profile: Tensor, belief: Belief | None) -> Belief:
        """Update the belief with an RGB frame, whose noise `profile` describes."""
        return self._in_bands(lambda rows, before: self._update(rows, profile, before), frame, belief)

    def _band_pixels(self, frame: Tensor) -> int:
        """Each band takes as many calls as a whole frame, so a GPU gets none while its memory lasts."""
        if frame.is_cpu:
            return self.band_pixels
        memory = memory_of(frame.device) or _USUAL_MEMORY
        return self.band_pixels * max(memory // (_BAND_BYTES * len(frame)), 1)

    def _in_bands(
        self, update: Callable[[Tensor, Belief | None], Belief], frame: Tensor, belief: Belief | None
    ) -> Belief:
        height, width = frame.shape[2:]
        count = math.ceil(height / max(self._band_pixels(frame) // width, _LEAST_BAND))
        if count == 1:
            return update(frame, belief)
        edges = [round(band * height / count / self.alignment) * self.alignment for band in range(count + 1)]
        bands = []
        for band, (top, bottom) in enumerate(itertools.pairwise(edges)):
            rows = slice(max(top - _MARGIN, 0), bottom + _MARGIN)
            before = belief and Belief(belief.estimate[:, :, rows], belief.stages[band : band + 1])
            estimate, stages = update(frame[:, :, rows].contiguous(), before)
            bands.append((estimate[:, :, top - rows.start : bottom - rows.start], stages))
        estimates, states = zip(*bands, strict=True)
        return Belief(torch.cat(estimates, 2), sum(states, ()))

    def picture(self, belief: Belief) -> Tensor:
        """The RGB picture, as noise that was clipped leaves it."""
        return belief.estimate

    def unclipped(self, picture: Tensor, frame: Tensor, profile: Tensor) -> Tensor:
        """An RGB estimate of `frame`, without the shift that clipping the noise gave it."""
        return unclip(picture, clipped_level(frame, self.noise.layout.clipped_level(profile)))

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None) -> Belief:
        raise NotImplementedError


def smooth_backdrop(small: Tensor) -> Tensor:
    """Each stage filters the difference from a smoother picture, so that its states have mean zero."""
    return quadruple(blur(downsample(small, 4)))


def sharpened(small: Tensor) -> Tensor:
    """This makes up for the blur of shrinking and stretching."""
    return torch.lerp(small, blur(small), -0.5)

"""What the presets' networks share: a noise estimate, a belief that each frame updates, and bands for large frames."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.clipping import clipped_level, unclip
from pkf_torch.ops.imaging import GREY, blur, downsample, mix_channels, opponent_matrix, quadruple
from pkf_torch.video.networks.blocks import BlockEstimator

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
    offset: Tensor | None  # from its luma to the perceptual estimate's
    stages: tuple[Any, ...]  # the network's own state, for each band of rows
    age: Tensor | None = None  # (batch,): the number of the next frame in its clip

    def holding(self, last: "Belief", held: Tensor) -> "Belief":
        """With the last belief's pictures for the batch items that are `held`."""
        offset = self.offset if self.offset is None or last.offset is None else last.offset.where(held, self.offset)
        return self._replace(estimate=last.estimate.where(held, self.estimate), offset=offset)


class TileStates(NamedTuple):
    """A network's state on its grids of tiles, in which the last three axes are (batch, rows, columns)."""

    coarse: Any = None
    fine: Any = None
    offset: Tensor | None = None

    @property
    def batch_axis(self) -> int:
        return -3


class Network(nn.Module):
    opponent: Tensor
    # Heights and widths are multiples of this.
    alignment: int
    # Large frames are filtered in bands of about this many pixels, to bound the memory.
    band_pixels: int
    # Whether it was trained to have repeated frames kept from it.
    skips_repeats = False
    # Whether it takes all noise to have been clipped, even in a frame that goes past black or white.
    assumes_clipping = False
    # Takes a frame, the last one and its profile, if the network has its own way to tell a repeat.
    repeat_test: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None

    def __init__(self, noise: BlockEstimator) -> None:
        super().__init__()
        self.register_buffer("opponent", opponent_matrix(), persistent=False)
        self.noise = noise
        # Only the networks of older files have realism of their own.
        self.perceptual: nn.Module | None = None

    def to_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent, frame)

    def from_opponent(self, frame: Tensor) -> Tensor:
        return mix_channels(self.opponent.T, frame)

    def forward(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, *, perceptual: bool, first: int = 0
    ) -> Belief:
        """Update the belief with an RGB frame, whose noise `profile` describes. A stream begins at `first`."""
        age = None if belief is None else belief.age
        age = torch.full((len(frame),), first, device=frame.device) if age is None else age
        perceptual = perceptual and self.perceptual is not None
        return self._in_bands(frame, profile, belief, age if perceptual else None)._replace(age=age + 1)

    def _band_pixels(self, frame: Tensor) -> int:
        """Each band takes as many calls as a whole frame, so a GPU gets none while its memory lasts."""
        if frame.is_cpu:
            return self.band_pixels
        is_real = frame.is_cuda and torch.cuda.is_available()
        memory = torch.cuda.get_device_properties(frame.device).total_memory if is_real else _USUAL_MEMORY
        return self.band_pixels * max(memory // (_BAND_BYTES * len(frame)), 1)

    def _in_bands(self, frame: Tensor, profile: Tensor, belief: Belief | None, age: Tensor | None) -> Belief:
        height, width = frame.shape[2:]
        count = math.ceil(height / max(self._band_pixels(frame) // width, _LEAST_BAND))
        if count == 1:
            return self._update(frame, profile, belief, age)
        edges = [round(band * height / count / self.alignment) * self.alignment for band in range(count + 1)]
        bands = []
        for band, (top, bottom) in enumerate(itertools.pairwise(edges)):
            rows = slice(max(top - _MARGIN, 0), bottom + _MARGIN)
            before = belief and _rows(belief, rows)._replace(stages=belief.stages[band : band + 1])
            after = self._update(frame[:, :, rows].contiguous(), profile, before, age)
            bands.append(_rows(after, slice(top - rows.start, bottom - rows.start)))
        estimates, offsets, stages, _ = zip(*bands, strict=True)
        return Belief(torch.cat(estimates, 2), None if age is None else torch.cat(offsets, 2), sum(stages, ()))

    def picture(self, belief: Belief, realism: float) -> Tensor:
        """The RGB picture at this realism, as noise that was clipped leaves it."""
        picture = self._to_rgb(belief.estimate)
        return picture.add(belief.offset, alpha=realism * GREY) if realism and belief.offset is not None else picture

    def unclipped(self, picture: Tensor, frame: Tensor, profile: Tensor) -> Tensor:
        """An RGB estimate of `frame`, without the shift that clipping the noise gave it."""
        level = self.noise.layout.clipped_level(profile)
        return unclip(picture, level if self.assumes_clipping else clipped_level(frame, level))

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None, age: Tensor | None) -> Belief:
        """`age` is the frame's number, or None if the perceptual filter is not wanted."""
        raise NotImplementedError

    def _to_rgb(self, estimate: Tensor) -> Tensor:
        return estimate


def _rows(belief: Belief, rows: slice) -> Belief:
    offset = None if belief.offset is None else belief.offset[:, :, rows]
    return belief._replace(estimate=belief.estimate[:, :, rows], offset=offset)


def smooth_backdrop(small: Tensor) -> Tensor:
    """Each stage filters the difference from a smoother picture, so that its states have mean zero."""
    return quadruple(blur(downsample(small, 4)))


def sharpened(small: Tensor) -> Tensor:
    """This makes up for the blur of shrinking and stretching."""
    return torch.lerp(small, blur(small), -0.5)

"""The stages that run the recurrent networks. Each leaves an `Estimate` on the picture, as its `latent`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import bicubic, from_opponent, per_item, to_opponent
from pkf_torch.ops.motion import warp
from pkf_torch.video.models.limiter import Limiter, noise_left_by
from pkf_torch.video.models.recurrent.estimate import ALIGNMENT, Estimate, Readout
from pkf_torch.video.models.recurrent.filter import RecurrentFilter
from pkf_torch.video.models.recurrent.levels import damage_variances, findings_from, white_noise_variances
from pkf_torch.video.models.recurrent.realism import NOISE_CHANNELS, RealismNetwork
from pkf_torch.video.models.recurrent.smoother import TwoFilterSmoother
from pkf_torch.video.models.recurrent.state import FilterState
from pkf_torch.video.stages.choosing import all_repeat, choose, either, restarting, unless_repeated
from pkf_torch.video.stages.observing import as_pixels, deblurred, denoised, observation_of
from pkf_torch.video.stages.picture import Findings, Picture
from pkf_torch.video.stages.realism import OffsetState, OffsetUpdate, share_when_restoring
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead

# At this level of a codec's error, half of realism's offset is added. When enlarging, that is at half the level.
_HEAVY_COMPRESSION = 20 / 255
# How fast that level is followed. It jumps at each key frame.
_PACE = 0.2


def _padded(pictures: Tensor, scale: int = 1) -> Tensor:
    """A copy, whose sides suit a frame that is `scale` times smaller."""
    height, width = pictures.shape[2:]
    return functional.pad(pictures, (0, -width % (scale * ALIGNMENT), 0, -height % (scale * ALIGNMENT)), "replicate")


class FilterMemory(NamedTuple):
    state: FilterState
    variances: Tensor  # (batch, 6): the last frame's `DamageLevels`
    findings: Findings


class RecurrentDenoise(Stage[FilterMemory]):
    """The causal filter. A frame that is repeated or lost gets the last one's picture, and may get no `Estimate`."""

    def __init__(self, filter: RecurrentFilter, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.filter = filter

    def describe(self) -> str:
        return f"denoise with a recurrent filter of width {self.filter.width}"

    def findings(self, memory: FilterMemory | None) -> Findings | None:
        return None if memory is None else memory.findings

    def advance(self, picture: Picture, memory: FilterMemory | None) -> tuple[Picture, FilterMemory]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: FilterMemory | None) -> tuple[Picture, FilterMemory]:
        # A repeat brings the same noise again, which the filter would take for texture.
        judged = picture.repeating_if_lost()
        if memory is not None and all_repeat(judged, self.tuning):
            estimate, after = None, memory
        else:
            estimate, after = self._filter(picture, memory)
            if memory is not None and judged.analysis.is_repeat is not None:
                after = either(judged.is_repeat, memory, after, self.tuning)
            # Choosing may have copied the fine features, which are too large to hold twice.
            estimate = estimate._replace(features=(estimate.features[0], after.state.fine))
        return denoised(picture, as_pixels(after.state.picture, picture), after.findings, estimate), after

    def _filter(self, picture: Picture, memory: FilterMemory | None) -> tuple[Estimate, FilterMemory]:
        frame, _ = observation_of(picture, _padded, None if memory is None else lambda: memory.state.picture)
        state = self.filter.initial_state(frame) if memory is None else memory.state
        sigma, grey = self.tuning.sigma, picture.given.grey
        given = None if sigma is None else white_noise_variances(sigma, frame, grey=grey)
        estimate, state = self.filter(frame, state, self._level(frame, state, memory, given))
        variances = damage_variances(estimate) if given is None else given
        return estimate, FilterMemory(state, variances, findings_from(variances, grey=grey))

    def _level(self, frame: Tensor, state: FilterState, memory: FilterMemory | None, given: Tensor | None) -> Tensor:
        """What the filter is told. Told of more damage than there is, it takes that much fine texture too."""
        luma, chroma = self.tuning.damage_factors
        blind = frame.new_zeros(len(frame), 2)
        if given is None and luma == chroma == 1:
            return blind
        if given is None:
            given = damage_variances(self.filter(frame, state, blind)[0]) if memory is None else memory.variances
        return torch.stack([luma * given[:, 0].sqrt(), chroma * given[:, 1].sqrt()], 1).detach()


class SmoothingMemory(NamedTuple):
    forwards: FilterMemory
    futures: tuple[Estimate | None, ...]  # the backward filter's, of the rest of this block
    correction: Tensor  # what smoothing added to the last picture
    number: int  # of the next frame in its clip


class RecurrentSmooth(LookAhead[Picture, SmoothingMemory]):
    """The filter forwards, joined with the same filter backwards.

    The backward one starts afresh for each block of frames, a few frames past its end. So it takes little more than
    one step for each frame, and a block's first frame draws on `lookahead` later ones.
    """

    def __init__(self, smoother: TwoFilterSmoother, denoise: RecurrentDenoise, lookahead: int) -> None:
        super().__init__(denoise.tuning)
        self.smoother = smoother
        self.denoise = denoise
        self.lag = lookahead
        self.block = block_length(lookahead)

    def describe(self) -> str:
        return f"{self.denoise.describe()}, look {self.lag} ahead"

    def findings(self, memory: tuple[object, SmoothingMemory | None] | None) -> Findings | None:
        past = None if memory is None else memory[1]
        return None if past is None else past.forwards.findings

    def enter(self, picture: Picture, newest: Picture | None) -> Picture:
        return picture

    def settle(self, waiting: Sequence[Picture], past: SmoothingMemory | None) -> tuple[Picture, SmoothingMemory]:
        number = waiting[0].given.first if past is None else past.number
        # Blocks go by the frames' numbers, so that a part of a clip gets what the whole would.
        futures = past.futures if past and past.futures else self._backwards(waiting, self.block - number % self.block)
        picture, forwards = self.denoise.advance(waiting[0], past and past.forwards)
        height, width = picture.pixels.shape[2:]
        filtered, future = picture.latent, futures[0]
        smoothed = None if filtered is None or future is None else self.smoother(filtered, future)

        def correction() -> Tensor:
            if smoothed is None:
                return torch.zeros_like(picture.pixels)
            return (smoothed.picture - filtered.picture)[..., :height, :width]

        added = unless_repeated(picture.repeating_if_lost(), self.tuning, past and past.correction, correction)
        after = SmoothingMemory(forwards, futures[1:], added, number + 1)
        return picture._replace(pixels=picture.pixels + added, latent=smoothed or filtered), after

    def _backwards(self, waiting: Sequence[Picture], count: int) -> tuple[Estimate | None, ...]:
        """The backward filter's estimates of the first `count` pictures."""
        waiting = waiting[: count + self.lag + 1 - self.block]
        memory = restart = None
        futures = []
        for index in reversed(range(len(waiting))):
            picture, memory = self.denoise.advance(waiting[index]._replace(restart=restart), memory)
            if index == len(waiting) - 1:
                # A repeat is yet to come as its original, and is not to be seen twice.
                fresh = self.denoise.filter.initial_state(memory.state.frame)
                memory = memory._replace(state=choose(picture.is_repeat, fresh, memory.state))
            restart = waiting[index].restart
            if index < count:
                futures.append(picture.latent and self._stored(picture.latent))
        return tuple(futures[::-1])

    def _stored(self, estimate: Estimate) -> Estimate:
        dtype = self.denoise.filter.storage_dtype(estimate.picture)
        return estimate._replace(features=tuple(part.to(dtype) for part in estimate.features))


def block_length(lookahead: int) -> int:
    """The backward filter has nearly settled after two frames, so the rest of the look-ahead is a block."""
    return lookahead + 1 - math.ceil(lookahead / 6)


class RecurrentEnlarge(Stage[Tensor]):
    """Sharpens by `blur` pixels and enlarges by `scale` all but what a scene's mean picture supplies."""

    def __init__(
        self, readout: Readout, scale: int, blur: float, limiter: Limiter | None, tuning: Tuning | None = None
    ) -> None:
        super().__init__(tuning)
        self.readout = readout
        self.limiter = limiter
        self.scale = scale
        self.blur = blur

    def describe(self) -> str:
        return f"read out at {self.scale}×"

    def advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor]:
        large = unless_repeated(picture.repeating_if_lost(), self.tuning, memory, lambda: self._enlarged(picture))
        return picture._replace(pixels=large, small=picture.pixels), large

    def _enlarged(self, picture: Picture) -> Tensor:
        view, pixels = picture.view, picture.pixels
        if view is not None:
            pixels = pixels - per_item(view.match) * from_opponent(view.degraded)
        if self.blur:
            pixels = from_opponent(deblurred(to_opponent(pixels), self.blur, picture, noise_left_by(self.limiter)))
        if self.scale > 1:
            height, width = (self.scale * side for side in pixels.shape[2:])
            pixels = bicubic(pixels, self.scale) + self.readout.detail(picture.latent, self.scale)[..., :height, :width]
        return pixels if view is None else pixels + per_item(view.match) * from_opponent(view.mean)


class KeepSource(Stage[None]):
    """Puts the pixels back as they came, where the filter ran only for its features."""

    def advance(self, picture: Picture, memory: None) -> tuple[Picture, None]:
        return picture._replace(pixels=picture.source), None


class RealismMemory(NamedTuple):
    number: Tensor  # of the next frame in its clip
    compression: Tensor  # the codec's level, over the last few frames


class RecurrentUpdate(OffsetUpdate):
    """Realism's offset is as large as the padded frame, and follows the filter's own motion."""

    def __init__(self, network: RealismNetwork, scale: int, tuning: Tuning) -> None:
        super().__init__()
        self.network = network
        self.scale = scale
        self.tuning = tuning

    def moved(self, offset: Tensor, picture: Picture) -> Tensor:
        return offset if picture.latent is None else warp(offset, picture.latent.motion)

    def forward(self, picture: Picture, predicted: OffsetState | None) -> OffsetState:
        assert picture.denoising is not None
        compression = picture.denoising.findings.compression
        large = _padded(picture.pixels, self.scale)
        if predicted is None:
            first = torch.full((len(large),), picture.given.first, device=large.device)
            predicted = OffsetState(torch.zeros_like(large[:, :1]), RealismMemory(first, compression))
        offset, (number, usual_compression) = predicted
        if picture.latent is not None:
            noise = self.network.process_noise(number, *picture.latent.picture.shape[2:], NOISE_CHANNELS)
            offset = self.network(picture.latent, large, offset, noise)
        return OffsetState(offset, RealismMemory(number + 1, torch.lerp(usual_compression, compression, _PACE)))

    def share(self, picture: Picture) -> Tensor | float:
        return share_when_restoring(picture, self.scale, self.tuning)

    def repeated(self, carried: OffsetState) -> OffsetState:
        return carried._replace(state=carried.state._replace(number=carried.state.number + 1))

    def apply_to(self, picture: Picture, carried: OffsetState, realism: float) -> Tensor:
        """Where a codec has left no trace of the detail, what is drawn is harsh eyes and a weave, so less is added."""
        height, width = picture.pixels.shape[2:]
        heavy = _HEAVY_COMPRESSION / min(self.scale, 2)
        offset = carried.offset[..., :height, :width] / per_item(1 + (carried.state.compression / heavy).square())
        return super().apply_to(picture, carried._replace(offset=offset), realism)

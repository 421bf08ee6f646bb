"""Realism's update from a model that treats each frame alone: d = warp(d) + gain · innovation, in each band.

A frame is the true picture, which drifts, plus flicker of variance N that is new in each frame. For an innovation of
variance M, the Kalman gain is 1 − N / M, so it lets go by itself where something new appears. That has the least error.
Realism asks instead that detail change as fast as real detail does: for a step of variance Q, the gain is √(Q / M).
Either leaves less detail than the frames have, and realism scales it back up to theirs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit, local_products, merge_bands, split_bands
from pkf_torch.ops.imaging import blur, or_one, per_item, upsample
from pkf_torch.ops.motion import warp
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.realism import OffsetState, OffsetUpdate
from pkf_torch.video.stages.tuning import Tuning

_BANDS = 5
# Realism sets the gain of this many. Each is renewed this many times as fast as the one before it.
_DETAIL_BANDS = 3
_SLOWER = 0.55
# How fast the local statistics follow the frames, and the least gain.
_PACE = 0.25
_LEAST_GAIN = 0.2
# In the other bands, realism 1 takes the flicker's variance to be this many times larger.
_WARINESS = 2.4
# Of the two measures of flicker, the share of the one that comes from the guide.
_GUIDE_SHARE = 0.5
# Every two octaves finer, real change is this many times as large.
_FASTER = 1.5
# The real change at which the past is half trusted, and that at which realism half lets go of it.
_DOUBTFUL = 0.5
_UNRELATED = 0.8
# Flicker has at most this many times the variance of the frame's own detail, or a flat area would keep ghosts.
_MOST_FLICKER = 2.0
# The finest band overlaps the next, so scaling it moves the picture's detail by only about half as much.
_OVERLAP = 1.9
_MOST_BOOST = 2.5


class BandStatistics(NamedTuple):
    """Local variances of the frames and of their flicker, and the last gain."""

    variance: Tensor
    flicker_var: Tensor
    gain: Tensor


class Steadying(NamedTuple):
    lost: Tensor  # the detail that the offset lacks
    innovation: Tensor
    bands: tuple[BandStatistics, ...]
    detail_var: Tensor  # of the offset's finest band
    frames: Tensor


class Band(NamedTuple):
    """What one frame shows in one band."""

    innovation: Tensor
    innovation_var: Tensor
    last_innovation: Tensor
    variance: Tensor  # of the frame
    change: Tensor  # the real one
    faster: float  # how much more this band really changes


class SteadyUpdate(OffsetUpdate):
    """Steadies the pixels. With no picture of least error beneath it, the offset is the whole picture.

    It needs what `Track` notes.
    """

    is_given_estimate = False

    def __init__(self, tuning: Tuning) -> None:
        super().__init__()
        self.tuning = tuning

    def forward(self, picture: Picture, predicted: OffsetState | None) -> OffsetState:
        seen, motion, tracking = picture.pixels, picture.motion, picture.tracking
        seen_bands = split_bands(seen, _BANDS)
        variances = [local_products(band, band) for band in seen_bands[:-1]]
        # The last band holds the picture's level, which says nothing of its detail.
        variances.append(fit(variances[-1], [-(-side // 2) for side in seen_bands[-1].shape[2:]]))
        if predicted is None or motion is None or tracking is None or tracking.change is None or tracking.kept is None:
            return _first(seen, variances)
        memory: Steadying = predicted.state
        realism = self.tuning.realism
        innovation = seen - predicted.offset
        floor = or_one(1e-5 * per_item(variances[-1].mean((1, 2, 3))))
        least = torch.where(per_item(picture.is_cut), 1, (1 / (memory.frames + 1)).clamp_min(_LEAST_GAIN))
        pace = (1 / memory.frames).clamp_min(_PACE)
        statistics = []
        removed = []
        pairs = zip(split_bands(innovation, _BANDS), split_bands(warp(memory.innovation, motion), _BANDS), strict=True)
        for index, (new, old) in enumerate(pairs):
            before = BandStatistics(*warp(torch.cat(memory.bands[index], 1), motion, "bilinear").split(1, 1))
            size = before.gain.shape[2:]
            octaves = max(math.log2(new.shape[-1] / tracking.change.shape[-1]), 0)
            change = fit(tracking.change, size)
            band = Band(new, local_products(new, new) + floor, old, variances[index], change, _FASTER ** (octaves / 2))
            wariness = 1 if index < _DETAIL_BANDS else 1 + (_WARINESS - 1) * realism
            now = _kalman_step(before, band, wariness, memory.frames)
            gain = now.gain
            if index < _DETAIL_BANDS and realism:
                kept = fit(tracking.kept, size) ** (_SLOWER**index)
                gain = torch.lerp(gain, _real_gain(band, seen_bands[index] - new, kept, floor), realism)
            gain = torch.maximum(gain, least) ** self.tuning.strength
            statistics.append(now._replace(gain=gain))
            removed.append(upsample(1 - gain, new.shape[2:]) * new)
        offset = seen - merge_bands(removed)
        finest = offset - blur(offset)
        detail_var = torch.lerp(warp(memory.detail_var, motion, "bilinear"), local_products(finest, finest), pace)
        factor = ((blur(statistics[0].variance) + floor) / (blur(detail_var) + floor)).sqrt().clamp(0.4, _MOST_BOOST)
        boost = _OVERLAP * (factor - 1) * _trust(fit(tracking.change, factor.shape[2:]))
        lost = upsample(boost, seen.shape[2:]) * finest
        return OffsetState(offset, Steadying(lost, innovation, tuple(statistics), detail_var, memory.frames + 1))

    def apply_to(self, picture: Picture, carried: OffsetState, realism: float) -> Tensor:
        return torch.add(carried.offset, carried.state.lost, alpha=realism)


def _first(seen: Tensor, variances: list[Tensor]) -> OffsetState:
    bands = tuple(BandStatistics(part, torch.zeros_like(part), torch.ones_like(part)) for part in variances)
    zeros = torch.zeros_like(seen)
    return OffsetState(seen.clone(), Steadying(zeros, zeros, bands, variances[0], seen.new_ones(len(seen), 1, 1, 1)))


def _trust(change: Tensor) -> Tensor:
    return 1 / (1 + (change / _DOUBTFUL).square())


def _kalman_step(before: BandStatistics, band: Band, wariness: float, frames: Tensor) -> BandStatistics:
    pace = (1 / frames).clamp_min(_PACE)
    old_var = local_products(band.last_innovation, band.last_innovation)
    overlap = local_products(band.innovation, band.last_innovation)
    kept = 1 - before.gain
    step_var = band.innovation_var - 2 * kept * overlap + kept.square() * old_var
    usual_var = torch.lerp(before.variance, band.variance, pace)
    # Flicker takes back in one frame what it added in the last. It is also whatever the real change leaves of a step.
    taken_back = torch.where(frames > 1, kept * old_var - overlap, step_var / 2)
    unexplained = (step_var / 2 - usual_var * band.change * band.faster).relu()
    most = _MOST_FLICKER * band.variance
    measured = torch.minimum(wariness * torch.lerp(taken_back, unexplained, _GUIDE_SHARE), most)
    trust = _trust(band.change)
    flicker_var = torch.lerp(before.flicker_var, measured, pace * trust)
    gain = 1 - torch.minimum(blur(flicker_var).relu(), most) * trust / band.innovation_var
    return BandStatistics(usual_var, flicker_var, gain.relu())


def _real_gain(band: Band, predicted: Tensor, kept: Tensor, floor: Tensor) -> Tensor:
    """The gain at which the offset's band keeps this share from frame to frame."""
    step_var = 2 * (1 - kept) * local_products(predicted, predicted) + floor
    gain = torch.maximum(
        (step_var / band.innovation_var).sqrt(), 1 - _MOST_FLICKER * band.variance / band.innovation_var
    )
    return 1 - (1 - gain).relu() / (1 + (band.change / _UNRELATED) ** 4)

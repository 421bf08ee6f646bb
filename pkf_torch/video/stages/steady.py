"""A perceptual Kalman filter that takes the flicker out of detail, in each band of a Laplacian pyramid.

A frame is the true picture, which drifts, plus flicker of variance N that is new in each frame. For an innovation of
variance M, the Kalman gain is 1 − N / M, so it lets go by itself where something new appears. The estimate then has
less detail than the frames, and realism scales it back up to theirs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import fit, local_products, merge_bands, split_bands
from pkf_torch.ops.imaging import blur, or_one, per_item, upsample
from pkf_torch.ops.motion import warp
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage

_BANDS = 5
# How fast the local statistics follow the frames, and the least Kalman gain.
_PACE = 0.25
_LEAST_GAIN = 0.2
# Scaling detail back up scales its change too, so realism 1 takes the flicker's variance to be this many times larger.
_WARINESS = 2.4
# Of the two measures of flicker, the share of the one that comes from the guide.
_GUIDE_SHARE = 0.5
# Every two octaves finer, real detail changes this many times as fast.
_FASTER = 1.5
# The real change at which the past is half trusted.
_DOUBTFUL = 0.5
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
    estimate: Tensor
    innovation: Tensor
    bands: tuple[BandStatistics, ...]
    detail_var: Tensor  # of the estimate's finest band
    frames: Tensor


class Steady(Stage[Steadying]):
    """It needs what `Track` notes."""

    takes_colours = False

    def advance(self, picture: Picture, memory: Steadying | None) -> tuple[Picture, Steadying]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Steadying | None) -> tuple[Picture, Steadying]:
        seen = picture.pixels
        bands = split_bands(seen, _BANDS)
        variances = [local_products(band, band) for band in bands[:-1]]
        # The last band holds the picture's level, which says nothing of its detail.
        variances.append(fit(variances[-1], [-(-side // 2) for side in bands[-1].shape[2:]]))
        real_change = None if picture.tracking is None else picture.tracking.change
        if memory is None or picture.motion is None or real_change is None:
            fresh = tuple(BandStatistics(part, torch.zeros_like(part), torch.ones_like(part)) for part in variances)
            frames = seen.new_ones(len(seen), 1, 1, 1)
            return picture, Steadying(seen.clone(), torch.zeros_like(seen), fresh, variances[0], frames)
        motion = picture.motion
        predicted, last_innovation = warp(torch.cat([memory.estimate, memory.innovation], 1), motion).chunk(2, 1)
        innovation = seen - predicted
        floor = or_one(1e-5 * per_item(variances[-1].mean((1, 2, 3))))
        wariness = 1 + (_WARINESS - 1) * self.tuning.realism
        statistics = []
        removed = []
        pairs = zip(split_bands(innovation, _BANDS), split_bands(last_innovation, _BANDS), strict=True)
        for index, (new, old) in enumerate(pairs):
            before = BandStatistics(*warp(torch.cat(memory.bands[index], 1), motion, "bilinear").split(1, 1))
            change = fit(real_change, before.gain.shape[2:])
            octaves = max(math.log2(new.shape[-1] / real_change.shape[-1]), 0)
            faster = _FASTER ** (octaves / 2)
            now = _band_step(before, new, old, variances[index], change, faster, wariness, memory.frames, floor)
            statistics.append(now)
            removed.append(upsample(1 - now.gain, new.shape[2:]) * new)
        removal = merge_bands(removed)
        estimate = seen - removal
        finest = estimate - blur(estimate)
        pace = (1 / memory.frames).clamp_min(_PACE)
        detail_var = torch.lerp(warp(memory.detail_var, motion, "bilinear"), local_products(finest, finest), pace)
        output = estimate
        if self.tuning.realism:
            factor = (
                ((blur(statistics[0].variance) + floor) / (blur(detail_var) + floor)).sqrt().clamp(0.4, _MOST_BOOST)
            )
            boost = (factor - 1) * _trust(fit(real_change, factor.shape[2:]))
            output = torch.addcmul(
                estimate, upsample(boost, seen.shape[2:]), finest, value=_OVERLAP * self.tuning.realism
            )
        memory = Steadying(estimate, innovation, tuple(statistics), detail_var, memory.frames + 1)
        return picture._replace(pixels=output), memory


def _trust(change: Tensor) -> Tensor:
    return 1 / (1 + (change / _DOUBTFUL).square())


def _band_step(
    before: BandStatistics,
    new: Tensor,
    old: Tensor,
    variance: Tensor,
    change: Tensor,
    faster: float,
    wariness: float,
    frames: Tensor,
    floor: Tensor,
) -> BandStatistics:
    """`new` and `old` are this frame's innovation and the last one's. `faster` is how much sooner this band changes."""
    pace = (1 / frames).clamp_min(_PACE)
    innovation_var = local_products(new, new)
    old_var = local_products(old, old)
    overlap = local_products(new, old)
    kept = 1 - before.gain
    step_var = innovation_var - 2 * kept * overlap + kept.square() * old_var
    usual_var = torch.lerp(before.variance, variance, pace)
    # Flicker takes back in one frame what it added in the last. It is also whatever the real change leaves of a step.
    taken_back = torch.where(frames > 1, kept * old_var - overlap, step_var / 2)
    unexplained = (step_var / 2 - usual_var * change * faster).relu()
    most = _MOST_FLICKER * variance
    measured = torch.minimum(wariness * torch.lerp(taken_back, unexplained, _GUIDE_SHARE), most)
    trust = _trust(change)
    flicker_var = torch.lerp(before.flicker_var, measured, pace * trust)
    gain = 1 - torch.minimum(blur(flicker_var).relu(), most) * trust / (innovation_var + floor)
    return BandStatistics(usual_var, flicker_var, torch.maximum(gain, (1 / (frames + 1)).clamp_min(_LEAST_GAIN)))

"""Realism's update from a user's image model: what it adds to the picture of least error, steadied."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from pkf_torch.video.enhancer import Enhancer
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.realism import OffsetState, OffsetUpdate, share_when_restoring
from pkf_torch.video.stages.steady import SteadyUpdate
from pkf_torch.video.stages.track import Track, Tracked
from pkf_torch.video.stages.tuning import Tuning

# What the output shows when it is reduced this many times is the source's to say.
_REDUCTION = 4
# A model that enlarges makes more detail from a frame with its slight damage, and mistakes heavy noise for detail.
_MOST_DAMAGE = 3 / 255
# The picture beneath is steadier than the truth, so the offset is held less firmly than a whole picture is.
_STRENGTH = 0.5


class TrackSource(Track):
    """`Track` within a restorer, where the source is the guide and what was absent is filled already."""

    # An enhancer follows it.
    is_repeatable = False

    def advance(self, picture: Picture, memory: Tracked | None) -> tuple[Picture, Tracked | None]:
        if not self.tuning.realism:
            return picture, None
        guided = picture._replace(absent=None, given=picture.given._replace(guide=_source(picture)))
        tracked, memory = super().advance(guided, memory)
        return picture._replace(analysis=tracked.analysis, tracking=tracked.tracking), memory


class EnhancerUpdate(OffsetUpdate):
    """It needs what `TrackSource` notes. `sharpens` says that a blur has been undone, which the source still has."""

    def __init__(self, enhancer: Enhancer, scale: int, tuning: Tuning, *, sharpens: bool) -> None:
        super().__init__()
        self.enhancer = enhancer
        self.scale = scale
        self.tuning = tuning
        self.sharpens = sharpens
        self.steady = SteadyUpdate(Tuning(strength=_STRENGTH))

    def forward(self, picture: Picture, predicted: OffsetState | None) -> OffsetState:
        return self.steady(picture._replace(pixels=self._added(picture)), predicted)

    def apply_to(self, picture: Picture, carried: OffsetState, realism: float) -> Tensor:
        whole = self.steady.apply_to(picture, carried, 1)
        return super().apply_to(picture, carried._replace(offset=whole), realism)

    def share(self, picture: Picture) -> Tensor | float:
        return share_when_restoring(picture, self.scale, self.tuning)

    def _added(self, picture: Picture) -> Tensor:
        estimate = picture.pixels.detach().clamp(0, 1)
        size = estimate.shape[2:]
        removed = _slight(_source(picture) - _denoised(picture))
        own_scale = self.enhancer.scale(estimate.device)
        # A model that does not enlarge is there for the damage, and expects to see it.
        shown = _source(picture) if own_scale == 1 else _denoised(picture) + removed
        if self.sharpens or own_scale < self.scale:
            shown = _resized(estimate, _divided(size, min(own_scale, self.scale)))
        if self.enhancer.channels == 1:
            estimate, shown, removed = (part.mean(1, keepdim=True) for part in (estimate, shown, removed))
        # One value that is not finite would stay in the offset for ever.
        added = (_resized(self.enhancer(shown), size) - estimate).nan_to_num(0)
        # In the coarse picture, the enhancer may only give back what denoising took.
        coarse, removed = (_resized(part, _divided(size, _REDUCTION)) for part in (added, removed))
        return added - _resized(coarse - coarse.clamp(removed.clamp_max(0), removed.clamp_min(0)), size)


def _denoised(picture: Picture) -> Tensor:
    """At the source's size."""
    return (picture.pixels if picture.small is None else picture.small).detach()


def _source(picture: Picture) -> Tensor:
    return _denoised(picture) if picture.denoising is None else picture.source.detach()


def _slight(damage: Tensor) -> Tensor:
    level = damage.square().mean((1, 2, 3), keepdim=True).sqrt()
    return damage * (_MOST_DAMAGE / level.clamp_min(_MOST_DAMAGE))


def _divided(size: Sequence[int], times: int) -> list[int]:
    return [math.ceil(side / times) for side in size]


def _resized(pictures: Tensor, size: Sequence[int]) -> Tensor:
    if pictures.shape[2:] == tuple(size):
        return pictures
    return functional.interpolate(pictures, tuple(size), mode="bicubic", antialias=True)

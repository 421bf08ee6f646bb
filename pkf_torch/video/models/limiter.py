"""Bounds on what enlarging may invent: no colour where the source has none, and no halo beside a plain edge.

It also says how much noise deblurring allows for.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.flow import neighbours
from pkf_torch.ops.imaging import channel_mean, upsample
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage

# A colour may be this many times as strong as the source's strongest within so many of its pixels.
_MOST_SATURATION = 2.0
_COLOUR_REACH = 3
# A thin line may be this many times as strong as the source shows it.
_MOST_SHARPENING = 6.0
# What a model without a limiter computes. The slacks are wide enough never to bind.
_ABSENT = {"colour_slack": 1000.0, "halo_slack": 1000.0, "noise_left": 0.35}


class Limiter(nn.Module):
    """It is a part of a model, so that one which was saved without it computes what it did."""

    colour_slack: Tensor
    halo_slack: Tensor
    noise_left: Tensor  # the share of the noise's level that filtering leaves

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("colour_slack", torch.tensor(1 / 256))
        self.register_buffer("halo_slack", torch.tensor(8 / 256))
        self.register_buffer("noise_left", torch.tensor(18 / 256))

    def without_false_colour(self, large: Tensor, source: Tensor) -> Tensor:
        allowed = _MOST_SATURATION * _largest(_saturation(source), _COLOUR_REACH) + self.colour_slack
        share = upsample(allowed, large.shape[2:]) / _saturation(large).clamp_min_(1e-6)
        return torch.lerp(channel_mean(large), large, share.clamp_max(1))

    def without_halos(self, large: Tensor, source: Tensor) -> Tensor:
        grey = channel_mean(source)
        # Below the darkest is above the brightest of the negative.
        both = torch.cat([grey, -grey], 1)
        bounds = _largest(both + _MOST_SHARPENING * _peaks(both), 1) + self.halo_slack
        highest, negated = upsample(bounds, large.shape[2:]).split(1, 1)
        grey = channel_mean(large)
        return large + (grey.clamp(-negated, highest) - grey)


def noise_left_by(limiter: Limiter | None) -> Tensor | float:
    return _ABSENT["noise_left"] if limiter is None else limiter.noise_left


def stand_in_weights(absent: list[str]) -> dict[str, Tensor]:
    """Weights from which only a limiter's are `absent` were saved before there was one, and keep their result."""
    is_older = all(name.split(".")[-2:-1] == ["limiter"] for name in absent)
    return {name: torch.tensor(_ABSENT[name.rpartition(".")[2]]) for name in absent if is_older}


def _saturation(pictures: Tensor) -> Tensor:
    red, green, blue = pictures.split(1, 1)
    return torch.maximum(torch.maximum(red, green), blue) - torch.minimum(torch.minimum(red, green), blue)


def _largest(values: Tensor, reach: int) -> Tensor:
    """Within so many pixels."""
    values = functional.pad(values, (reach,) * 4, "replicate")
    for _ in range(2 * reach):
        values = torch.maximum(values[..., 1:, :], values[..., :-1, :])
        values = torch.maximum(values[..., 1:], values[..., :-1])
    return values


def _peaks(grey: Tensor) -> Tensor:
    """How far each pixel stands above those on both sides of it. On a plain edge, none does."""
    found = torch.zeros_like(grey)
    for stride in (1, 2):
        left, right, above, below = neighbours(grey, stride)
        found = torch.maximum(found, grey - torch.minimum(torch.maximum(left, right), torch.maximum(above, below)))
    return found


class Limit(Stage[None]):
    """It follows enlarging and realism. A scene knows more than the source, and sharpening is meant to overshoot."""

    def __init__(self, limiter: Limiter, *, sharpens: bool) -> None:
        super().__init__()
        self.limiter = limiter
        self.sharpens = sharpens

    def advance(self, picture: Picture, memory: None) -> tuple[Picture, None]:
        if picture.small is None or picture.view is not None:
            return picture, None
        source = picture.small if picture.denoising is None else picture.denoising.source
        pixels = self.limiter.without_false_colour(picture.pixels, source)
        if not self.sharpens:
            pixels = self.limiter.without_halos(pixels, source)
        return picture._replace(pixels=pixels), None

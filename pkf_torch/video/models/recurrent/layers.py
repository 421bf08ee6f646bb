"""What the networks are built from. Pictures stay in their own precision, and features have the weights'."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution, StridedConvolution, TransposedConvolution, convolve_points
from pkf_torch.video.models.recurrent.banding import in_bands

Layer = TypeVar("Layer", bound=nn.Conv2d | nn.ConvTranspose2d)


def luma(picture: Tensor) -> Tensor:
    red, green, blue = picture.split(1, 1)
    return torch.add(0.3 * red, green, alpha=0.55).add_(blue, alpha=0.15)


def box_blur(pictures: Tensor) -> Tensor:
    """The mean of those of each pixel's 3 × 3 neighbours that lie in the picture."""
    return functional.avg_pool2d(pictures, 3, 1, 1, count_include_pad=False)


def as_features(planes: Sequence[Tensor], layer: nn.Conv2d) -> Tensor:
    """Joined, in the precision of the layer that is to read them, and with the channels last in memory."""
    return torch.cat(list(planes), 1).to(layer.weight.dtype, memory_format=torch.channels_last)


def initialised(layer: Layer, gain: float = 1.0) -> Layer:
    """With random weights that scale what passes through by `gain`."""
    nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.weight[0].numel()))
    if layer.bias is not None:
        nn.init.zeros_(layer.bias)
    return layer


def convolution(inputs: int, outputs: int, gain: float = 1.0, *, bias: bool = False) -> Convolution:
    return initialised(Convolution(inputs, outputs, bias=bias), gain)


class Pointwise(nn.Conv2d):
    """A 1 × 1 convolution of several maps, as if they were joined along their channels."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, *, bias: bool = False) -> None:
        super().__init__(inputs, outputs, 1, bias=bias)
        initialised(self, gain)

    def forward(self, *maps: Tensor) -> Tensor:
        weights = self.weight.split([each.shape[1] for each in maps], 1)
        first, *others = (each.to(self.weight.dtype) for each in maps)
        total = convolve_points(first, weights[0], self.bias)
        for each, weight in zip(others, weights[1:], strict=True):
            total = convolve_points(each, weight, None, total)
        return total


class ResidualBlock(nn.Module):
    """It may write over its input."""

    reach = 2

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = convolution(width, width, 1.2)
        self.second = convolution(width, width, 0.1)

    def forward(self, features: Tensor) -> Tensor:
        return in_bands(self._corrected, [features], margin=self.reach, into=features)

    def _corrected(self, features: Tensor) -> Tensor:
        return self.second(self.first(features, leak=0), added=features)


def residual_blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(ResidualBlock(width) for _ in range(count)))


class UNet(nn.Module):
    """Each level is half the size of the one above. It may write over its input.

    Args:
        widths: the channels of each level.
        down: the residual blocks of each level on the way down, the bottom included.
        up: those on the way up.
    """

    def __init__(self, widths: Sequence[int], down: Sequence[int], up: Sequence[int]) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(widths))
        self.down = nn.ModuleList(map(residual_blocks, widths, down))
        self.up = nn.ModuleList(map(residual_blocks, widths, up))
        self.reduce = nn.ModuleList(initialised(StridedConvolution(upper, lower, bias=False)) for upper, lower in pairs)
        self.expand = nn.ModuleList(
            initialised(TransposedConvolution(lower, upper, bias=False), 0.5) for upper, lower in pairs
        )

    def forward(self, features: Tensor, at_bottom: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The features of the top level and of the bottom one. `at_bottom` is added on entering that."""
        skips = []
        for level, reduce in zip(self.down, self.reduce, strict=False):
            skips.append(level(features))
            features = reduce(skips[-1])
        features = bottom = self.down[-1](features if at_bottom is None else features + at_bottom)
        for level, expand in zip(self.up[::-1], self.expand[::-1], strict=True):
            features = level(expand(features, skips.pop()))
        return features, bottom

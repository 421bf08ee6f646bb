"""What an upscaler takes and gives, and enlarging each frame alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import bicubic, blur, downsample
from pkf_torch.video.models.spectral.layers import LEAK, zero_initialised


class SmallFrame(NamedTuple):
    """What an upscaler is shown. The pictures are in opponent colours."""

    estimate: Tensor  # of least error
    removed: Tensor  # the luma that denoising took, which holds aliased detail as well as damage
    motion: Tensor | None  # from the last frame
    alone: Tensor | None = None  # the large luma that the frame gives by itself
    is_first: Tensor | None = None  # (batch,): the items whose state is of another shot


class LargeFrame(NamedTuple):
    """What an upscaler gives: the picture in opponent colours, and its next state."""

    colours: Tensor
    state: Any


class Upscaler(nn.Module):
    uses_motion = True

    def unused_at(self, scale: int, *, looks_ahead: bool) -> list[nn.Module]:
        """The parts that serve only another way of enlarging."""
        return []

    def prepare(self, frame: SmallFrame, scale: int) -> SmallFrame:
        """The work that needs no state, which is done once however many filters then take the frame."""
        return frame

    def forward(self, frame: SmallFrame, state: Any, *, scale: int) -> LargeFrame:
        """The picture at `scale` times the size. The first state is None."""
        raise NotImplementedError

    def fuse(self, frame: SmallFrame, forwards: LargeFrame, backwards: LargeFrame, share: Tensor, scale: int) -> Tensor:
        """One picture from those of two filters. Only an upscaler that uses motion is asked for this."""
        raise NotImplementedError


class ResidualBlocks(nn.ModuleList):
    def __init__(self, width: int, count: int) -> None:
        super().__init__(Convolution(width, width) for _ in range(count))

    def forward(self, features: Tensor) -> Tensor:
        for block in self:
            features = block(functional.leaky_relu(features, LEAK), added=features)
        return features


class ResidualUpscaler(Upscaler):
    """Doubles each frame alone, once or twice."""

    uses_motion = False

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.blocks = ResidualBlocks(width, blocks)
        self.exit = zero_initialised(Convolution(width, 4))

    def forward(self, frame: SmallFrame, state: None, *, scale: int) -> LargeFrame:
        estimate = frame.estimate
        for _ in range(scale // 2):
            estimate = self.doubled(estimate)
        return LargeFrame(estimate, None)

    def doubled(self, pictures: Tensor) -> Tensor:
        features = self.blocks(self.entry(channels_last(8 * (pictures - blur(pictures, 3)))))
        detail = self.exit(features).to(pictures).contiguous() / 32
        return consistent_upsample(pictures, 2) + as_luma(functional.pixel_shuffle(detail, 2))


def channels_last(pictures: Tensor) -> Tensor:
    return pictures.contiguous(memory_format=torch.channels_last)


def as_luma(luma: Tensor) -> Tensor:
    return functional.pad(luma, (0, 0, 0, 0, 0, 2))


def consistent_upsample(pictures: Tensor, scale: int) -> Tensor:
    """Sharpening first makes the result average back to what it came from."""
    return bicubic(2 * pictures - downsample(bicubic(pictures, scale), scale), scale)

"""What an upscaler takes and gives, and enlarging each frame alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import bicubic, blur, downsample
from pkf_torch.video.networks.layers import LEAK, zero_initialised


class SmallFrame(NamedTuple):
    """What an upscaler is shown. The pictures are in opponent colours."""

    estimate: Tensor  # of least error
    offset: Tensor | None  # that realism added to it
    removed: Tensor  # the luma that denoising took, which holds aliased detail as well as damage
    motion: Tensor | None  # from the last frame
    alone: Tensor | None = None  # the large luma that the frame gives by itself
    boost: Tensor | None = None  # what realism 1 adds to that


class Upscaler(nn.Module):
    uses_motion = True

    def unused_at(self, scale: int) -> list[nn.Module]:
        """The parts that serve only another scale of enlarging."""
        return []

    def prepare(self, frame: SmallFrame, scale: int) -> SmallFrame:
        """The work that needs no state, which is done once however many filters then take the frame."""
        return frame

    def forward(self, frame: SmallFrame, state: Any, *, scale: int, realism: Tensor | float) -> tuple[Tensor, Any]:
        """The picture at `scale` times the size, in opponent colours, and the next state. The first state is None."""
        raise NotImplementedError


class SingleFrameUpscaler(Upscaler):
    """Doubles each frame alone, once or twice."""

    uses_motion = False

    def forward(self, frame: SmallFrame, state: None, *, scale: int, realism: Tensor | float) -> tuple[Tensor, None]:
        estimate = frame.estimate if frame.offset is None else frame.estimate + frame.offset
        for _ in range(scale // 2):
            estimate, boost = self.doubled(estimate)
            estimate = estimate + _as_luma(realism * boost)
        return estimate, None

    def doubled(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """The pictures of least error at twice the size, and what realism 1 adds to their luma."""
        detail, boost = functional.pixel_shuffle(self._predict(pictures), 2).split(1, 1)
        return consistent_upsample(pictures, 2) + _as_luma(detail), boost

    def _predict(self, pictures: Tensor) -> Tensor:
        """For each pixel, four of the luma's detail and four of its perceptual offset."""
        raise NotImplementedError


class ResidualUpscaler(SingleFrameUpscaler):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.blocks = nn.ModuleList(Convolution(width, width) for _ in range(blocks))
        self.exit = zero_initialised(Convolution(width, 4))
        self.perceptual = zero_initialised(Convolution(width, 4))

    def _predict(self, pictures: Tensor) -> Tensor:
        detail = 8 * (pictures - blur(pictures, 3))
        features = self.entry(detail.contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            features = block(functional.leaky_relu(features, LEAK), added=features)
        return torch.cat([self.exit(features), self.perceptual(features)], 1).to(pictures).contiguous() / 32


def _as_luma(luma: Tensor) -> Tensor:
    return functional.pad(luma, (0, 0, 0, 0, 0, 2))


def consistent_upsample(pictures: Tensor, scale: int) -> Tensor:
    """Sharpening first makes the result average back to what it came from."""
    return bicubic(2 * pictures - downsample(bicubic(pictures, scale), scale), scale)

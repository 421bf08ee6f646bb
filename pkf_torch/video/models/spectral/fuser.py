"""Joining the large pictures of a filter that runs forwards and one that runs backwards.

Each has unfolded other aliases, and each has lost track in other places, so their mean is not the best that they give.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import blur, per_item, upsample
from pkf_torch.video.models.spectral.layers import zero_initialised
from pkf_torch.video.models.spectral.upscaler import ResidualBlocks, SmallFrame, as_luma, channels_last


class Fuser(nn.Module):
    """It works at the frame's size, and is shown the `hidden` channels that each filter remembers."""

    def __init__(self, scale: int, width: int, blocks: int, hidden: int) -> None:
        super().__init__()
        self.scale = scale
        self.entry = Convolution(3 * scale**2 + 2 * hidden + 4, width)
        self.blocks = ResidualBlocks(width, blocks)
        self.exit = zero_initialised(Convolution(width, scale**2 + 1))

    def forward(self, frame: SmallFrame, forwards: Tensor, backwards: Tensor, hidden: Tensor, share: Tensor) -> Tensor:
        """`share`, (batch,), is the backward filter's share of all the frames that were drawn on."""
        difference = backwards - forwards
        mean = torch.addcmul(forwards, per_item(share), difference)
        features = self.blocks(self.entry(channels_last(self._inputs(frame, mean, difference, hidden, share))))
        correction, leaning = self.exit(features).to(mean).contiguous().split([self.scale**2, 1], 1)
        fused = torch.addcmul(mean, upsample(leaning.tanh() / 2, mean.shape[2:]), difference)
        return fused + as_luma(functional.pixel_shuffle(correction / 64, self.scale))

    def _inputs(self, frame: SmallFrame, mean: Tensor, difference: Tensor, hidden: Tensor, share: Tensor) -> Tensor:
        assert frame.alone is not None
        luma = frame.estimate[:, :1]
        inputs = [
            4 * (functional.pixel_unshuffle(mean[:, :1], self.scale) - luma),
            24 * functional.pixel_unshuffle(difference[:, :1], self.scale),
            16 * functional.pixel_unshuffle(mean[:, :1] - frame.alone, self.scale),
            hidden,
            8 * (frame.estimate - blur(frame.estimate, 3)),
            per_item(4 * share - 2).expand_as(luma),
        ]
        return torch.cat(inputs, 1)

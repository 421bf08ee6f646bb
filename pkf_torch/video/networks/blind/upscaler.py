"""Enlarging a restored frame."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.video.networks.format1.upscaler import consistent_double
from pkf_torch.video.ops.imaging import blur

_LEAK = 0.1


class ResidualUpscaler(nn.Module):
    """Predicts the luma detail that interpolation lacks, and the offset that would give it its natural strength.

    With no biases, it treats faint and strong edges alike.
    """

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(blocks))
        self.exit = nn.Conv2d(width, 8, 3, padding=1, bias=False)
        nn.init.zeros_(self.exit.weight)

    def forward(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """Opponent colours -> the estimate at twice the size, and the perceptual offset of its luma."""
        hidden = self.entry((pictures - blur(pictures, 3)).contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            hidden = block(functional.leaky_relu(hidden, _LEAK)).add_(hidden)
        detail, offset = functional.pixel_shuffle(self.exit(hidden).to(pictures).contiguous() / 4, 2).split(1, 1)
        large = consistent_double(pictures)
        return torch.cat([large[:, :1] + detail, large[:, 1:]], 1), offset

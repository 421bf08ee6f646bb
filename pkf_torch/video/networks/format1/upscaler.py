"""Enlarging a restored frame."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.video.ops.imaging import blur, double, shrink

_WIDTH = 16


def consistent_double(pictures: Tensor) -> Tensor:
    """Sharpening first makes the result average back to what it came from."""
    return double(2 * pictures - shrink(double(pictures), 2))


class Upscaler(nn.Module):
    """Predicts the luma detail that interpolation lacks, and the offset that would give it its natural strength.

    With no biases, it treats faint and strong edges alike.
    """

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, side in ((1, _WIDTH, 5), (_WIDTH, _WIDTH, 3), (_WIDTH, _WIDTH, 3), (_WIDTH, 8, 3)):
            layers += [nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=False), nn.LeakyReLU(0.1, inplace=True)]
        self.layers = nn.Sequential(*layers[:-1])

    def forward(self, pictures: Tensor) -> tuple[Tensor, Tensor]:
        """Opponent colours -> the estimate at twice the size, and the perceptual offset of its luma."""
        luma = pictures[:, :1]
        detail, offset = functional.pixel_shuffle(self.layers(luma - blur(luma, 2)), 2).split(1, 1)
        large = consistent_double(pictures)
        return torch.cat([large[:, :1] + detail, large[:, 1:]], 1), offset

"""Spectra of half-overlapping tiles under a sine window.

Spectra have shape (coefficients, 2, channels, batch, rows, columns): the real and imaginary parts lie apart, and
the tiles last, so that element-wise passes and the network's products run over long contiguous rows.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.video.imaging import mirror_pad


class TileTransform(nn.Module):
    """The Fourier coefficients of one plane's tiles, up to `reach` cycles per tile along each axis.

    White noise keeps its variance in every coefficient. With the full reach, synthesis undoes analysis exactly.
    """

    across: Tensor
    down: Tensor
    back_across: Tensor
    frequencies: Tensor

    def __init__(self, size: int, reach: int) -> None:
        super().__init__()
        self.size, self.stride = size, size // 2
        position = torch.arange(size, dtype=torch.float64)
        window = torch.sin(math.pi * (position + 0.5) / size) / math.sqrt(self.stride)
        horizontal = torch.arange(reach + 1)
        vertical = torch.arange(-min(reach, self.stride - 1), reach + 1)
        self.count = len(horizontal) * len(vertical)

        def waves(frequencies: Tensor) -> tuple[Tensor, Tensor]:
            angle = -2 * math.pi * frequencies[:, None] * position / size
            return window * angle.cos(), window * angle.sin()

        across = torch.stack(waves(horizontal), 1)
        real, imaginary = waves(vertical)
        down = torch.stack([torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)], 1)
        # Each kept column stands for its mirror image too, and each pixel lies in four tiles.
        weight = torch.where(horizontal % self.stride == 0, 1, 2) / 4
        buffers = {
            "across": across.flatten(0, 1),
            "down": down.flatten(0, 1),
            "back_across": (across * weight[:, None, None]).flatten(0, 1).T,
            "frequencies": torch.cartesian_prod(horizontal, vertical),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    @property
    def radius(self) -> Tensor:
        """Each coefficient's distance from zero frequency, in cycles per pixel."""
        return self.frequencies.norm(dim=1) / self.size

    def analyse(self, pictures: Tensor) -> Tensor:
        """(batch, channels, height, width), both sides multiples of the stride -> spectra."""
        size, stride = self.size, self.stride
        strips = mirror_pad(pictures, stride, stride, stride, stride).transpose(0, 1).unfold(3, size, stride)
        channels, batch, height, columns, _ = strips.shape
        rows = (self.across @ strips.reshape(-1, size).T).view(
            -1, 2, channels * batch, height // stride, stride, columns
        )
        rows = rows.permute(0, 1, 4, 2, 3, 5)
        tiles = torch.cat([rows[..., :-1, :], rows[..., 1:, :]], 2).view(len(rows), 2 * size, -1)
        return (self.down.expand(len(rows), -1, -1) @ tiles).view(self.count, 2, channels, batch, -1, columns)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Spectra -> (batch, channels, height, width)."""
        stride, bins = self.stride, len(self.across) // 2
        channels, batch, rows, columns = spectra.shape[2:]
        tiles = self.down.T.expand(bins, -1, -1) @ spectra.reshape(bins, len(self.down), -1)
        upper, lower = tiles.view(2 * bins, 2, stride, channels, batch, rows, columns).permute(1, 0, 4, 3, 5, 2, 6)
        strips = (lower[:, :, :, :-1] + upper[:, :, :, 1:]).reshape(2 * bins, -1)
        left, right = (strips.T @ self.back_across.T).view(batch, channels, -1, columns, 2, stride).unbind(4)
        return (right[..., :-1, :] + left[..., 1:, :]).flatten(3)

    def spread(self, values: Tensor) -> Tensor:
        """One value per tile, (batch, rows, columns) -> (batch, 1, height, width), blended as tiles are."""
        stride = self.stride
        batch, rows, columns = values.shape
        rising = self.across[0, :stride].square() * stride
        wide = torch.lerp(values[..., :-1, None], values[..., 1:, None], rising).flatten(2)
        tall = torch.lerp(wide[:, :-1, None], wide[:, 1:, None], rising[:, None])
        return tall.view(batch, 1, (rows - 1) * stride, (columns - 1) * stride)


def energy(spectra: Tensor) -> Tensor:
    """Each coefficient's squared magnitude, summed over the channels: (coefficients, batch, rows, columns)."""
    first, *others = spectra.flatten(1, 2).unbind(1)
    total = first * first
    for part in others:
        total.addcmul_(part, part)
    return total


def at_tiles(pictures: Tensor, rows: int, columns: int) -> Tensor:
    """Smooth pictures sampled at the centres of a grid of tiles."""
    return functional.interpolate(pictures, (rows, columns), mode="bilinear", align_corners=True)

"""Spectra of half-overlapping tiles under a sine window.

Spectra have shape (coefficients, parts, channels, batch, rows, columns): real and imaginary parts lie apart, and
the tiles last, so that element-wise passes and the network's products run over long contiguous rows.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.imaging import mirror_pad


class TileTransform(nn.Module):
    """Weighs each tile's rows by `across`, then its columns by `down`. White noise keeps its variance throughout."""

    across: Tensor
    down: Tensor
    back_across: Tensor
    frequencies: Tensor
    rising: Tensor

    def __init__(self, across: Tensor, down: Tensor, back_across: Tensor, frequencies: Tensor) -> None:
        super().__init__()
        self.size = across.shape[1]
        self.stride, self.count, self.parts = self.size // 2, len(frequencies), down.shape[1] // self.size
        rising = _window(self.size)[: self.stride].square()
        buffers = {"across": across, "down": down, "back_across": back_across, "frequencies": frequencies}
        for name, value in (buffers | {"rising": rising}).items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    @property
    def sizes(self) -> dict[str, int]:
        """What tells the kernels which Fourier tiles these are."""
        return {"size": self.size, "reach": len(self.across) // 2 - 1, "count": self.count}

    @property
    def radius(self) -> Tensor:
        """Each coefficient's distance from zero frequency, in cycles per pixel."""
        return self.frequencies.norm(dim=1) / self.size

    def analyse(self, pictures: Tensor) -> Tensor:
        """(batch, channels, height, width), both sides multiples of the stride -> spectra."""
        size, stride, parts = self.size, self.stride, self.parts
        sides = {"height": pictures.shape[2], "width": pictures.shape[3]}
        if parts == 2 and native.is_supported("fourier_analyse", pictures, self.across, **self.sizes, **sides):
            return native.call("fourier_analyse", pictures=pictures, **self.sizes)
        if parts == 1 and native.is_supported("cosine_analyse", pictures, self.across, stride=stride, **sides):
            return native.call("cosine_analyse", pictures=pictures, basis=self.across)
        strips = mirror_pad(pictures, stride, stride, stride, stride).transpose(0, 1).unfold(3, size, stride)
        channels, batch, height, columns, _ = strips.shape
        rows = self.across @ strips.reshape(-1, size).T
        rows = rows.view(-1, parts, channels * batch, height // stride, stride, columns).permute(0, 1, 4, 2, 3, 5)
        tiles = torch.cat([rows[..., :-1, :], rows[..., 1:, :]], 2).view(len(rows), parts * size, -1)
        spectra = self.down.expand(len(rows), -1, -1).bmm(tiles)
        return spectra.view(self.count, parts, channels, batch, -1, columns)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Spectra -> (batch, channels, height, width)."""
        stride, lines, down = self.stride, len(self.across), self.down
        bins, (channels, batch, rows, columns) = lines // self.parts, spectra.shape[2:]
        if self.parts == 2 and native.is_supported("fourier_synthesise", spectra, self.across, **self.sizes):
            return native.call("fourier_synthesise", spectra=spectra, **self.sizes)
        sizes = {"stride": stride, "columns": columns}
        if self.parts == 1 and native.is_supported("cosine_synthesise", spectra, self.across, **sizes):
            return native.call("cosine_synthesise", spectra=spectra, basis=self.across)
        tiles = down.T.expand(bins, -1, -1).bmm(spectra.reshape(bins, len(down), -1))
        upper, lower = tiles.view(lines, 2, stride, channels, batch, rows, columns).permute(1, 0, 4, 3, 5, 2, 6)
        strips = (lower[:, :, :, :-1] + upper[:, :, :, 1:]).reshape(lines, -1)
        left, right = (strips.T @ self.back_across).view(batch, channels, -1, columns, 2, stride).unbind(4)
        return (right[..., :-1, :] + left[..., 1:, :]).flatten(3)

    def spread(self, values: Tensor) -> Tensor:
        """One value per tile, (batch, rows, columns) -> (batch, 1, height, width), blended as tiles are."""
        stride = self.stride
        batch, rows, columns = values.shape
        wide = self.spread_across(values)
        tall = torch.lerp(wide[:, :-1, None], wide[:, 1:, None], self.rising[:, None])
        return tall.view(batch, 1, (rows - 1) * stride, (columns - 1) * stride)

    def spread_across(self, values: Tensor) -> Tensor:
        """The first half of `spread`: (batch, rows, width)."""
        return torch.lerp(values[..., :-1, None], values[..., 1:, None], self.rising).flatten(2)


def _window(size: int) -> Tensor:
    return torch.sin(math.pi * (torch.arange(size, dtype=torch.float64) + 0.5) / size)


def fourier_tiles(size: int, reach: int) -> TileTransform:
    """Complex coefficients up to `reach` cycles per tile. At half the size, synthesis undoes analysis exactly."""
    stride, position = size // 2, torch.arange(size, dtype=torch.float64)
    window = _window(size) / math.sqrt(stride)
    horizontal, vertical = torch.arange(reach + 1), torch.arange(-min(reach, stride - 1), reach + 1)

    def waves(frequencies: Tensor) -> tuple[Tensor, Tensor]:
        angle = -2 * math.pi * frequencies[:, None] * position / size
        return window * angle.cos(), window * angle.sin()

    across = torch.stack(waves(horizontal), 1)
    real, imaginary = waves(vertical)
    down = torch.stack([torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)], 1)
    # Each kept column stands for its mirror image too, and each pixel lies in four tiles.
    weight = torch.where(horizontal % stride == 0, 1, 2) / 4
    back_across = (across * weight[:, None, None]).flatten(0, 1)
    return TileTransform(
        across.flatten(0, 1), down.flatten(0, 1), back_across, torch.cartesian_prod(horizontal, vertical)
    )


def cosine_tiles(size: int) -> TileTransform:
    """The modified discrete cosine transform. It is orthogonal: one value per pixel, where Fourier tiles have four."""
    stride = size // 2
    frequencies = torch.arange(stride, dtype=torch.float64) + 0.5
    angle = 2 * math.pi * frequencies[:, None] * (torch.arange(size) + (stride + 1) / 2) / size
    basis = angle.cos() * _window(size) * math.sqrt(2 / stride)
    return TileTransform(basis, basis, basis, torch.cartesian_prod(frequencies, frequencies))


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

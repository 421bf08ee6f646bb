"""A local dynamic texture: how each luma coefficient of each tile varies and moves, at two scales."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.imaging import bicubic, downsample, pad_to_multiple
from pkf_torch.ops.tiles import fourier_tiles

REDUCTION = 4
_TILE = 16
_LARGEST_DECAY = 0.995
_TINY = 1e-12


class Pyramid(nn.Module):
    """Complex tile spectra of a picture's fine detail and of the rest: (coefficients, channels, batch, tiles).

    The tiles of the rest are four times as wide, and come last.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tiles = fourier_tiles(_TILE, _TILE // 2)

    @staticmethod
    def grids(size: tuple[int, ...]) -> list[tuple[int, int]]:
        stride = _TILE // 2 * REDUCTION
        rows, columns = (-(-side // stride) for side in size)
        return [(rows * REDUCTION + 1, columns * REDUCTION + 1), (rows + 1, columns + 1)]

    def analyse(self, pictures: Tensor, *, white: bool = False) -> Tensor:
        """`white` noise stays white at both scales."""
        pictures = pad_to_multiple(pictures, _TILE // 2 * REDUCTION)
        small = downsample(pictures, REDUCTION)
        levels = (pictures, small * REDUCTION) if white else (pictures - _enlarge(small), small)
        return torch.complex(*torch.cat([self.tiles.analyse(level).flatten(4) for level in levels], -1).unbind(1))

    def synthesise(self, spectra: Tensor, size: tuple[int, ...]) -> Tensor:
        grids = self.grids(size)
        parts = torch.stack([spectra.real, spectra.imag], 1).split([rows * columns for rows, columns in grids], -1)
        fine, small = (self.tiles.synthesise(part.unflatten(-1, grid)) for part, grid in zip(parts, grids, strict=True))
        return (fine + _enlarge(small))[..., : size[0], : size[1]]

    def shares(self, mask: Tensor) -> Tensor:
        """The share of each tile that a mask, (batch, 1, height, width), covers: (batch, tiles)."""
        mask = pad_to_multiple(mask, _TILE // 2 * REDUCTION)
        levels = [
            functional.avg_pool2d(level, _TILE, _TILE // 2, _TILE // 2) for level in (mask, downsample(mask, REDUCTION))
        ]
        return torch.cat([level.flatten(1) for level in levels], 1)


def _enlarge(small: Tensor) -> Tensor:
    return bicubic(small, REDUCTION)


def power(spectra: Tensor) -> Tensor:
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)


def magnitude(spectra: Tensor) -> Tensor:
    """The absolute value, with a gradient that stays finite at zero."""
    return (power(spectra) + _TINY).sqrt()


class TextureDynamics(NamedTuple):
    """x = a x + q about the mean. Chroma follows the luma's shocks, by each tile's `tint`, so that none is speckled."""

    transition: Tensor
    process_var: Tensor
    tint: Tensor


class Moments(NamedTuple):
    """Running averages over the frames seen so far."""

    mean: Tensor
    variance: Tensor
    change: Tensor  # the energy of the step from one frame to the next
    turn: Tensor  # the imaginary part of the covariance across that step
    colour: Tensor  # each channel's covariance with the luma, summed over a tile

    @classmethod
    def start(cls, spectra: Tensor) -> "Moments":
        zeros = torch.zeros_like(spectra.real[:, :1])
        return cls(spectra, zeros, zeros, zeros, torch.zeros_like(spectra.real[:1]))

    def add(self, spectra: Tensor, last: Tensor, weight: Tensor) -> "Moments":
        """Move towards a frame by `weight`, (batch, 1). `last` is the frame before it."""
        deviation = spectra - self.mean
        luma, before = deviation[:, :1], last[:, :1] - self.mean[:, :1]
        with_luma = (torch.view_as_real(deviation) * torch.view_as_real(luma)).sum(0, keepdim=True).sum(-1)
        return Moments(
            torch.addcmul(self.mean, weight.to(deviation), deviation),
            torch.lerp(self.variance, (1 - weight) * power(luma), weight),
            torch.lerp(self.change, power(luma - before), weight),
            torch.lerp(self.turn, (luma * before.conj()).imag, weight),
            torch.lerp(self.colour, with_luma, weight),
        )

    def dynamics(self) -> TextureDynamics:
        """The a and Q that give this variance and this change."""
        variance = self.variance + _TINY
        transition = torch.complex(1 - self.change / (2 * variance), self.turn / variance)
        decay = magnitude(transition)
        kept = decay.clamp_max(_LARGEST_DECAY)
        tint = (self.colour + self.colour.new_tensor([_TINY, 0, 0])[:, None, None]) / (self.colour[:, :1] + _TINY)
        return TextureDynamics(transition * (kept / decay), variance * (1 - kept.square()), tint.clamp(-2, 2))

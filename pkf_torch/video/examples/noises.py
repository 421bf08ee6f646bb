"""Random fields shaped like real noise: (time, 3, size, size) in RGB, of any strength."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import blur, gaussian_blur, mix_channels
from pkf_torch.ops.yuv import BT601, from_420
from pkf_torch.video.examples.sampler import Sampler


def white(sampler: Sampler, length: int, size: int) -> Tensor:
    return sampler.normal(length, 3, size, size)


def planes(sampler: Sampler, length: int, size: int) -> Tensor:
    """White in each plane of 4:2:0."""
    chroma = sampler.normal(length, 2, size // 2, size // 2) * (1 if sampler.chance(0.5) else sampler.scale(0.1, 1.5))
    return from_420(sampler.normal(length, 1, size, size), chroma, BT601)


def sensor(sampler: Sampler, length: int, size: int) -> Tensor:
    """A Bayer mosaic's noise, after demosaicing, white balance, a colour matrix, sharpening and perhaps resizing."""
    side = 2 * round(size * sampler.scale(0.6, 1.6) / 2) if sampler.chance(0.3) else size
    raw = sampler.normal(length, 1, side, side) + sampler.scale(0.01, 0.3) * sampler.normal(length, 1, side, 1)
    if sampler.chance(0.6):
        # In the dark, few photons arrive, and the noise has a long bright tail.
        raw = raw + sampler.uniform(0.03, 0.25) * (raw.square() - 1)
    sites = torch.tensor([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    sites = sites.roll((sampler.index(0, 2), sampler.index(0, 2)), (1, 2)).repeat(1, side // 2, side // 2)
    balance = torch.tensor([sampler.scale(0.8, 2.5), 1, sampler.scale(0.8, 2.8)])[:, None, None]
    early = sampler.chance(0.5)
    samples = raw * sites * (balance if early else 1)
    noise = torch.lerp(blur(samples) / blur(sites[None]), samples, sites)
    if sampler.chance(0.6):
        # Better demosaicing gives each colour the fine detail of the others.
        own = samples.sum(1, keepdim=True)
        fine = own - (blur(noise, 2) * sites).sum(1, keepdim=True)
        noise = noise + sampler.uniform(0.3, 0.9) * fine * (1 - sites)
    noise = noise * (1 if early else balance)
    saturation = torch.lerp(torch.full((3, 3), 1 / 3), torch.eye(3), sampler.scale(0.4, 1.8))
    noise = mix_channels(saturation + 0.05 * sampler.normal(3, 3), noise)
    if sampler.chance(0.5):
        noise = torch.lerp(noise, blur(noise), sampler.uniform(-1.5, 1))
    return functional.interpolate(noise, (size, size), mode="bicubic", antialias=True)


def camera(sampler: Sampler, length: int, size: int) -> Tensor:
    """A sensor's noise as a camera leaves it: broader, fainter layers lie under the finest, most of all in colour."""
    noise = _unit(sensor(sampler, length, size) if sampler.chance(0.75) else white(sampler, length, size))
    # One colour, mostly blue, was amplified most.
    gains = torch.tensor([sampler.scale(0.8, 1.5), 1, sampler.scale(0.8, 2.2)])[:, None, None]
    finest = noise * gains if sampler.chance(0.6) else noise
    total = finest
    for reach in (sampler.scale(0.55, 1.1), sampler.scale(1.2, 3)):
        # A layer is the same noise, spread out, or one of its own.
        layer = finest if sampler.chance(0.5) else white(sampler, length, size) * gains
        layer = torch.lerp(layer.mean(1, keepdim=True), layer, sampler.scale(0.4, 2))
        total = total + sampler.scale(0.12, 0.9) / reach**1.3 * _unit(gaussian_blur(layer, reach))
    # It comes in clumps, which look like short lines.
    clumps = _unit(gaussian_blur(sampler.normal(length, 1, size, size), sampler.scale(0.7, 3)))
    return total * (sampler.uniform(0, 0.3) * clumps).exp()


def grain(sampler: Sampler, length: int, size: int) -> Tensor:
    """Film: clumps that the colours mostly share."""
    noise = white(sampler, length, size)
    noise = torch.lerp(noise, noise[:, :1], 1 if sampler.chance(0.5) else sampler.uniform(0.2, 1))
    noise = gaussian_blur(noise, sampler.scale(0.3, 1.5))
    return torch.lerp(noise, blur(noise, 3), -sampler.uniform(0, 1.5)) if sampler.chance(0.3) else noise


def coarse_grain(sampler: Sampler, length: int, size: int) -> Tensor:
    """An old print, scanned: soft clumps of many sizes."""
    noise = _unit(gaussian_blur(sampler.normal(length, 1, size, size), sampler.scale(0.5, 1.6)))
    broad = _unit(gaussian_blur(sampler.normal(length, 1, size, size), sampler.scale(2, 5)))
    return noise + sampler.scale(0.1, 0.6) * broad + sampler.scale(0.03, 0.5) * _unit(grain(sampler, length, size))


def blotches(sampler: Sampler, length: int, size: int) -> Tensor:
    """Smooth patches, as tape and a camera's own denoiser leave."""
    reach = sampler.scale(0.7, 2.8)
    luma = _unit(gaussian_blur(sampler.normal(length, 1, size, size), reach))
    reach = reach if sampler.chance(0.5) else sampler.scale(0.7, 4)
    chroma = _unit(gaussian_blur(sampler.normal(length, 2, size // 2, size // 2), reach))
    luma = luma * (sampler.scale(0.3, 2) if sampler.chance(0.75) else 0)
    return from_420(luma, chroma * (1 if sampler.chance(0.9) else 0.05), BT601) + _some_white(sampler, length, size)


def streaks(sampler: Sampler, length: int, size: int) -> Tensor:
    """Noise drawn out along the rows or the columns."""
    reach = sampler.scale(1.5, 8) if sampler.chance(0.7) else size
    noise = sampler.normal(length, 3, size, round(size / reach) + 1)
    noise = _unit(functional.interpolate(noise, (size, size), mode="bicubic"))
    noise = torch.lerp(noise, noise[:, :1], sampler.uniform(0, 1) ** 0.5) + _some_white(sampler, length, size)
    return noise if sampler.chance(0.65) else noise.mT


def _unit(noise: Tensor) -> Tensor:
    return noise / noise.std()


def _some_white(sampler: Sampler, length: int, size: int) -> Tensor | float:
    return white(sampler, length, size) * sampler.scale(0.15, 1.5) if sampler.chance(0.45) else 0.0

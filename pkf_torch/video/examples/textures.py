"""Random pictures and moving textures."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import downsample
from pkf_torch.video.examples.sampler import Sampler


def fallen_leaves(sampler: Sampler, palette: Tensor, size: int = 768) -> Tensor:
    """Overlapping shaded ellipses of all sizes, which have the edges and the spectrum of a photograph."""
    colours, canvas = palette.flatten(1), torch.zeros(3, size, size)
    smallest, stretching = sampler.uniform(3, 10), sampler.scale(1, 5)
    radii = (smallest * sampler.numbers.uniform(1e-3, 1, int(size**2 * stretching / smallest**2 / 6)) ** -0.5).tolist()
    for radius in [size, *radii]:
        centre = [size // 2] * 2 if radius == size else [sampler.index(0, size), sampler.index(0, size)]
        rows, columns = (slice(max(at - int(radius), 0), min(at + int(radius) + 1, size)) for at in centre)
        y = (torch.arange(rows.start, rows.stop)[:, None] - centre[0]) / radius
        x = (torch.arange(columns.start, columns.stop) - centre[1]) / radius
        angle = sampler.uniform(0, math.pi)
        along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        inside = along.square() + (across * sampler.uniform(1, stretching)).square() < 1
        colour = colours[:, sampler.index(0, colours.shape[1]), None, None] * (1 + sampler.uniform(0, 0.3) * along)
        canvas[:, rows, columns] = torch.where(inside, colour, canvas[:, rows, columns])
    return downsample(canvas[None], 2)[0].clamp(0, 1)


def flowing_texture(sampler: Sampler, length: int, size: int, channels: int, fastest: float = 0.8) -> Tensor:
    """Random waves of unit variance that travel, disperse and renew themselves: (time, channels, size, size)."""
    fy, fx = torch.fft.fftfreq(size)[:, None], torch.fft.rfftfreq(size)
    angle = sampler.uniform(0, math.pi) if sampler.chance(0.5) else 0.0
    along, across = fx * math.cos(angle) + fy * math.sin(angle), fy * math.cos(angle) - fx * math.sin(angle)
    radius = torch.hypot(along * sampler.scale(1, 6), across) + 1e-4
    amplitude = (radius + sampler.scale(0.01, 0.2)) ** -sampler.uniform(0.8, 2.5) * torch.exp(
        -radius * sampler.scale(0.5, 8)
    )
    drift = sampler.normal(2) * sampler.scale(0.03, 2.5)
    phase = 2 * math.pi * (drift[0] * fx + drift[1] * fy) + sampler.scale(0.02, 1) * radius.sqrt() * across / radius
    decay = torch.exp(-sampler.scale(fastest**2 / 200, fastest) * (0.2 + 5 * radius))
    transition, renewal = torch.polar(decay, phase), (1 - decay.square()).sqrt()
    fresh = torch.fft.rfft2(sampler.normal(length, channels, size, size)) * amplitude
    for index in range(1, length):
        fresh[index] = transition * fresh[index - 1] + renewal * fresh[index]
    texture = torch.fft.irfft2(fresh, (size, size))
    return texture / texture.std()


def water(sampler: Sampler, beneath: Tensor) -> Tensor:
    length, _, size, _ = beneath.shape
    texture = flowing_texture(sampler, length, size, 1)
    if sampler.chance(0.5):
        texture = functional.softplus(texture - sampler.uniform(0, 1.5), sampler.uniform(1, 5)) * 1.5
    surface = torch.lerp(beneath, beneath.mean((0, 2, 3), keepdim=True), sampler.uniform(0, 1))
    tint = 1 + sampler.scale(0.02, 0.6) * sampler.normal(3, 1, 1)
    return surface + sampler.scale(0.01, 0.25) * texture * tint

"""Clean training clips, made by setting still pictures and random textures in motion."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.video.imaging import blur, mix_channels, opponent_matrix, resize, shrink, stretch

# Pictures are stored enlarged by this much, so that sampling between pixels does not soften them.
_OVERSAMPLING = 2


class Dice:
    """One seed for both the choices and the arrays of a random clip."""

    def __init__(self, *seed: int) -> None:
        self.numbers = np.random.default_rng(seed)
        self.generator = torch.Generator().manual_seed(int(self.numbers.integers(2**62)))

    def chance(self, probability: float) -> bool:
        return self.numbers.random() < probability

    def index(self, low: int, high: int) -> int:
        return int(self.numbers.integers(low, high))

    def uniform(self, low: float, high: float) -> float:
        return float(self.numbers.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)


def fallen_leaves(dice: Dice, palette: Tensor, size: int = 768) -> Tensor:
    """Overlapping shaded ellipses of all sizes, which have the edges and the spectrum of a photograph."""
    colours, canvas = palette.flatten(1), torch.zeros(3, size, size)
    smallest, stretching = dice.uniform(3, 10), dice.scale(1, 5)
    radii = (smallest * dice.numbers.uniform(1e-3, 1, int(size**2 * stretching / smallest**2 / 6)) ** -0.5).tolist()
    for radius in [size, *radii]:
        centre = [size // 2] * 2 if radius == size else [dice.index(0, size), dice.index(0, size)]
        rows, columns = (slice(max(at - int(radius), 0), min(at + int(radius) + 1, size)) for at in centre)
        y = (torch.arange(rows.start, rows.stop)[:, None] - centre[0]) / radius
        x = (torch.arange(columns.start, columns.stop) - centre[1]) / radius
        angle = dice.uniform(0, math.pi)
        along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        inside = along.square() + (across * dice.uniform(1, stretching)).square() < 1
        colour = colours[:, dice.index(0, colours.shape[1]), None, None] * (1 + dice.uniform(0, 0.3) * along)
        canvas[:, rows, columns] = torch.where(inside, colour, canvas[:, rows, columns])
    return shrink(canvas[None], 2)[0].clamp(0, 1)


class SceneMaker:
    """Draws clips with camera motion, ripples, flowing textures, occluders, cuts and changes of light."""

    def __init__(self, pictures: Sequence[Tensor]) -> None:
        """`pictures` are RGB, (3, height, width)."""
        self.pictures = []
        for picture in pictures:
            for reduction in (1, 1.5, 2.5):
                size = tuple(round(side / reduction) for side in picture.shape[1:])
                self.pictures.append(resize(resize(picture[None], size), tuple(_OVERSAMPLING * side for side in size)))

    def clip(self, dice: Dice, length: int, size: int) -> Tensor:
        """A clean clip, (length, 3, size, size)."""
        clip = self._shot(dice, length, size)
        if length > 1 and dice.chance(0.15):
            start = dice.index(1, length)
            stop = start + 1 if dice.chance(0.3) else length
            clip[start:stop] = self._shot(dice, stop - start, size)
        if dice.chance(0.06):
            clip[:, :, : dice.index(4, size // 2)] = 0
        return clip.transpose(2, 3) if dice.chance(0.5) else clip

    def _shot(self, dice: Dice, length: int, size: int) -> Tensor:
        speed = 0.0 if dice.chance(0.55) else dice.scale(0.05, 10)
        points = _path(dice, length, size, speed)
        background = points
        if dice.chance(0.3):
            waves = _flowing_texture(dice, length, size // 4, 2) * dice.scale(0.1, 2)
            background = points + stretch(waves, (size, size)) * _region(dice, points[:1], size)
        clip = self._layer(dice, background, speed)
        if dice.chance(0.45):
            clip = torch.lerp(clip, _water(dice, clip), _region(dice, points, size))
        for _ in range(dice.index(1, 3) if dice.chance(0.35) else 0):
            speed = dice.scale(0.3, 8)
            points = _path(dice, length, size, speed)
            clip = torch.lerp(clip, self._layer(dice, points, speed), _region(dice, points, size, cover=-0.7))
        if dice.chance(0.25):
            clip = clip * (1 + dice.scale(0.002, 0.03) * dice.normal(length, 1, 1, 1).cumsum(0))
        if dice.chance(0.1):
            clip = (clip - clip.mean() * dice.uniform(0.5, 1.3)) * dice.uniform(1, 3)
        if dice.chance(0.7):
            clip = _soften_chroma(clip)
        return clip.clamp(0, 1)

    def _layer(self, dice: Dice, points: Tensor, speed: float) -> Tensor:
        picture = self.pictures[dice.index(0, len(self.pictures))]
        zoom = dice.scale(1.2, 6) if dice.chance(0.15 + 0.05 * speed) else dice.uniform(0.85, 1.15)
        angle = dice.uniform(0, 2 * math.pi) if dice.chance(0.4) else 0.0
        turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        to_grid = turn * (2 * _OVERSAMPLING / zoom) / torch.tensor(picture.shape[:1:-1])
        centre = torch.tensor([dice.uniform(-0.85, 0.85), dice.uniform(-0.85, 0.85)])
        exposure = [points]
        if speed > 2 and len(points) > 1 and dice.chance(0.7):
            exposure += [points + share * torch.gradient(points, dim=0)[0] for share in (-0.2, 0.2)]
        grid = torch.stack(exposure).permute(0, 1, 3, 4, 2) @ to_grid + centre
        samples = functional.grid_sample(picture, grid.flatten(0, 2)[None], "bilinear", "reflection", False)
        layer = samples.view(3, *grid.shape[:4]).mean(1).transpose(0, 1)
        return _recolour(dice, layer)


def _path(dice: Dice, length: int, size: int, speed: float) -> Tensor:
    """The point of a layer that each pixel shows: (time, 2, size, size)."""
    axis = torch.arange(size) - size / 2
    pixels = torch.stack(torch.meshgrid(axis, axis, indexing="xy")).flatten(1)
    velocity = speed * (0.7 * dice.normal(1, 2, 1) + dice.scale(0.02, 0.4) * dice.normal(length, 2, 1).cumsum(0))
    shift = velocity.cumsum(0)
    time = torch.arange(length)[:, None, None] - length / 2
    distortion = torch.eye(2) + torch.tanh(time * dice.normal(2, 2) * min(speed, 3) * dice.scale(1e-3, 0.015)) / 2
    return (distortion @ pixels + shift - shift.mean(0)).view(length, 2, size, size)


def _region(dice: Dice, points: Tensor, size: int, cover: float = 0.5) -> Tensor:
    """A random mask that moves with `points`; more of it is 1 for a larger `cover`."""
    field = functional.interpolate(dice.normal(1, 1, 8, 8), scale_factor=8, mode="bicubic")
    grid = points.permute(0, 2, 3, 1).flatten(0, 1)[None] / (size * dice.uniform(0.7, 3))
    heights = functional.grid_sample(field, grid, "bilinear", "reflection", False).view(-1, 1, size, size)
    return torch.sigmoid((heights + cover) * dice.scale(8, 80))


def _flowing_texture(dice: Dice, length: int, size: int, channels: int) -> Tensor:
    """Random waves of unit variance that travel, disperse and renew themselves: (time, channels, size, size)."""
    fy, fx = torch.fft.fftfreq(size)[:, None], torch.fft.rfftfreq(size)
    angle = dice.uniform(0, math.pi) if dice.chance(0.5) else 0.0
    along, across = fx * math.cos(angle) + fy * math.sin(angle), fy * math.cos(angle) - fx * math.sin(angle)
    radius = torch.hypot(along * dice.scale(1, 6), across) + 1e-4
    amplitude = (radius + dice.scale(0.01, 0.2)) ** -dice.uniform(0.8, 2.5) * torch.exp(-radius * dice.scale(0.5, 8))
    drift = dice.normal(2) * dice.scale(0.03, 2.5)
    phase = 2 * math.pi * (drift[0] * fx + drift[1] * fy) + dice.scale(0.02, 1) * radius.sqrt() * across / radius
    decay = torch.exp(-dice.scale(0.003, 0.5) * (0.2 + 5 * radius))
    transition, renewal = torch.polar(decay, phase), (1 - decay.square()).sqrt()
    fresh = torch.fft.rfft2(dice.normal(length, channels, size, size)) * amplitude
    for index in range(1, length):
        fresh[index] = transition * fresh[index - 1] + renewal * fresh[index]
    texture = torch.fft.irfft2(fresh, (size, size))
    return texture / texture.std()


def _water(dice: Dice, beneath: Tensor) -> Tensor:
    length, _, size, _ = beneath.shape
    texture = _flowing_texture(dice, length, size, 1)
    if dice.chance(0.5):
        texture = functional.softplus(texture - dice.uniform(0, 1.5), dice.uniform(1, 5)) * 1.5
    surface = torch.lerp(beneath, beneath.mean((0, 2, 3), keepdim=True), dice.uniform(0, 1))
    tint = 1 + dice.scale(0.02, 0.6) * dice.normal(3, 1, 1)
    return surface + dice.scale(0.01, 0.25) * texture * tint


def _recolour(dice: Dice, layer: Tensor) -> Tensor:
    if dice.chance(0.5):
        layer = layer[:, dice.numbers.permutation(3).tolist()]
    layer = torch.lerp(layer.mean(1, keepdim=True), layer, dice.uniform(0.2, 1.2))
    contrast = dice.uniform(0.8, 1.25) if dice.chance(0.6) else dice.scale(0.15, 1)
    lift = (1 - contrast) * dice.uniform(0, 1)
    return (layer * contrast + lift) * (1 + 0.1 * dice.normal(3, 1, 1))


def _soften_chroma(clip: Tensor) -> Tensor:
    """Most footage has been stored with chroma at half size."""
    opponent = opponent_matrix()
    colours = mix_channels(opponent, clip)
    colours[:, 1:] = blur(colours[:, 1:], 2)
    return mix_channels(opponent.T, colours)

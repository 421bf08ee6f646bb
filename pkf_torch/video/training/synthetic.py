"""Clean training clips, made by setting still pictures and random textures in motion."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.video.ops.imaging import blur, mix_channels, opponent_matrix, resize, shrink, stretch
from pkf_torch.video.training.sampler import Sampler

# Pictures are stored enlarged by this much, so that sampling between pixels does not soften them.
_OVERSAMPLING = 2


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
    return shrink(canvas[None], 2)[0].clamp(0, 1)


class ClipMaker:
    """Draws clips with camera motion, ripples, flowing textures, occluders, cuts and changes of light."""

    def __init__(self, pictures: Sequence[Tensor]) -> None:
        """`pictures` are RGB, (3, height, width)."""
        self.pictures = []
        for picture in pictures:
            for reduction in (1, 1.5, 2.5):
                size = tuple(round(side / reduction) for side in picture.shape[1:])
                self.pictures.append(resize(resize(picture[None], size), tuple(_OVERSAMPLING * side for side in size)))

    def clip(self, sampler: Sampler, length: int, size: int) -> Tensor:
        """A clean clip, (length, 3, size, size)."""
        if length > 1 and sampler.chance(0.05):
            return self.clip(sampler, 1, size).repeat(length, 1, 1, 1)
        clip = self._shot(sampler, length, size)
        if length > 1 and sampler.chance(0.15):
            start = sampler.index(1, length)
            stop = start + 1 if sampler.chance(0.3) else length
            clip[start:stop] = self._shot(sampler, stop - start, size)
        if sampler.chance(0.08):
            clip[:, :, : sampler.index(4, size // 2)] = 0
        if sampler.chance(0.1):
            clip = (clip + 2 * _region(sampler, _path(sampler, length, size, 0.3), size, cover=-1, sharpest=12)).clamp(
                0, 1
            )
        return clip.transpose(2, 3) if sampler.chance(0.5) else clip

    def _shot(self, sampler: Sampler, length: int, size: int) -> Tensor:
        speed = 0.0 if sampler.chance(0.42) else sampler.scale(0.1, 10)
        points = _path(sampler, length, size, speed)
        background = points
        if speed and sampler.chance(0.5):
            # What is nearer moves faster.
            depth = functional.interpolate(sampler.normal(1, 1, 3, 3), (size, size), mode="bicubic")
            travel = (points - points[length // 2]).mean((2, 3), keepdim=True)
            background = points + torch.tanh(travel * sampler.scale(0.03, 0.3) / 8) * 8 * depth
        elif sampler.chance(0.2):
            # Ripples break up a reflection into fine detail that is new in every frame.
            waves = _flowing_texture(sampler, length, size, 2, fastest=3) * sampler.scale(1, 12)
            background = points + waves * _region(sampler, points[:1], size)
        elif sampler.chance(0.3):
            waves = _flowing_texture(sampler, length, size // 4, 2) * sampler.scale(0.1, 2)
            background = points + stretch(waves, (size, size)) * _region(sampler, points[:1], size)
        clip = self._layer(sampler, background, speed)
        if sampler.chance(0.45):
            clip = torch.lerp(clip, _water(sampler, clip), _region(sampler, points, size))
        for _ in range(sampler.index(1, 3) if sampler.chance(0.35) else 0):
            speed = sampler.scale(0.3, 8)
            points = _path(sampler, length, size, speed)
            clip = torch.lerp(clip, self._layer(sampler, points, speed), _region(sampler, points, size, cover=-0.7))
        if sampler.chance(0.03):
            clip = clip + _snow(sampler, length, size)
        if sampler.chance(0.25):
            clip = clip * (1 + sampler.scale(0.002, 0.03) * sampler.normal(length, 1, 1, 1).cumsum(0))
        if sampler.chance(0.1):
            clip = (clip - clip.mean() * sampler.uniform(0.5, 1.3)) * sampler.uniform(1, 3)
        if sampler.chance(0.1):
            clip = clip * sampler.scale(0.15, 0.7)
        if sampler.chance(0.04):
            # Skies and walls shade evenly.
            slope = 0.002 * (sampler.normal(2, 1, 1) * _path(sampler, length, size, 0.1)).sum(1, keepdim=True)
            clip = torch.lerp(clip.mean((0, 2, 3), keepdim=True), clip, sampler.scale(0.003, 0.3)) + slope
        if sampler.chance(0.15):
            # Cameras sharpen.
            clip = torch.lerp(clip, blur(clip), -sampler.uniform(0.3, 1.5))
        if sampler.chance(0.7):
            clip = _soften_chroma(clip)
        return clip.clamp(0, 1)

    def _place(self, sampler: Sampler) -> tuple[Tensor, Tensor]:
        """A picture and a point in it. Most of a clip's error lies where there is detail, so that is favoured."""

        def detail(place: tuple[Tensor, Tensor]) -> float:
            picture, centre = place
            x, y = ((centre + 1) / 2 * torch.tensor(picture.shape[:1:-1])).long().tolist()
            patch = picture[0, 1, max(y - 48, 0) : y + 48 : 4, max(x - 48, 0) : x + 48 : 4]
            return float(patch.diff(dim=0).abs().mean() + patch.diff(dim=1).abs().mean())

        places = [
            (
                self.pictures[sampler.index(0, len(self.pictures))],
                torch.tensor([sampler.uniform(-0.85, 0.85), sampler.uniform(-0.85, 0.85)]),
            )
            for _ in range(sampler.index(1, 4))
        ]
        return max(places, key=detail)

    def _layer(self, sampler: Sampler, points: Tensor, speed: float) -> Tensor:
        picture, centre = self._place(sampler)
        zoom = sampler.scale(1.2, 6) if sampler.chance(0.15 + 0.05 * speed) else sampler.uniform(0.85, 1.15)
        angle = sampler.uniform(0, 2 * math.pi) if sampler.chance(0.4) else 0.0
        turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        to_grid = turn * (2 * _OVERSAMPLING / zoom) / torch.tensor(picture.shape[:1:-1])
        exposure = [points]
        if speed > 2 and len(points) > 1 and sampler.chance(0.7):
            exposure += [points + share * torch.gradient(points, dim=0)[0] for share in (-0.2, 0.2)]
        grid = torch.stack(exposure).permute(0, 1, 3, 4, 2) @ to_grid + centre
        samples = functional.grid_sample(picture, grid.flatten(0, 2)[None], "bilinear", "reflection", False)
        layer = samples.view(3, *grid.shape[:4]).mean(1).transpose(0, 1)
        return _recolour(sampler, layer)


def _path(sampler: Sampler, length: int, size: int, speed: float) -> Tensor:
    """The point of a layer that each pixel shows: (time, 2, size, size)."""
    axis = torch.arange(size) - size / 2
    pixels = torch.stack(torch.meshgrid(axis, axis, indexing="xy")).flatten(1)
    velocity = speed * (
        0.7 * sampler.normal(1, 2, 1) + sampler.scale(0.02, 0.4) * sampler.normal(length, 2, 1).cumsum(0)
    )
    shift = velocity.cumsum(0)
    time = torch.arange(length)[:, None, None] - length / 2
    distortion = torch.eye(2) + torch.tanh(time * sampler.normal(2, 2) * min(speed, 3) * sampler.scale(1e-3, 0.015)) / 2
    return (distortion @ pixels + shift - shift.mean(0)).view(length, 2, size, size)


def _region(sampler: Sampler, points: Tensor, size: int, cover: float = 0.5, sharpest: float = 80) -> Tensor:
    """A random mask that moves with `points`; more of it is 1 for a larger `cover`."""
    field = functional.interpolate(sampler.normal(1, 1, 8, 8), scale_factor=8, mode="bicubic")
    grid = points.permute(0, 2, 3, 1).flatten(0, 1)[None] / (size * sampler.uniform(0.7, 3))
    heights = functional.grid_sample(field, grid, "bilinear", "reflection", False).view(-1, 1, size, size)
    return torch.sigmoid((heights + cover) * sampler.scale(8, sharpest))


def _flowing_texture(sampler: Sampler, length: int, size: int, channels: int, fastest: float = 0.8) -> Tensor:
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


def _water(sampler: Sampler, beneath: Tensor) -> Tensor:
    length, _, size, _ = beneath.shape
    texture = _flowing_texture(sampler, length, size, 1)
    if sampler.chance(0.5):
        texture = functional.softplus(texture - sampler.uniform(0, 1.5), sampler.uniform(1, 5)) * 1.5
    surface = torch.lerp(beneath, beneath.mean((0, 2, 3), keepdim=True), sampler.uniform(0, 1))
    tint = 1 + sampler.scale(0.02, 0.6) * sampler.normal(3, 1, 1)
    return surface + sampler.scale(0.01, 0.25) * texture * tint


def _snow(sampler: Sampler, length: int, size: int) -> Tensor:
    """Bright specks that fall. They belong to the picture, though they look much like noise."""
    specks = sampler.normal(1, 1, 4 * size, size) > sampler.uniform(1.5, 2.8)
    flakes = specks * sampler.scale(0.03, 0.4)
    flakes = torch.lerp(flakes, 3 * blur(flakes), sampler.uniform(0, 1) * sampler.chance(0.5))
    step = (sampler.index(1, 11), sampler.index(-2, 3))
    return torch.cat([flakes.roll((step[0] * time, step[1] * time), (2, 3))[..., :size, :] for time in range(length)])


def _recolour(sampler: Sampler, layer: Tensor) -> Tensor:
    if sampler.chance(0.5):
        layer = layer[:, sampler.numbers.permutation(3).tolist()]
    layer = torch.lerp(layer.mean(1, keepdim=True), layer, sampler.uniform(0.2, 1.2))
    contrast = sampler.uniform(0.8, 1.25) if sampler.chance(0.6) else sampler.scale(0.15, 1)
    lift = (1 - contrast) * sampler.uniform(0, 1)
    return (layer * contrast + lift) * (1 + 0.1 * sampler.normal(3, 1, 1))


def _soften_chroma(clip: Tensor) -> Tensor:
    """Most footage has been stored with chroma at half size."""
    opponent = opponent_matrix()
    colours = mix_channels(opponent, clip)
    colours[:, 1:] = blur(colours[:, 1:], 2)
    return mix_channels(opponent.T, colours)

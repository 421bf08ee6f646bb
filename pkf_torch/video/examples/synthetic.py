"""Clean training clips, cut from real ones or made by setting still pictures and random textures in motion."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import as_floats
from pkf_torch.ops.imaging import blur, mix_channels, opponent_matrix, resize, upsample
from pkf_torch.video.examples.clips import there_and_back
from pkf_torch.video.examples.lookalikes import snow
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.examples.textures import flowing_texture, water

# Pictures are first enlarged by this much, so that sampling between pixels does not soften them.
_OVERSAMPLING = 2
_MARGIN = 8
_REAL_SHARE = 0.2
_GRAPHICS_SHARE = 0.15


class ClipMaker:
    """Draws clips with camera motion, ripples, flowing textures, occluders, cuts and changes of light."""

    def __init__(self, stills: Sequence[Tensor], clips: Sequence[Tensor] = (), *, rigid_share: float = 0.1) -> None:
        """Stills are (3, height, width) and clips (time, 3, height, width), as floats or uint8.

        In a share of the shots, sharp things move and do nothing else. Those teach most about enlarging.
        """
        self.stills = stills
        self.clips = clips
        self.rigid_share = rigid_share

    def clip(self, sampler: Sampler, length: int, size: int) -> Tensor:
        """A clean clip, (length, 3, size, size), on the sampler's device, which must be torch's default too."""
        if self.clips and (not self.stills or sampler.chance(_REAL_SHARE)):
            return self._real(sampler, length, size)
        if length > 1 and sampler.chance(0.05):
            return self.clip(sampler, 1, size).repeat(length, 1, 1, 1)
        clip = self._shot(sampler, length, size)
        if length > 1 and sampler.chance(0.15):
            start = sampler.index(1, length)
            stop = start + 1 if sampler.chance(0.3) else length
            clip[start:stop] = self._shot(sampler, stop - start, size)
        if sampler.chance(_GRAPHICS_SHARE):
            clip = _with_graphics(sampler, clip)
        if sampler.chance(0.08):
            clip[:, :, : sampler.index(4, size // 2)] = 0
        if sampler.chance(0.1):
            clip = (clip + 2 * _region(sampler, _path(sampler, length, size, 0.3), size, cover=-1, sharpest=12)).clamp(
                0, 1
            )
        return clip.transpose(2, 3) if sampler.chance(0.5) else clip

    def _real(self, sampler: Sampler, length: int, size: int) -> Tensor:
        """Of a few pieces of real clips, the one that changes most."""

        def piece() -> Tensor:
            clip = self.clips[sampler.index(0, len(self.clips))]
            if min(clip.shape[2:]) < size // 4:
                raise InputError(f"a clip is too small for crops of {size} pixels: leave it out, or lower the crop.")
            first = sampler.index(0, max(len(clip) - length, 0) + 1)
            side = min(size, *clip.shape[2:])
            top, left = (sampler.index(0, extent - side + 1) for extent in clip.shape[2:])
            frames = [
                clip[time, :, top : top + side, left : left + side] for time in there_and_back(first, length, len(clip))
            ]
            clip = as_floats(torch.stack(frames).to(sampler.device))
            return clip if side == size else resize(clip, (size, size))

        pieces = [piece() for _ in range(sampler.index(1, 5))]
        clip = max(pieces, key=lambda frames: float((frames[-1] - frames[0]).abs().mean()))
        return _recolour(sampler, clip).clamp(0, 1) if self.stills else clip

    def _shot(self, sampler: Sampler, length: int, size: int) -> Tensor:
        if sampler.chance(self.rigid_share):
            return self._rigid(sampler, length, size)
        return self._scroll(sampler, length, size) if sampler.chance(0.12) else self._lively(sampler, length, size)

    def _rigid(self, sampler: Sampler, length: int, size: int) -> Tensor:
        speed = sampler.scale(0.3, 7)
        points = _with_parallax(sampler, _path(sampler, length, size, speed))
        clip = self._layer(sampler, _bent(sampler, points) if sampler.chance(0.25) else points, 0, sharp=True)
        if sampler.chance(0.35):
            points = _path(sampler, length, size, sampler.scale(0.3, 7))
            front = self._layer(sampler, points, 0, sharp=True)
            clip = torch.lerp(clip, front, _region(sampler, points, size, cover=-0.7))
        return (_soften_chroma(clip) if sampler.chance(0.6) else clip).clamp(0, 1)

    def _scroll(self, sampler: Sampler, length: int, size: int) -> Tensor:
        """A picture's own pixels, which stand still or move by whole steps, as on a screen."""
        still, centre = self._place(sampler, tries=3)
        velocity = [0, 0] if sampler.chance(0.4) else [sampler.index(-4, 5), sampler.index(-4, 5)]
        frames = []
        for time in range(length):
            columns, rows = (
                there_and_back(int(middle) - size // 2 + time * step, size, side)
                for middle, step, side in zip(centre, velocity, still.shape[:0:-1], strict=True)
            )
            frames.append(still[:, rows][:, :, columns])
        clip = as_floats(torch.stack(frames))
        return _recolour(sampler, clip).clamp(0, 1) if sampler.chance(0.4) else clip

    def _lively(self, sampler: Sampler, length: int, size: int) -> Tensor:
        speed = 0.0 if sampler.chance(0.42) else sampler.scale(0.1, 10)
        points = _path(sampler, length, size, speed)
        background = points
        if speed and sampler.chance(0.5):
            background = _with_parallax(sampler, points)
        elif sampler.chance(0.2):
            # Ripples break up a reflection into fine detail that is new in every frame.
            waves = flowing_texture(sampler, length, size, 2, fastest=3) * sampler.scale(1, 12)
            background = points + waves * _region(sampler, points[:1], size)
        elif sampler.chance(0.3):
            waves = flowing_texture(sampler, length, size // 4, 2) * sampler.scale(0.1, 2)
            background = points + upsample(waves, (size, size)) * _region(sampler, points[:1], size)
        clip = self._layer(sampler, background, speed)
        if sampler.chance(0.4):
            clip = torch.lerp(clip, water(sampler, clip), _region(sampler, points, size))
        for _ in range(sampler.index(1, 3) if sampler.chance(0.35) else 0):
            speed = sampler.scale(0.3, 8)
            points = _path(sampler, length, size, speed)
            clip = torch.lerp(clip, self._layer(sampler, points, speed), _region(sampler, points, size, cover=-0.7))
        if sampler.chance(0.25):
            clip = clip + snow(sampler, length, size)
        if sampler.chance(0.25):
            clip = clip * (1 + sampler.scale(0.002, 0.03) * sampler.normal(length, 1, 1, 1).cumsum(0))
        if sampler.chance(0.1):
            clip = (clip - clip.mean() * sampler.uniform(0.5, 1.3)) * sampler.uniform(1, 3)
        if sampler.chance(0.1):
            clip = clip * sampler.scale(0.15, 0.7)
        if sampler.chance(0.1):
            # Skies and walls shade evenly.
            slope = 0.002 * (sampler.normal(2, 1, 1) * _path(sampler, length, size, 0.1)).sum(1, keepdim=True)
            clip = torch.lerp(clip.mean((0, 2, 3), keepdim=True), clip, sampler.scale(0.01, 0.5)) + slope
        if sampler.chance(0.15):
            # Cameras sharpen.
            clip = torch.lerp(clip, blur(clip), -sampler.uniform(0.3, 1.5))
        if sampler.chance(0.7):
            clip = _soften_chroma(clip)
        return clip.clamp(0, 1)

    def _place(self, sampler: Sampler, tries: int) -> tuple[Tensor, Tensor]:
        """A still and a point in it, x first. Detail is favoured, since most of a clip's error lies there."""
        still = self.stills[sampler.index(0, len(self.stills))]

        def detail(point: list[float]) -> float:
            x, y = map(int, point)
            patch = as_floats(still[1, max(y - 32, 0) : y + 32 : 2, max(x - 32, 0) : x + 32 : 2])
            return float(patch.diff(dim=0).abs().mean() + patch.diff(dim=1).abs().mean())

        sides = still.shape[:0:-1]
        points = [[sampler.uniform(0.08, 0.92) * side for side in sides] for _ in range(tries)]
        return still.to(sampler.device), torch.tensor(max(points, key=detail))

    def _layer(self, sampler: Sampler, points: Tensor, speed: float, *, sharp: bool = False) -> Tensor:
        still, centre = self._place(sampler, tries=sampler.index(3, 9) if sharp else sampler.index(1, 4))
        # A picture that is sampled more sparsely than its pixels aliases, as small footage does.
        zoom = sampler.uniform(0.75, 1.15)
        if not sharp and sampler.chance(0.15 + 0.05 * speed):
            zoom = sampler.scale(1.2, 6)
        reduction = sampler.choice({1.0: 5, 1.5: 3, 2.5: 2})
        angle = sampler.uniform(0, 2 * math.pi) if sampler.chance(0.4) else 0.0
        turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        exposure = [points]
        if speed > 2 and len(points) > 1 and sampler.chance(0.7):
            exposure += [points + share * torch.gradient(points, dim=0)[0] for share in (-0.2, 0.2)]
        places = torch.stack(exposure).permute(0, 1, 3, 4, 2) @ (turn * reduction / zoom) + centre
        patch, grid = _patch(still, places, reduction)
        if sampler.chance(0.06):
            # The grain of paper or cloth moves with the picture, and belongs to it.
            patch = patch + sampler.scale(2, 8) / 255 * sampler.normal(1, 1, *patch.shape[2:])
        patch = functional.interpolate(patch, scale_factor=_OVERSAMPLING, mode="bicubic")
        samples = functional.grid_sample(patch, grid.flatten(0, 2)[None], "bilinear", "reflection", False)
        layer = samples.view(3, *grid.shape[:4]).mean(1).transpose(0, 1)
        return _recolour(sampler, layer)


def _patch(still: Tensor, places: Tensor, reduction: float) -> tuple[Tensor, Tensor]:
    """The part of a still around some places, reduced, and those places as `grid_sample` takes them."""
    limits = torch.tensor(still.shape[:0:-1])
    least, most = (torch.stack([pick(axis) for axis in places.unbind(-1)]).long() for pick in (torch.amin, torch.amax))
    start = torch.minimum(least - _MARGIN, limits - 2 * _MARGIN).clamp_min(0)
    stop = torch.minimum(torch.maximum(most + _MARGIN, start + 2 * _MARGIN), limits)
    patch = as_floats(still[None, :, start[1] : stop[1], start[0] : stop[0]])
    if reduction > 1:
        patch = resize(patch, tuple(math.ceil(side / reduction) for side in patch.shape[2:]))
    return patch, 2 * (places - start) / (stop - start) - 1


def _with_parallax(sampler: Sampler, points: Tensor) -> Tensor:
    """What is nearer moves faster."""
    depth = functional.interpolate(sampler.normal(1, 1, 3, 3), points.shape[2:], mode="bicubic")
    travel = (points - points[len(points) // 2]).mean((2, 3), keepdim=True)
    return points + torch.tanh(travel * sampler.scale(0.03, 0.3) / 8) * 8 * depth


def _bent(sampler: Sampler, points: Tensor) -> Tensor:
    """Faces, cloth and leaves change their shape slowly."""
    length, _, size, _ = points.shape
    cells = sampler.index(3, 12)
    moments = sampler.normal(1, 2, sampler.index(2, 5), cells, cells)
    field = functional.interpolate(moments, (length, cells, cells), mode="trilinear", align_corners=True)
    field = functional.interpolate(field[0].transpose(0, 1), (size, size), mode="bicubic")
    return points + sampler.scale(0.03, 0.2) * min(size / cells, 24) * field


def _path(sampler: Sampler, length: int, size: int, speed: float) -> Tensor:
    """The point of a layer that each pixel shows: (time, 2, size, size)."""
    axis = torch.arange(size) - size / 2
    pixels = torch.stack(torch.meshgrid(axis, axis, indexing="xy")).flatten(1)
    velocity = speed * (
        0.7 * sampler.normal(1, 2, 1) + sampler.scale(0.02, 0.4) * sampler.normal(length, 2, 1).cumsum(0)
    )
    if sampler.chance(0.25):
        # A camera in the hand shakes.
        velocity = velocity + min(speed, 2) * sampler.scale(0.1, 1) * sampler.normal(length, 2, 1)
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


def _with_graphics(sampler: Sampler, clip: Tensor) -> Tensor:
    """Boxes and shapes of flat colour, as in titles and cartoons. Their edges may be of colour alone."""
    length, _, size, _ = clip.shape
    if sampler.chance(0.4):
        clip = torch.lerp(clip.mean((0, 2, 3), keepdim=True), clip, sampler.scale(0.01, 0.5))
    for _ in range(sampler.index(1, 4)):
        points = _path(sampler, length, size, sampler.scale(0.1, 4) * sampler.chance(0.4))
        inside = _region(sampler, points, size, cover=-0.7) > 0.5
        if sampler.chance(0.6):
            half_sides = torch.tensor([sampler.scale(2, size / 3) for _ in "xy"])[:, None, None]
            inside = ((points - size / 5 * sampler.normal(2, 1, 1)).abs() < half_sides).all(1, keepdim=True)
        tint = 0.3 * sampler.normal(3, 1, 1)
        brightness = float(clip.mean()) if sampler.chance(0.5) else sampler.uniform(0, 1)
        clip = torch.where(inside, (brightness + tint - tint.mean()).clamp(0, 1), clip)
    return clip


def _recolour(sampler: Sampler, layer: Tensor) -> Tensor:
    if sampler.chance(0.5):
        layer = layer[:, sampler.numbers.permutation(3).tolist()]
    layer = torch.lerp(layer.mean(1, keepdim=True), layer, sampler.uniform(0.2, 1.2))
    if sampler.chance(0.3):
        layer = layer.clamp_min(0) ** sampler.scale(0.7, 1.5)
    contrast = sampler.uniform(0.8, 1.25) if sampler.chance(0.6) else sampler.scale(0.15, 1)
    lift = (1 - contrast) * sampler.uniform(0, 1)
    return (layer * contrast + lift) * (1 + 0.1 * sampler.normal(3, 1, 1))


def _soften_chroma(clip: Tensor) -> Tensor:
    """Most footage has been stored with chroma at half size."""
    opponent = opponent_matrix()
    colours = mix_channels(opponent, clip)
    colours[:, 1:] = blur(colours[:, 1:], 2)
    return mix_channels(opponent.T, colours)

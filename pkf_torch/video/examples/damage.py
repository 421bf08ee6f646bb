"""Damaging clean clips as cameras, film, tape, editors and codecs do."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import GREY, blur, downsample, gaussian_blur, resize
from pkf_torch.ops.yuv import BT601, BT709, from_420, to_420
from pkf_torch.video.examples import noises
from pkf_torch.video.examples.clips import BRIGHTNESSES, KINDS, Clips, Mix, labelled, rounded
from pkf_torch.video.examples.coding import coded, well_coded
from pkf_torch.video.examples.lookalikes import printed, snow
from pkf_torch.video.examples.sampler import Sampler

Field = Callable[[Sampler, int, int], Tensor]
Damager = Callable[[Sampler, Tensor], Clips]

# These bring the kinds' gradients nearer to one size.
_WEIGHTS = {"white": 1.8, "noise": 0.9, "camera": 1.2, "codec": 1.9, "both": 1.7, "grain": 1.7, "snow": 3.5}
_UNDAMAGED_WEIGHT = 0.8
_WELL_CODED = {"clean": 0.45, "snow": 0.3, "white": 0.2, "noise": 0.25, "camera": 0.1, "codec": 0.45, "both": 0.45}
_FIELDS: dict[Field, float] = {
    noises.white: 2,
    noises.planes: 3,
    noises.sensor: 12,
    noises.grain: 6,
    noises.blotches: 6,
    noises.streaks: 2,
}
_LEVELS: dict[Field, tuple[float, float]] = {noises.camera: (6, 40), noises.sensor: (3, 45), noises.white: (3, 45)}
_USUAL_LEVELS = (2, 22)
_FIELDS_UNDER_A_CODEC = _FIELDS | {noises.white: 8, noises.planes: 9, noises.blotches: 1, noises.streaks: 1}
_KERNELS = {"bicubic": 48, "area": 28, "bilinear": 8, "blurred": 16}
_LEAST_COLOUR = 1e-3


def damage(sampler: Sampler, clean: Tensor, mix: Mix, scale: int = 1) -> Clips:
    """A clip, (time, 3, side, side), with a damaged copy that is `scale` times smaller."""
    kind = sampler.choice(mix.kinds)
    shares = BT601 if sampler.chance(0.5) else BT709
    if sampler.chance(0.5 if kind == "grain" else 0.08):
        clean = clean.mean(1, keepdim=True).repeat(1, 3, 1, 1)
    if scale == 1 and sampler.chance(mix.well_coded * _WELL_CODED.get(kind, 0)):
        clean = well_coded(sampler, clean, shares)
    if kind in ("snow", "camera") and sampler.chance(0.45):
        clean = _hazy(sampler, clean)
    if kind == "print":
        clean = printed(sampler, clean)
    clips = _damaged(sampler, clean if scale == 1 else _reduced(sampler, clean, scale), kind, mix, shares)
    if sampler.chance(mix.told):
        clips = clips._replace(told=torch.full_like(clips.told, 1 if sampler.chance(0.6) else sampler.uniform(1.1, 3)))
    return clips._replace(
        clean=clips.clean if scale == 1 else clean,
        kind=clips.kind + KINDS.index(kind),
        weight=clips.weight * _WEIGHTS.get(kind, _UNDAMAGED_WEIGHT),
    )


def _hazy(sampler: Sampler, clean: Tensor) -> Tensor:
    """Soft and faint, as in bad weather or at night."""
    soft = gaussian_blur(clean, sampler.scale(0.6, 4))
    return torch.lerp(soft.mean(), soft, sampler.scale(0.25, 1))


def _reduced(sampler: Sampler, clean: Tensor, scale: int) -> Tensor:
    kernel = sampler.choice(_KERNELS)
    size = tuple(side // scale for side in clean.shape[2:])
    if kernel == "bicubic":
        return resize(clean, size)
    if kernel == "bilinear":
        return functional.interpolate(clean, size, mode="bilinear", antialias=True)
    return downsample(clean if kernel == "area" else gaussian_blur(clean, scale * sampler.uniform(0.15, 0.6)), scale)


def _damaged(sampler: Sampler, clean: Tensor, kind: str, mix: Mix, shares: tuple[float, float]) -> Clips:
    if kind == "snow":
        return _under_snow(sampler, clean, shares, has_marks=not mix.well_coded and sampler.chance(0.6))
    if kind in ("clean", "print"):
        return labelled(rounded(clean), rounded(clean))
    if kind == "white":
        sigma = sampler.scale(1, 8) if sampler.chance(0.12) else sampler.scale(8, 60)
        noisy, levels = add_noise(sampler, clean, noises.white, sigma, even=True)
        # Papers add noise to floats, and do not clip it.
        clips = labelled(clean, noisy if sampler.chance(0.12) else rounded(noisy), levels)
        return clips._replace(told=clips.told + sampler.chance(0.2))
    if kind in ("noise", "camera"):
        field = noises.camera if kind == "camera" else sampler.choice(_FIELDS)
        sigma = sampler.scale(*_LEVELS.get(field, _USUAL_LEVELS))
        noisy, levels = add_noise(sampler, clean, field, sigma, even=sampler.chance(0.45))
        return labelled(clean, rounded(noisy), levels)
    clean = from_420(*to_420(clean, shares), shares).clamp(0, 1)
    if kind == "codec":
        codec = sampler.choice(mix.codecs)
        damaged = _generations(sampler, clean, codec, sampler.uniform(*mix.crf), shares)
        clips = labelled(clean, rounded(damaged), None, (damaged - clean).square().mean((1, 2, 3)))
        return clips._replace(is_deblocked=clips.is_deblocked | (codec in ("h264", "hevc", "vp9")))
    if kind == "grain":
        field = noises.coarse_grain if sampler.chance(0.7) else noises.grain
        noisy, levels = add_noise(sampler, clean, field, sampler.scale(2, 9), even=sampler.chance(0.25))
        crf = sampler.uniform(14, 27)
    else:
        field = sampler.choice(_FIELDS_UNDER_A_CODEC)
        noisy, levels = add_noise(sampler, clean, field, sampler.scale(3, 26), even=sampler.chance(0.6))
        crf = sampler.uniform(14, 34)
    damaged = _generations(sampler, noisy, sampler.choice({**mix.codecs, "h264": 160}), crf, shares)
    return labelled(clean, rounded(damaged), levels, (damaged - noisy.clamp(0, 1)).square().mean((1, 2, 3)))


def _under_snow(sampler: Sampler, clean: Tensor, shares: tuple[float, float], *, has_marks: bool) -> Clips:
    """Faint snow or rain is to stay, even where a fair encoder's marks are to go."""
    flakes = snow(sampler, len(clean), clean.shape[-1], brightest=0.15)
    marked = well_coded(sampler, clean, shares) if has_marks else clean
    return labelled(rounded(clean + flakes), rounded(marked + flakes), None, (marked - clean).square().mean((1, 2, 3)))


def _generations(sampler: Sampler, clip: Tensor, codec: str, crf: float, shares: tuple[float, float]) -> Tensor:
    """Some clips were coded once more, on their way to the web."""
    clip = coded(sampler, clip, codec, crf, shares)
    return coded(sampler, clip, "h264", sampler.uniform(18, 28), shares) if sampler.chance(0.08) else clip


def add_noise(sampler: Sampler, clean: Tensor, field: Field, sigma: float, *, even: bool) -> tuple[Tensor, Tensor]:
    """The noisy clip, and its level in each frame at each brightness. Unless `even`, that depends on brightness."""
    length, _, size, _ = clean.shape
    slope = 0.0 if even else sampler.uniform(-1.2, 1.8)
    bulge = 0.0 if even or sampler.chance(0.5) else sampler.uniform(0, 2)

    def level(brightness: Tensor) -> Tensor:
        away = brightness - 0.5
        return sigma / 255 * (1 + slope * away - bulge * away.square()).clamp_min(0.05).sqrt()

    strength = torch.ones(length, 1)
    if sampler.chance(0.06):
        strength[sampler.index(0, length) :] = sampler.scale(0.3, 1.5)
    noise = field(sampler, length, size)
    # A black-and-white picture has one channel of noise. Its level is that of white noise with the same luma.
    is_grey = bool(clean.std(1).max() < _LEAST_COLOUR) and sampler.chance(0.85)
    noise = noise[:, :1] if is_grey else noise
    brightness = clean if sampler.chance(0.6) else blur(clean.mean(1, keepdim=True))
    noise = strength[..., None, None] * level(brightness) * noise / noise.std()
    if sampler.chance(0.25 if even else 0.6):
        # Highlights that a sensor clipped have no noise, and nor have bars that were added afterwards.
        blown = ((blur(clean, 2) - 0.96) / 0.03).clamp(0, 1)
        bars = (clean.amax((0, 1), keepdim=True) < 0.002).float()
        noise = noise * (1 - blown) * (1 - bars)
    noisy = clean + noise
    return noisy, strength * level(torch.linspace(0, 1, BRIGHTNESSES)) / (GREY if is_grey else 1)

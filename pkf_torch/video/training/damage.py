"""Damaging generated clips as cameras, film, tape and codecs do."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import GREY, blur, mirror_pad
from pkf_torch.ops.yuv import BT601, BT709, from_420, to_420
from pkf_torch.video.models.spectral.profile import BRIGHTNESSES, FLOOR
from pkf_torch.video.training import noises
from pkf_torch.video.training.sampler import Sampler

Field = Callable[[Sampler, int, int], Tensor]
_CODECS: dict[str, float] = {"h264": 54, "hevc": 16, "mpeg2video": 20, "mjpeg": 18}


class Mix(NamedTuple):
    """How often each kind of damage and each codec is drawn, and the range of a codec's rate factor."""

    kinds: dict[str, float]
    codecs: dict[str, float]
    crf: tuple[float, float]


_USUAL_MIX = Mix({"clean": 10, "white": 22, "noise": 19, "codec": 32, "both": 17}, _CODECS | {"hevc": 36}, (26, 40))
# Realism has most to make up for after a codec, and nothing where that has left no trace of the detail.
REALISM_MIX = Mix({"clean": 2, "white": 20, "noise": 9, "codec": 52, "both": 17}, _CODECS | {"h264": 130}, (26, 36))
# These bring the kinds' gradients nearer to one size.
_WEIGHTS = {"clean": 0.8, "white": 1.8, "noise": 0.9, "codec": 1.9, "both": 1.7}
_WELL_CODED = {"clean": 0.45, "white": 0.2, "noise": 0.25, "codec": 0.45, "both": 0.45}
_FIELDS: dict[Field, float] = {
    noises.white: 2,
    noises.planes: 3,
    noises.sensor: 12,
    noises.grain: 6,
    noises.blotches: 6,
    noises.streaks: 2,
}
_FIELDS_UNDER_A_CODEC = _FIELDS | {noises.white: 8, noises.planes: 9, noises.blotches: 1, noises.streaks: 1}
_CODECS_OVER_NOISE = _CODECS | {"h264": 160}
_LEAST_COLOUR = 1e-3


class Clips(NamedTuple):
    """Time comes first. In a batch of clips, the batch comes next."""

    clean: Tensor
    damaged: Tensor
    log_var: Tensor  # of the noise before clipping and coding, at each brightness
    codec_log_var: Tensor  # of the error that coding added
    is_level_given: Tensor  # as by `sigma=`
    weight: Tensor  # in the loss
    is_deblocked: Tensor  # whether the only damage is from a codec that hides its own blocks

    @property
    def scale(self) -> int:
        """How many times smaller the damaged clips are."""
        return self.clean.shape[-1] // self.damaged.shape[-1]


Damager = Callable[[Sampler, Tensor], Clips]


def labelled(
    clean: Tensor, damaged: Tensor, levels: Tensor, codec_var: Tensor | None = None, is_level_given: bool = False
) -> Clips:
    """`levels` broadcasts to (time, BRIGHTNESSES)."""
    length = len(clean)
    log_var = (levels.square() + FLOOR).log().expand(length, BRIGHTNESSES)
    codec_var = torch.zeros(length) if codec_var is None else codec_var
    is_deblocked = torch.zeros(length, dtype=torch.bool)
    is_given = torch.full((length,), is_level_given)
    return Clips(clean, damaged, log_var, (codec_var + FLOOR).log(), is_given, torch.ones(length), is_deblocked)


def rounded(clip: Tensor) -> Tensor:
    return (clip.clamp(0, 1) * 255).round() / 255


def damage(sampler: Sampler, clean: Tensor, mix: Mix = _USUAL_MIX) -> Clips:
    kind = sampler.choice(mix.kinds)
    clips = _damaged(sampler, clean, kind, mix)
    return clips._replace(weight=clips.weight * _WEIGHTS[kind])


def _damaged(sampler: Sampler, clean: Tensor, kind: str, mix: Mix) -> Clips:
    shares = BT601 if sampler.chance(0.5) else BT709
    if sampler.chance(0.08):
        clean = clean.mean(1, keepdim=True).repeat(1, 3, 1, 1)
    if sampler.chance(_WELL_CODED[kind]):
        clean = _well_coded(sampler, clean, shares)
    if kind in ("codec", "both"):
        clean = from_420(*to_420(clean, shares), shares).clamp(0, 1)
    if kind == "clean":
        return labelled(rounded(clean), rounded(clean), torch.zeros(()))
    if kind == "white":
        sigma = sampler.scale(1, 8) if sampler.chance(0.12) else sampler.scale(8, 60)
        noisy, levels = add_noise(sampler, clean, noises.white, sigma, even=True)
        # Papers add noise to floats, and do not clip it.
        noisy = noisy if sampler.chance(0.12) else rounded(noisy)
        return labelled(clean, noisy, levels, is_level_given=sampler.chance(0.2))
    if kind == "noise":
        field = sampler.choice(_FIELDS)
        sigma = sampler.scale(3, 45) if field in (noises.sensor, noises.white) else sampler.scale(2, 22)
        noisy, levels = add_noise(sampler, clean, field, sigma, even=sampler.chance(0.45))
        return labelled(clean, rounded(noisy), levels)
    if kind == "codec":
        codec = sampler.choice(mix.codecs)
        damaged = coded(sampler, clean, codec, sampler.uniform(*mix.crf), shares)
        clips = labelled(clean, rounded(damaged), torch.zeros(()), (damaged - clean).square().mean((1, 2, 3)))
        return clips._replace(is_deblocked=clips.is_deblocked | (codec in ("h264", "hevc")))
    field = sampler.choice(_FIELDS_UNDER_A_CODEC)
    noisy, levels = add_noise(sampler, clean, field, sampler.scale(3, 26), even=sampler.chance(0.6))
    damaged = coded(sampler, noisy, sampler.choice(_CODECS_OVER_NOISE), sampler.uniform(14, 34), shares)
    return labelled(clean, rounded(damaged), levels, (damaged - noisy.clamp(0, 1)).square().mean((1, 2, 3)))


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


def _well_coded(sampler: Sampler, clip: Tensor, shares: tuple[float, float]) -> Tensor:
    """Footage that counts as clean has mostly been through a fair encoder, and may have been reduced since."""
    size = clip.shape[-1]
    if sampler.chance(0.6):
        return coded(sampler, clip, "h264", sampler.uniform(17, 27), shares)
    large = functional.interpolate(clip, 8 * sampler.index(size // 8 + 1, size // 5 + 1), mode="bicubic").clamp(0, 1)
    codec, crf = ("h264", sampler.uniform(20, 30)) if sampler.chance(0.7) else ("mpeg2video", sampler.uniform(14, 26))
    return functional.interpolate(coded(sampler, large, codec, crf, shares), size, mode="area")


def coded(sampler: Sampler, clip: Tensor, codec: str, crf: float, shares: tuple[float, float]) -> Tensor:
    """Codecs that have no rate factor get a quantiser that does about as much harm."""
    from pkf_torch.video.files.round_trip import round_trip

    size = clip.shape[-1]
    keyframes = str(sampler.index(4, 16) if sampler.chance(0.7 if codec == "mpeg2video" else 0.4) else 250)
    quantiser = str(min(max(round(2 ** ((crf - 8) / 7)), 2), 31))
    options = {
        "h264": {"crf": f"{crf:.1f}", "preset": sampler.choice({"medium": 6, "veryfast": 3, "ultrafast": 1})},
        "hevc": {"crf": f"{crf:.1f}", "preset": "faster", "x265-params": "log-level=none:pools=none:frame-threads=1"},
        "mpeg2video": {"qmin": quantiser, "qmax": quantiser, "bf": sampler.choice({"0": 2, "2": 1})},
        "mjpeg": {"qmin": quantiser, "qmax": quantiser},
    }[codec] | {"g": keyframes}
    if sampler.chance(0.8):
        return round_trip(clip, codec, options, shares)
    # A clip that was cropped or enlarged afterwards has its blocks off the usual grid.
    # x265 corrupts memory on frames smaller than 64 pixels.
    if sampler.chance(0.3) and crf > 30 and codec != "hevc":
        side = 2 * round(size * sampler.uniform(0.6, 0.9) / 2)
        small = functional.interpolate(clip, (side, side), mode="bicubic", antialias=True)
        error = round_trip(small, codec, options, shares) - small
        return (clip + functional.interpolate(error, (size, size), mode="bicubic")).clamp(0, 1)
    left, top = 2 * sampler.index(0, 8), 2 * sampler.index(0, 8)
    padded = mirror_pad(clip, left, 16 - left, top, 16 - top)
    return round_trip(padded, codec, options, shares)[..., top : top + size, left : left + size]

"""Making clips small as cameras and editors do, for the upscaler to learn from."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import downsample, gaussian_blur, resize
from pkf_torch.ops.yuv import BT601
from pkf_torch.video.training import noises
from pkf_torch.video.training.damage import Clips, add_noise, coded, labelled, rounded
from pkf_torch.video.training.sampler import Sampler

_KERNELS = {"bicubic": 48, "area": 38, "bilinear": 6, "blurred": 8}
_DAMAGE = {"none": 56, "noise": 20, "codec": 20, "both": 4}
_FIELDS = {noises.white: 6, noises.planes: 1, noises.sensor: 2, noises.grain: 1}
_CODECS = {"h264": 8, "mpeg2video": 1, "mjpeg": 1}


def reduced(sampler: Sampler, clean: Tensor, scale: int) -> Clips:
    """The damaged clip is `scale` times smaller."""
    small = _small(sampler, clean, scale)
    kind = sampler.choice(_DAMAGE)
    if kind in ("noise", "both"):
        small, _ = add_noise(sampler, small, sampler.choice(_FIELDS), sampler.scale(1.5, 20), even=True)
    if kind in ("codec", "both"):
        small = coded(sampler, small, sampler.choice(_CODECS), sampler.uniform(14, 32), BT601)
    return labelled(clean, rounded(small), torch.zeros(()))


def _small(sampler: Sampler, clean: Tensor, scale: int) -> Tensor:
    kernel = sampler.choice(_KERNELS)
    size = tuple(side // scale for side in clean.shape[2:])
    if kernel == "bicubic":
        return resize(clean, size)
    if kernel == "bilinear":
        return functional.interpolate(clean, size, mode="bilinear", antialias=True)
    return downsample(clean if kernel == "area" else gaussian_blur(clean, scale * sampler.uniform(0.15, 0.4)), scale)

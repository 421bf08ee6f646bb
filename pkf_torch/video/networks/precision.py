"""Half precision for the networks that are made of convolutions. Variances and whole pictures need more."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from pkf_torch.video.networks.fuser import Fuser
from pkf_torch.video.networks.kalman_upscaler import ScaleFilter
from pkf_torch.video.networks.unet import UNet
from pkf_torch.video.networks.upscaler import ResidualUpscaler

# Some cards before this generation are slower in half precision, and some give NaN.
_FIRST_GENERATION = 8


def suits_half_precision(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= _FIRST_GENERATION


def use_half_precision(module: nn.Module) -> None:
    """From now on, the convolutions of its U-Nets and upscalers compute in float16. Its weights stay as they are."""
    networks = [part for part in module.modules() if isinstance(part, UNet | ResidualUpscaler | ScaleFilter | Fuser)]
    for layer in nn.ModuleList(networks).modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.forward = functools.partial(_in_half, type(layer).forward, layer)  # type: ignore[method-assign]


def _in_half(forward: Callable[..., Tensor], layer: nn.Module, pictures: Tensor, **options: Any) -> Tensor:
    # A CUDA graph cannot use the cache.
    with torch.autocast(pictures.device.type, torch.float16, cache_enabled=False):
        return forward(layer, pictures, **options)

"""A denoiser, a smoother, an upscaler and realism's detail, each a network of its own."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from pkf_torch.runtime.hardware import suits_float16
from pkf_torch.video.models.limiter import Limiter
from pkf_torch.video.models.model import AnalysisNeeds, Model, ModelOptions
from pkf_torch.video.models.spectral.cosine import CosineNetwork
from pkf_torch.video.models.spectral.detail import Detail
from pkf_torch.video.models.spectral.fourier import FourierNetwork
from pkf_torch.video.models.spectral.fuser import Fuser
from pkf_torch.video.models.spectral.kalman_upscaler import KalmanUpscaler, ScaleFilter
from pkf_torch.video.models.spectral.network import Network
from pkf_torch.video.models.spectral.smoother import Smoother
from pkf_torch.video.models.spectral.stages.denoise import Denoise
from pkf_torch.video.models.spectral.stages.detail import NetworkUpdate
from pkf_torch.video.models.spectral.stages.enlarge import MOST_AHEAD, Enlarge
from pkf_torch.video.models.spectral.stages.smooth import Smooth
from pkf_torch.video.models.spectral.unet import UNet
from pkf_torch.video.models.spectral.upscaler import ResidualUpscaler, Upscaler
from pkf_torch.video.stages.blend import Blend
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

if TYPE_CHECKING:
    from pkf_torch.video.models.objective import Recipe


class SpectralModel(Model):
    network: Network
    upscaler: Upscaler
    smoother: Smoother
    detail: Detail

    kinds = {
        "fourier-3": FourierNetwork,
        "cosine-3": CosineNetwork,
        "upscaler-3": KalmanUpscaler,
        "single-frame-3": ResidualUpscaler,
        "smoother": Smoother,
        "detail-3": Detail,
        "limiter-4": Limiter,
    }

    def needs(self, options: ModelOptions) -> AnalysisNeeds:
        gathers = self._gathers(options)
        return AnalysisNeeds(repeats=True, motion=self.network.noise.uses_motion or gathers, cuts=gathers)

    def stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        smoothing, enlarging = self._lags(options)
        stages: list[Stage[Any]] = [Denoise(self.network, tuning)]
        if smoothing:
            stages.append(Smooth(self.smoother, Denoise(self.network, tuning), smoothing))
        stages.append(Blend(tuning))
        if options.scale > 1 or options.blur:
            stages.append(
                Enlarge(self.upscaler, options.scale, options.blur, tuning, lag=enlarging, limiter=self._limiter)
            )
        return stages + self._realism(options, tuning) + self._limits(options)

    def enlarging_stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        enlarge = Enlarge(self.upscaler, options.scale, options.blur, tuning, limiter=self._limiter)
        return [enlarge, *self._realism(options, tuning), *self._limits(options)]

    def unused_parts(self, options: ModelOptions) -> list[nn.Module]:
        smoothing, enlarging = self._lags(options)
        return [
            *([] if smoothing else [self.smoother]),
            *self.upscaler.unused_at(options.scale, looks_ahead=enlarging > 0),
            *self.detail.unused_at(options.scale if options.adds_realism else None),
        ]

    def use_half_precision(self, device: torch.device) -> None:
        if suits_float16(device):
            convolve_in_float16(self)

    def recipe(self) -> "Recipe":
        from pkf_torch.video.models.spectral.recipe import BALANCED, FAST

        return BALANCED if self.upscaler.uses_motion else FAST

    def _realism(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        return [Realism(NetworkUpdate(self.detail, options.scale, tuning), tuning)] if options.adds_realism else []

    def _gathers(self, options: ModelOptions) -> bool:
        """Whether it enlarges from many frames."""
        return options.scale > 1 and self.upscaler.uses_motion

    def _lags(self, options: ModelOptions) -> tuple[int, int]:
        """The frames of the look-ahead that smoothing has, and those that enlarging has, which gains more from them."""
        lookahead = options.lookahead
        enlarging = min(lookahead - lookahead // 4, MOST_AHEAD) if self._gathers(options) else 0
        return lookahead - enlarging, enlarging


def convolve_in_float16(module: nn.Module) -> None:
    """Only in its U-Nets and upscalers, since variances and whole pictures need more. The weights stay as they are."""
    networks = [part for part in module.modules() if isinstance(part, UNet | ResidualUpscaler | ScaleFilter | Fuser)]
    for layer in nn.ModuleList(networks).modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.forward = functools.partial(_in_float16, type(layer).forward, layer)  # type: ignore[method-assign]


def _in_float16(
    forward: Callable[..., Tensor], layer: nn.Module, pictures: Tensor, *others: Any, **named: Any
) -> Tensor:
    # A CUDA graph cannot use the cache.
    with torch.autocast(pictures.device.type, torch.float16, cache_enabled=False):
        return forward(layer, pictures, *others, **named)

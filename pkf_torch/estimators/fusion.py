"""Fusing a blurred and a noisy picture of one scene (Michaeli, Sigalov and Eldar, section V)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pkf_torch.estimators.sparse import SparsePrior
from pkf_torch.estimators.wiener import frequency_response, mirrored, wiener_filter

ROUNDING = 1 / 255 / math.sqrt(12)
_WAVELET = "sym4"
_LEVELS = 4
_FITTED_VALUES = 16384


def estimate_noise(pictures: Tensor) -> float:
    """The level of white noise, from the median size of the finest diagonal detail."""
    if min(pictures.shape[-2:]) < 2:
        return 0.0
    columns = pictures[..., :-1:2] - pictures[..., 1::2]
    return float((columns[..., :-1:2, :] - columns[..., 1::2, :]).abs().median()) / 2 / 0.6745


def wavelet_denoise(noisy: Tensor, sigma: float) -> Tensor:
    """Shrink each band of wavelet coefficients of (..., height, width) under a sparse prior fitted to it."""
    import ptwt

    height, width = noisy.shape[-2:]
    levels = min(_LEVELS, int(math.log2(max(min(height, width) / 8, 1))))
    if not levels or not sigma:
        return noisy

    def shrink(band: Tensor) -> Tensor:
        values = band.flatten(1)
        prior = SparsePrior.fit(values[:, :: values.shape[1] // _FITTED_VALUES + 1], sigma**2, iterations=10)
        return prior.shrink(values, sigma**2).view_as(band)

    smooth, *details = ptwt.wavedec2(noisy.reshape(-1, height, width), _WAVELET, level=levels, mode="reflect")
    bands = (smooth, *(tuple(map(shrink, level)) for level in details))
    return ptwt.waverec2(bands, _WAVELET)[..., :height, :width].reshape(noisy.shape)


def fuse(
    blurred: Tensor,
    noisy: Tensor,
    kernel: Tensor,
    *,
    sigma: float | None = None,
    blurred_sigma: float = ROUNDING,
    denoiser: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Combine two aligned pictures of equal brightness, (..., height, width): one blurred by `kernel`, one noisy.

    The noisy one is denoised, by default with wavelets, and the blurred one corrects that wherever it still holds
    signal (equation 40). `sigma` is the noisy one's noise level, estimated if None, and `blurred_sigma` the other's.
    """
    if (
        blurred.shape != noisy.shape
        or blurred.ndim < 2
        or not (blurred.is_floating_point() and noisy.is_floating_point())
    ):
        raise ValueError(
            f"the pictures have shapes {tuple(blurred.shape)} and {tuple(noisy.shape)}: pass floats of one shape."
        )
    sigma = estimate_noise(noisy) if sigma is None else sigma
    if not (0 <= sigma < math.inf and 0 < blurred_sigma < math.inf):
        raise ValueError(
            f"sigma is {sigma} and blurred_sigma is {blurred_sigma}: pass finite levels, the second above 0."
        )
    denoised = wavelet_denoise(noisy, sigma) if denoiser is None else denoiser(noisy)
    whole = mirrored(denoised)
    response = frequency_response(kernel.to(noisy), whole.shape[-2:])
    innovation = mirrored(blurred) - torch.fft.irfft2(response * torch.fft.rfft2(whole), whole.shape[-2:])
    # The innovation is the denoiser's error, blurred, plus the noise: that gives the error's size for any denoiser.
    error_var = (innovation.square().mean((-2, -1), keepdim=True) - blurred_sigma**2).relu() / kernel.square().sum().to(
        noisy
    )
    correction = wiener_filter(
        innovation,
        signal_power=error_var.clamp_max(sigma**2) / 2,
        noise_power=blurred_sigma**2,
        response=response,
        dims=2,
    )
    return denoised + correction[..., : noisy.shape[-2], : noisy.shape[-1]]

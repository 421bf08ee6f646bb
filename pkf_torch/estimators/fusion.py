"""Fusing a blurred and a noisy picture of one scene (Michaeli, Sigalov and Eldar, section V)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.estimators.sparse import SparsePrior
from pkf_torch.estimators.wiener import as_pictures, frequency_response, mirrored, wiener_gain
from pkf_torch.statespace.checks import as_floats_together

ROUNDING = 1 / 255 / math.sqrt(12)
_WAVELET = "sym4"
_LEVELS = 4
_SHIFTS = 4
# The power of a denoiser's error, as a share of the noise's.
_ERROR_SHARE = 0.1
_FITTED_VALUES = 16384


def estimate_noise(pictures: Tensor) -> float:
    """The level of white noise, from the median size of the finest diagonal detail."""
    if min(pictures.shape[-2:]) < 2:
        return 0.0
    columns = pictures[..., :-1:2] - pictures[..., 1::2]
    return float((columns[..., :-1:2, :] - columns[..., 1::2, :]).abs().median()) / 2 / 0.6745


def wavelet_denoise(noisy: Tensor, sigma: float) -> Tensor:
    """Denoise pictures by shrinking each band of wavelet coefficients under a sparse prior fitted to it.

    Args:
        noisy: (..., height, width).
        sigma: the standard deviation of their white noise.

    Returns:
        The denoised pictures.
    """
    import ptwt

    noisy = as_pictures(noisy)
    height, width = noisy.shape[-2:]
    levels = min(_LEVELS, int(math.log2(max(min(height, width) / 8, 1))))
    if not levels or not sigma:
        return noisy

    priors: dict[tuple[int, int], SparsePrior] = {}

    def shrink(band: Tensor, key: tuple[int, int]) -> Tensor:
        values = band.flatten(1)
        if key not in priors:
            priors[key] = SparsePrior.fit(values[:, :: values.shape[1] // _FITTED_VALUES + 1], sigma**2, iterations=10)
        return priors[key].shrink(values, sigma**2).view_as(band)

    # Shrinking at several shifts of the wavelets' grid, and averaging, removes most of their ringing.
    padded = functional.pad(noisy.reshape(-1, height, width), (_SHIFTS, 0, _SHIFTS, 0), mode="reflect")
    total = torch.zeros_like(padded[:, _SHIFTS:, _SHIFTS:])
    for shift in range(_SHIFTS):
        start = _SHIFTS - shift
        smooth, *details = ptwt.wavedec2(padded[:, start:, start:], _WAVELET, level=levels, mode="reflect")
        bands: Any = (
            smooth,
            *(
                tuple(shrink(band, (level, side)) for side, band in enumerate(trio))
                for level, trio in enumerate(details)
            ),
        )
        total += ptwt.waverec2(bands, _WAVELET)[:, shift : shift + height, shift : shift + width]
    return (total / _SHIFTS).reshape(noisy.shape)


def fuse(
    blurred: Tensor,
    noisy: Tensor,
    kernel: Tensor,
    *,
    sigma: float | None = None,
    blurred_sigma: float = ROUNDING,
    denoiser: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Combine a blurred and a noisy picture of one scene, which are aligned and equally bright.

    The noisy one is denoised, and the blurred one corrects that wherever it still holds signal (equation 40).

    Args:
        blurred: (..., height, width).
        noisy: of the same shape.
        kernel: the blur, a matrix with odd sides.
        sigma: the standard deviation of the noisy one's noise. If None, it is estimated.
        blurred_sigma: that of the blurred one's.
        denoiser: a function of pictures. By default, `wavelet_denoise`.

    Returns:
        The fused pictures.
    """
    blurred, noisy, (kernel,) = as_pictures(blurred), as_pictures(noisy), as_floats_together(kernel=kernel)
    if blurred.shape != noisy.shape:
        raise InputError(f"the pictures have shapes {tuple(blurred.shape)} and {tuple(noisy.shape)}: pass one shape.")
    sigma = estimate_noise(noisy) if sigma is None else sigma
    if not (0 <= sigma < math.inf and 0 < blurred_sigma < math.inf):
        raise InputError(
            f"sigma is {sigma} and blurred_sigma is {blurred_sigma}: pass finite levels, the second above 0."
        )
    if denoiser is None:
        # The wavelets do better once the blurred picture has cleared the noise from the coarse scales.
        denoised = wavelet_denoise(
            correct_with_blurred(noisy, blurred, kernel, error_var=sigma**2, noise_var=blurred_sigma**2), sigma
        )
    else:
        denoised = denoiser(noisy)
    return correct_with_blurred(
        denoised, blurred, kernel, error_var=_ERROR_SHARE * sigma**2, noise_var=blurred_sigma**2
    )


def correct_with_blurred(
    estimate: Tensor, blurred: Tensor, kernel: Tensor, *, error_var: float, noise_var: float
) -> Tensor:
    """The linear update of an estimate whose error is white, by a blurred view of the truth."""
    whole = mirrored(estimate)
    size, spectrum = whole.shape[-2:], torch.fft.rfft2(whole)
    response = frequency_response(kernel.to(estimate), size)
    innovation = torch.fft.rfft2(mirrored(blurred)) - response * spectrum
    updated = torch.fft.irfft2(spectrum + wiener_gain(response, error_var, noise_var) * innovation, size)
    return updated[..., : estimate.shape[-2], : estimate.shape[-1]]

"""Wiener filtering and deconvolution."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.linalg import holds
from pkf_torch.statespace.checks import ArrayLike, as_floats_together, as_tensor


def wiener_filter(
    y: Tensor,
    *,
    signal_power: Tensor | float,
    noise_power: Tensor | float,
    response: Tensor | float = 1.0,
    dims: int = 1,
) -> Tensor:
    """The linear estimate of least error of x from y = h ∗ x + noise, both stationary: H* S Y / (|H|² S + N).

    The spectra lie on the grid of `torch.fft.rfftn`, and white noise has its variance everywhere.

    Args:
        y: the signal, whose last `dims` axes are periodic.
        signal_power: S, the power spectrum of x. It may be infinite.
        noise_power: N, that of the noise.
        response: H, the frequency response.
        dims: how many axes are filtered.

    Returns:
        The estimate, shaped as y.
    """
    axes = tuple(range(-dims, 0))
    gain = wiener_gain(torch.as_tensor(response, device=y.device), signal_power, noise_power)
    spectrum = torch.fft.rfftn(y, dim=axes)
    if any(size not in (1, grid) for size, grid in zip(gain.shape[::-1], spectrum.shape[::-1][:dims], strict=False)):
        raise InputError(
            f"the spectra have shape {tuple(gain.shape)}, but the rfft of y's last axes has "
            f"{tuple(spectrum.shape[-dims:])}: put time last, and use torch.fft.rfftfreq."
        )
    return torch.fft.irfftn(gain * spectrum, y.shape[-dims:], axes).to(y.dtype)


def wiener_gain(response: Tensor, signal_power: Tensor | float, noise_power: Tensor | float) -> Tensor:
    ratio = (noise_power / torch.as_tensor(signal_power, device=response.device)).nan_to_num(math.inf, math.inf)
    total = (response * response.conj()).real + ratio
    return response.conj() * torch.where(total > 0, total, math.inf).reciprocal()


def deconvolve(pictures: Tensor, kernel: Tensor, *, sigma: Tensor | float, gradient_var: Tensor | float) -> Tensor:
    """Wiener deconvolution of pictures whose power falls as 1 / f², as a photograph's does.

    Args:
        pictures: (..., height, width), after a blur that mirrored the edges.
        kernel: the blur, a matrix with odd sides.
        sigma: the standard deviation of the white noise.
        gradient_var: the variance of the sharp pictures' change over one pixel.

    Returns:
        The sharp pictures.
    """
    pictures, kernel = as_pictures(pictures), as_floats_together(kernel=kernel)[0]
    if holds(gradient_var <= 0) if isinstance(gradient_var, Tensor) else gradient_var <= 0:
        raise InputError(f"gradient_var is {gradient_var}: pass a variance above 0, such as 0.003 for a photograph.")
    height, width = pictures.shape[-2:]
    return deconvolve_periodic(mirrored(pictures), kernel, sigma, gradient_var)[..., :height, :width]


def deconvolve_periodic(
    pictures: Tensor, kernel: Tensor, sigma: Tensor | float, gradient_var: Tensor | float
) -> Tensor:
    """`deconvolve`, for pictures whose edges wrap around."""
    height, width = pictures.shape[-2:]
    down = torch.fft.fftfreq(height, dtype=pictures.dtype, device=pictures.device)
    across = torch.fft.rfftfreq(width, dtype=pictures.dtype, device=pictures.device)
    # The power that a step of one pixel passes.
    steps = (2 * (math.pi * down[:, None]).sin()).square() + (2 * (math.pi * across).sin()).square()
    return wiener_filter(
        pictures,
        signal_power=gradient_var / steps.clamp_min(1e-12),
        noise_power=sigma**2,
        response=frequency_response(kernel.to(pictures), (height, width)),
        dims=2,
    )


def as_pictures(pictures: ArrayLike) -> Tensor:
    """Floats of shape (..., height, width). uint8 is scaled to [0, 1]."""
    tensor = as_tensor("pictures", pictures)
    if tensor.ndim < 2 or not tensor.numel():
        raise InputError(f"the pictures have shape {tuple(tensor.shape)}: pass (..., height, width).")
    return tensor / 255 if tensor.dtype == torch.uint8 else as_floats_together(pictures=tensor)[0]


def mirrored(pictures: Tensor) -> Tensor:
    """One period of the pictures' reflections about their outermost pixels."""
    wide = torch.cat([pictures, pictures[..., 1:-1].flip(-1)], -1)
    return torch.cat([wide, wide[..., 1:-1, :].flip(-2)], -2)


def frequency_response(kernel: Tensor, size: tuple[int, ...]) -> Tensor:
    """The response of a centred kernel on a periodic grid, around which it may wrap."""
    if kernel.ndim != 2 or not kernel.shape[0] % 2 or not kernel.shape[1] % 2:
        raise InputError(
            f"the kernel has shape {tuple(kernel.shape)}: pass a matrix with odd sides, as Blur.kernel gives."
        )
    padded = functional.pad(kernel, (0, -kernel.shape[1] % size[1], 0, -kernel.shape[0] % size[0]))
    wrapped = padded.view(-1, size[0], padded.shape[1] // size[1], size[1]).sum((0, 2))
    return torch.fft.rfft2(wrapped.roll((-(kernel.shape[0] // 2), -(kernel.shape[1] // 2)), (0, 1)))

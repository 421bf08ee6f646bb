"""What every model's filter is shown of a picture, and the way back from its estimate."""

import functools
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.estimators.wiener import as_pictures, deconvolve, deconvolve_periodic
from pkf_torch.ops.imaging import fill_holes, gaussian_blur_across, gaussian_kernel, gaussian_taps, per_item
from pkf_torch.video.stages.picture import Denoising, Findings, Picture
from pkf_torch.video.stages.stage import Stage

# What a masked pixel keeps of its last estimate each frame. The rest comes from around it.
_HOLD = 0.9
# For deblurring: the error of even a clean frame, and the usual step from one pixel to the next.
_LEAST_ERROR = 0.7 / 255
_GRADIENT = 0.05
# Up to this many pixels of a scanned picture's blur are the recorder's, which blurs only along the lines.
_LINE_BLUR = 1.0
# The filter that undoes a blur has died away within this many times its width, and a pixel more.
_REACH = 20


class Scanned(Stage[None]):
    """Notes that the pictures were recorded line by line, for `deblurred`."""

    def advance(self, picture: Picture, memory: None) -> tuple[Picture, None]:
        return picture._replace(given=picture.given._replace(scanned=True)), None


def observation_of(
    picture: Picture, pad: Callable[[Tensor], Tensor], last_estimate: Callable[[], Tensor] | None
) -> tuple[Tensor, Tensor | None]:
    """The padded pixels, with what is absent filled in, and the padded mask of that."""
    # A scene's still detail is known, so the filter is left only with what changes.
    view = picture.view
    observation = pad(picture.pixels if view is None else picture.pixels - per_item(view.match) * view.detail)
    if picture.absent is None:
        return observation, None
    absent = pad(picture.absent.to(observation)) > 0
    hold = torch.where(per_item(picture.is_lost), 1, _HOLD).to(observation)
    held = torch.zeros_like(observation) if last_estimate is None else hold * last_estimate()
    return held + fill_holes(observation - held, ~absent), absent


def as_pixels(estimate: Tensor, picture: Picture) -> Tensor:
    """An estimate of `observation_of` this picture, as one of the picture."""
    height, width = picture.pixels.shape[2:]
    estimate = estimate[..., :height, :width]
    return estimate if picture.view is None else estimate + per_item(picture.view.match) * picture.view.detail


def denoised(picture: Picture, pixels: Tensor, findings: Findings, latent: object) -> Picture:
    source = picture.pixels if picture.absent is None else torch.where(picture.absent, pixels, picture.pixels)
    return picture._replace(pixels=pixels, denoising=Denoising(source, findings), latent=latent)


def deblurred(colours: Tensor, blur: float, picture: Picture, noise_left: Tensor | float) -> Tensor:
    """Opponent colours of this picture, which keep a share `noise_left` of its noise, with a Gaussian blur undone."""
    if not blur:
        return colours
    # The one channel of a grey picture has its noise three times over in the luma.
    spread = 3**0.5 if picture.given.grey else 1
    level = 0 if picture.denoising is None else spread * per_item(picture.denoising.findings.noise)
    residue = _LEAST_ERROR + noise_left * level
    undone = functools.partial(_deconvolved, sigma=residue, reach=math.ceil(_REACH * (blur + 1)))
    if not picture.given.scanned:
        return undone(colours, gaussian_kernel(blur, colours))
    sharp = undone(colours, gaussian_taps(blur, colours)[None])
    if blur <= _LINE_BLUR:
        return sharp
    change = undone(sharp, gaussian_taps(math.sqrt(blur**2 - _LINE_BLUR**2), colours)[:, None]) - sharp
    # What differs from one line to the next is mostly the error of deinterlacing, and would become stripes.
    return sharp + gaussian_blur_across(change.mT, _LINE_BLUR).mT


def _deconvolved(colours: Tensor, kernel: Tensor, *, sigma: Tensor | float, reach: int) -> Tensor:
    """`deconvolve` mirrors whole pictures, which makes four times the work. Beyond `reach`, that changes nothing."""
    height, width = colours.shape[2:]
    below, right = (_quick_length(side + 2 * reach) - side - reach for side in (height, width))
    if below >= height or right >= width:
        return deconvolve(colours, kernel, sigma=sigma, gradient_var=_GRADIENT**2)
    padded = functional.pad(as_pictures(colours), (reach, right, reach, below), mode="reflect")
    sharp = deconvolve_periodic(padded, kernel, sigma, _GRADIENT**2)
    return sharp[..., reach : reach + height, reach : reach + width]


def _quick_length(least: int) -> int:
    """One with only small factors, for a Fourier transform."""
    lengths = (factor << doublings for doublings in itertools.count() for factor in (8, 9, 10, 12, 14, 15))
    return next(length for length in lengths if length >= least)

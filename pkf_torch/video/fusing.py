"""Fusing a blurred and a noisy file of one scene."""

import math

import av
import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from pkf_torch.estimators.fusion import ROUNDING, correct_with_blurred, estimate_noise
from pkf_torch.storage import PathLike
from pkf_torch.video.comparing import in_step
from pkf_torch.video.degradations import Blur
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.pixels import is_grey, is_rgb
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.restorer.layer import Restorer

_WIDEST_GUESS = 16
# The power of the restorer's error, as a share of the noise's.
_ERROR_SHARE = 0.03
# A YUV file has most likely been through a codec, whose errors are too smooth to be measured as noise.
_CODEC_ERROR = 1.5 / 255


def estimate_blur(blurred: Tensor, noisy: Tensor) -> float:
    """The Gaussian blur that takes the noisy picture nearest to the blurred one, allowing for the noise it leaves."""
    blurred, noisy, level = blurred.mean(0), noisy.mean(0), estimate_noise(noisy.mean(0))

    def misfit(log_sigma: float) -> float:
        blur = Blur(math.exp(log_sigma))
        return float((blur(noisy) - blurred).square().mean() - level**2 * blur.kernel(noisy).square().sum())

    return math.exp(minimize_scalar(misfit, bounds=(math.log(0.5), math.log(_WIDEST_GUESS)), options={"xatol": 0.01}).x)


@torch.inference_mode()
def fuse_files(
    blurred: VideoReader,
    noisy: VideoReader,
    path: PathLike,
    encoding: Encoding,
    restorer: Restorer,
    *,
    blur: float | None,
    overwrite: bool,
) -> tuple[float, float]:
    """Write the fusion, with the noisy file's timing and tracks. Returns the blur, and the last frame's noise level."""
    sizes = [f"{reader.info.width}×{reader.info.height}" for reader in (blurred, noisy)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"{blurred.path} is {sizes[0]}, but {noisy.path} is {sizes[1]}: fuse aligned pictures of one size."
        )
    device, state, level = restorer.network.opponent.device, restorer.initial_state(), 0.0
    pixels = av.VideoFormat(blurred.info.pixels)
    least_error = ROUNDING if is_rgb(pixels) or is_grey(pixels) else _CODEC_ERROR
    with open_writer(path, noisy.info, encoding, source=noisy, overwrite=overwrite) as write:
        for frame, other in in_step([noisy, blurred], "fusing"):
            sharp, soft = frame.picture[:3].to(device), other.picture[:3].to(device)
            if state.size is None and estimate_noise(soft) > 1.5 * estimate_noise(sharp) + ROUNDING:
                raise ValueError(f"{blurred.path} is noisier than {noisy.path}: name the blurred one first.")
            blur = estimate_blur(soft, sharp) if blur is None else blur
            denoised, state = restorer.step(sharp, state)
            level, kernel = float(restorer.noise_level(state)), Blur(blur).kernel(soft)
            floor = max(least_error, estimate_noise(soft))
            fused = correct_with_blurred(denoised, soft, kernel, error_var=_ERROR_SHARE * level**2, noise_var=floor**2)
            write(frame._replace(picture=torch.cat([fused.cpu(), frame.picture[3:]])))
    return blur or 0.0, level

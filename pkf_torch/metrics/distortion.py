"""How near a video is to the truth, pixel by pixel."""

import math

import torch
from torch import Tensor

from pkf_torch.metrics.meter import Meter, ratio

_TAPS = [math.exp(-((offset / 1.5) ** 2) / 2) for offset in range(-5, 6)]


class PsnrMeter(Meter):
    def __init__(self) -> None:
        self._error = self._latest = 0.0
        self._frames = 0

    def update(self, frame: Tensor, truth: Tensor) -> None:
        self._latest = float((frame - truth).square().mean())
        self._error += self._latest
        self._frames += 1

    def result(self) -> dict[str, float]:
        return {"psnr": 10 * math.log10(ratio(self._frames, self._error))}

    def latest(self) -> dict[str, float]:
        return {"psnr": 10 * math.log10(ratio(1, self._latest))}


class SsimMeter(Meter):
    def __init__(self) -> None:
        self._total = 0.0
        self._frames = 0
        self._latest = math.nan

    def update(self, frame: Tensor, truth: Tensor) -> None:
        if min(frame.shape[-2:]) >= len(_TAPS):
            self._latest = sum(map(_similarity, frame, truth)) / len(frame)
            self._total += self._latest
            self._frames += 1

    def result(self) -> dict[str, float]:
        return {"ssim": ratio(self._total, self._frames)}

    def latest(self) -> dict[str, float]:
        return {"ssim": self._latest}


def _similarity(first: Tensor, second: Tensor) -> float:
    moments = torch.stack([first, second, first * first + second * second, first * second])
    for axis in (-1, -2):
        shifts = moments.unfold(axis, len(_TAPS), 1).unbind(-1)
        moments = torch.zeros_like(shifts[0], memory_format=torch.contiguous_format)
        for tap, shifted in zip(_TAPS, shifts, strict=True):
            moments.add_(shifted, alpha=tap / sum(_TAPS))
    first, second, squares, product = moments
    mean_squares, mean_product = first * first + second * second, first * second
    brightness = (2 * mean_product + 0.01**2) / (mean_squares + 0.01**2)
    return float((brightness * (2 * (product - mean_product) + 0.03**2) / (squares - mean_squares + 0.03**2)).mean())


def psnr(video: Tensor, truth: Tensor) -> float:
    """The peak signal-to-noise ratio in dB, from the mean squared error of all the frames."""
    return PsnrMeter().measure(video, truth)["psnr"]


def ssim(video: Tensor, truth: Tensor) -> float:
    """The structural similarity of Wang et al. (2004), with its 11 × 11 Gaussian window, averaged over channels."""
    return SsimMeter().measure(video, truth)["ssim"]

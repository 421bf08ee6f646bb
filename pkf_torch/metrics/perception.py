"""Whether a video has as much detail and motion as the truth, wherever that detail lies."""

import math

import torch
from torch import Tensor

from pkf_torch.metrics.meter import Meter, ratio

_RUN = 8
_TILE = 32
_RINGS = 8
# The variance of rounding to 8 bits: fainter than this, spectra do not differ.
_FAINTEST = 1 / (12 * 255**2)


def high_pass(pictures: Tensor) -> Tensor:
    """Each inner pixel less the mean of its four neighbours."""
    around = pictures[..., :-2, 1:-1] + pictures[..., 2:, 1:-1] + pictures[..., 1:-1, :-2] + pictures[..., 1:-1, 2:]
    return pictures[..., 1:-1, 1:-1] - around / 4


class DetailMeter(Meter):
    def __init__(self) -> None:
        self._energies = torch.zeros(2, 2, dtype=torch.float64)
        self._last: Tensor | None = None

    def update(self, frame: Tensor, truth: Tensor) -> None:
        fine = high_pass(torch.stack([frame, truth]))
        self._energies[0] += fine.square().flatten(1).sum(1).cpu()
        if self._last is not None:
            self._energies[1] += (fine - self._last).square().flatten(1).sum(1).cpu()
        self._last = fine

    def cut(self) -> None:
        self._last = None

    def result(self) -> dict[str, float]:
        return {name: ratio(*pair) for name, pair in zip(("detail", "flicker"), self._energies.tolist(), strict=True)}


class SpectrumMeter(Meter):
    def __init__(self) -> None:
        self._run: list[Tensor] = []
        self._power: Tensor | float = 0.0
        self._runs = 0
        self._clip_frames = 0

    def update(self, frame: Tensor, truth: Tensor) -> None:
        self._run.append(torch.stack([frame.mean(0), truth.mean(0)]))
        self._clip_frames += 1
        if len(self._run) == _RUN:
            self._power, self._runs = self._with_run()
            self._run = []

    def cut(self) -> None:
        self._power, self._runs = self._totals()
        self._run, self._clip_frames = [], 0

    def _with_run(self) -> tuple[Tensor | float, int]:
        return self._power + _ring_power(torch.stack(self._run, -1)), self._runs + 1

    def _totals(self) -> tuple[Tensor | float, int]:
        """A clip that is shorter than a run counts as one."""
        return self._with_run() if 0 < self._clip_frames < _RUN else (self._power, self._runs)

    def result(self) -> dict[str, float]:
        total, runs = self._totals()
        power = total / runs
        decibels = 10 * (torch.as_tensor(power) + _FAINTEST).log10()
        return {"spectrum_distance": float((decibels[0] - decibels[1]).square().nanmean().sqrt())}


def _ring_power(runs: Tensor) -> Tensor:
    """(2, height, width, time) -> the power in each ring of spatial frequency, at each temporal one."""
    side = min(_TILE, *runs.shape[1:3])
    blocks = runs.unfold(1, side, side).unfold(2, side, side).flatten(1, 2)
    blocks = blocks - blocks.mean((2, 3, 4), keepdim=True)

    def taper(count: int) -> Tensor:
        window = torch.sin(math.pi * (torch.arange(count).to(runs) + 0.5) / count)
        return window / window.norm()

    blocks = blocks * (taper(runs.shape[-1])[:, None, None] * taper(side)[:, None] * taper(side))
    power = torch.fft.rfftn(blocks, dim=(3, 4, 2)).abs().square().mean(1).flatten(2)
    frequency = torch.fft.fftfreq(side, device=runs.device)
    ring = (torch.hypot(frequency[:, None], frequency) * 2 * _RINGS).long().clamp_max(_RINGS - 1).flatten()
    members = torch.nn.functional.one_hot(ring, _RINGS).to(power)
    return (power @ members / members.sum(0)).double()


def detail(video: Tensor, truth: Tensor) -> float:
    """The energy of the finest detail, over the truth's. Below 1 is smeared, and above is noisy."""
    return DetailMeter().measure(video, truth)["detail"]


def flicker(video: Tensor, truth: Tensor) -> float:
    """The energy of the finest detail's change from frame to frame, over the truth's. Below 1 is frozen."""
    return DetailMeter().measure(video, truth)["flicker"]


def spectrum_distance(video: Tensor, truth: Tensor) -> float:
    """The root-mean-square difference, in dB, between the space-time power spectra of the two videos' grey levels.

    Spectra come from blocks of 8 frames and 32 × 32 pixels, pooled into 8 rings of spatial frequency.
    """
    return SpectrumMeter().measure(video, truth)["spectrum_distance"]

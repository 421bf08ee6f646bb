"""LPIPS, DISTS and flicker in LPIPS's features, for videos."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.metrics.meter import Meter, ratio
from pkf_torch.metrics.vgg import VggDistances, max_pool, unit_length

# Four poolings leave one place of a frame this small.
LEAST_SIDE = 16
MOST_PIXELS = 9_000_000


class DistsMeter(Meter):
    def __init__(self, distances: VggDistances) -> None:
        self._distances = distances
        self._total = 0.0
        self._frames = 0
        self._latest = math.nan

    def update(self, frame: Tensor, truth: Tensor) -> None:
        self._latest = float(self._distances.dists(_as_rgb(frame), _as_rgb(truth)))
        self._total += self._latest
        self._frames += 1

    def result(self) -> dict[str, float]:
        return {"dists": ratio(self._total, self._frames)}

    def latest(self) -> dict[str, float]:
        return {"dists": self._latest}


class LpipsMeter(Meter):
    def __init__(self, distances: VggDistances) -> None:
        self._distances = distances
        self._last: list[list[Tensor]] = []
        self._total = 0.0
        self._flicker = 0.0
        self._changes = 0
        self._frames = 0
        self._latest = math.nan

    def update(self, frame: Tensor, truth: Tensor) -> None:
        between = self._distances.between_units
        now = [self._units(part) for part in (frame, truth)]
        self._latest = float(between(*map(_widened, now)))
        self._total += self._latest
        self._frames += 1
        if self._last:
            ours, theirs = (between(_widened(new), _widened(old)) for new, old in zip(now, self._last, strict=True))
            self._flicker += abs(float(ours - theirs))
            self._changes += 1
        self._last = now

    def cut(self) -> None:
        self._last = []

    def result(self) -> dict[str, float]:
        return {"lpips": ratio(self._total, self._frames), "feature_flicker": ratio(self._flicker, self._changes)}

    def latest(self) -> dict[str, float]:
        return {"lpips": self._latest}

    def _units(self, frame: Tensor) -> list[Tensor]:
        """Four frames' features are held at once, and half precision moves LPIPS by less than 1e-5."""
        return [unit_length(maps).half() for maps in self._distances.features(_as_rgb(frame), max_pool)]


def lpips(video: Tensor, truth: Tensor, *, distances: VggDistances | None = None) -> float:
    """The mean over frames of LPIPS on VGG-16. 0 is the truth itself.

    Args:
        video: (*batch, time, 3 or 1, height, width), in [0, 1].
        truth: of the same shape.
        distances: the network. The default is downloaded once, and runs where the video is.
    """
    return LpipsMeter(distances or _downloaded(video.device)).measure(video, truth)["lpips"]


def dists(video: Tensor, truth: Tensor, *, distances: VggDistances | None = None) -> float:
    """The mean over frames of DISTS, which forgives a texture that is alike but not in place. Frames are not resized.

    It takes what `lpips` takes.
    """
    return DistsMeter(distances or _downloaded(video.device)).measure(video, truth)["dists"]


def feature_flicker(video: Tensor, truth: Tensor, *, distances: VggDistances | None = None) -> float:
    """How far the LPIPS from each frame to the next is from the truth's, on average. Frozen video scores badly too.

    It takes what `lpips` takes.
    """
    return LpipsMeter(distances or _downloaded(video.device)).measure(video, truth)["feature_flicker"]


@functools.cache
def _downloaded(device: torch.device) -> VggDistances:
    return VggDistances().to(device)


def _widened(stages: list[Tensor]) -> Iterator[Tensor]:
    return (maps.float() for maps in stages)


def _as_rgb(frame: Tensor) -> Tensor:
    channels, height, width = frame.shape
    if channels not in (1, 3):
        raise InputError(f"the frames have {channels} channels: LPIPS and DISTS take RGB or grey.")
    if min(height, width) < LEAST_SIDE or height * width > MOST_PIXELS:
        raise InputError(
            f"the frames are {width}×{height}: LPIPS and DISTS take from {LEAST_SIDE} pixels a side "
            f"to {MOST_PIXELS // 10**6} megapixels."
        )
    return frame.expand(1, 3, -1, -1)

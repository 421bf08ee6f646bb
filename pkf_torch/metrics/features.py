"""Fréchet distances between the features of two videos' frames, and of their short runs of frames."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.metrics.downloads import Weights, weights_file
from pkf_torch.metrics.gaussian import wasserstein
from pkf_torch.metrics.meter import Meter

DEFAULT_WEIGHTS = "timm/resnet18.a1_in1k"
_RUN = 4

# Maps a frame, (3, height, width), to features at some places: (places, size).
Features = Callable[[Tensor], Tensor]


class ResNetFeatures(nn.Module):
    """The 128 features after a ResNet-18's second stage, averaged over cells of 32 × 32 pixels.

    `weights` is a safetensors file, or the name of a model on Hugging Face, which is then downloaded. Frames are not
    resized, since that would hide the noise and the detail that are being judged.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, weights: Weights = DEFAULT_WEIGHTS) -> None:
        super().__init__()
        from safetensors import SafetensorError
        from safetensors.torch import load_file
        from torchvision.models import resnet18

        with torch.device("meta"):
            network = resnet18()
        try:
            network.load_state_dict(load_file(weights_file(weights)), assign=True)
        except (SafetensorError, RuntimeError) as error:
            raise InputError(f"{weights} does not hold a ResNet-18 in safetensors format.") from error
        self.stages = nn.Sequential(*list(network.children())[:6])
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406])[:, None, None])
        self.register_buffer("spread", torch.tensor([0.229, 0.224, 0.225])[:, None, None])
        self.float().requires_grad_(False).eval()

    def forward(self, frame: Tensor) -> Tensor:
        maps = self.stages(((frame.to(self.mean) - self.mean) / self.spread)[None])
        return functional.avg_pool2d(maps, 4, ceil_mode=True)[0].flatten(1).T


class _Moments:
    """The running mean and covariance of two streams of vectors."""

    def __init__(self) -> None:
        self.count, self.total, self.products = 0, torch.zeros(()), torch.zeros(())

    def add(self, vectors: Tensor) -> None:
        self.count += vectors.shape[1]
        self.total, self.products = self.total + vectors.sum(1), self.products + vectors.mT @ vectors

    def squared_distance(self) -> float:
        if self.count < 2:
            return math.nan
        mean = self.total / self.count
        cov = (self.products - self.total[:, :, None] * mean[:, None]) / (self.count - 1)
        return float(wasserstein(mean[0], cov[0], mean[1], cov[1]).square())


class FrechetMeter(Meter):
    def __init__(self, features: Features) -> None:
        self._features, self._frames, self._runs = features, _Moments(), _Moments()
        self._recent: list[Tensor] = []

    def update(self, frame: Tensor, truth: Tensor) -> None:
        vectors = torch.stack([self._features(frame), self._features(truth)]).detach().double()
        self._frames.add(vectors)
        self._recent = [*self._recent[1 - _RUN :], vectors]
        if len(self._recent) == _RUN:
            # Changes, not the features themselves, so that the look of single frames does not drown their motion.
            self._runs.add(torch.stack(self._recent, 2).diff(dim=2).flatten(2))

    def cut(self) -> None:
        self._recent = []

    def result(self) -> dict[str, float]:
        return {"frechet_frames": self._frames.squared_distance(), "frechet_runs": self._runs.squared_distance()}


def frechet_distances(video: Tensor, truth: Tensor, features: Features) -> tuple[float, float]:
    """The squared Wasserstein distance between Gaussians fitted to features: of frames, and of runs of 4 frames."""
    result = FrechetMeter(features).measure(video, truth)
    return result["frechet_frames"], result["frechet_runs"]

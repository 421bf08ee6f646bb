"""VGG-16's features, and the two distances between pictures that are learned on them.

LPIPS is from Zhang, Isola, Efros, Shechtman and Wang, CVPR 2018. DISTS is from Ding, Ma, Wang and Simoncelli, TPAMI
2020. The weights that they give each channel are read from their authors' packages.
"""

import importlib.util
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.metrics.downloads import Weights, weights_file
from pkf_torch.ops.convolution import Convolution

VGG_WEIGHTS = "timm/vgg16.tv_in1k"
# Each stage's channels, and the places of its convolutions in torchvision's `features`.
_STAGES = ((64, (0, 2)), (128, (5, 7)), (256, (10, 12, 14)), (512, (17, 19, 21)), (512, (24, 26, 28)))


def max_pool(maps: Tensor) -> Tensor:
    return functional.max_pool2d(maps, 2)


def l2_pool(maps: Tensor) -> Tensor:
    """The root of the mean square under a [1, 2, 1] window, which does not alias."""
    taps = maps.new_full((3,), 0.25)
    taps[1] = 0.5
    window = (taps[:, None] * taps).expand(maps.shape[1], 1, 3, 3)
    return (functional.conv2d(maps.square(), window, stride=2, padding=1, groups=maps.shape[1]) + 1e-12).sqrt()


def unit_length(maps: Tensor) -> Tensor:
    """At each place, over the channels."""
    return maps / (torch.linalg.vector_norm(maps, dim=1, keepdim=True) + 1e-10)


class VggDistances(nn.Module):
    """LPIPS and DISTS between RGB pictures in [0, 1], (batch, 3, height, width). Gradients pass through both.

    Args:
        weights: a safetensors file with torchvision's VGG-16, or the name of a model on Hugging Face, which is then
            downloaded.
    """

    mean: Tensor
    spread: Tensor
    lpips_weights: Tensor
    dists_weights: Tensor

    def __init__(self, weights: Weights = VGG_WEIGHTS) -> None:
        super().__init__()
        lpips = _packaged("lpips", "weights/v0.1/vgg.pth")
        dists = _packaged("DISTS_pytorch", "weights.pt")
        self.register_buffer("lpips_weights", torch.cat([lpips[f"lin{n}.model.1.weight"].flatten() for n in range(5)]))
        shares = torch.stack([dists["alpha"].flatten(), dists["beta"].flatten()])
        self.register_buffer("dists_weights", shares / shares.sum())
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406])[:, None, None])
        self.register_buffer("spread", torch.tensor([0.229, 0.224, 0.225])[:, None, None])
        self.layers = nn.ModuleDict()
        inputs = 3
        with torch.device("meta"):
            for outputs, places in _STAGES:
                for place in places:
                    self.layers[str(place)] = Convolution(inputs, outputs)
                    inputs = outputs
        try:
            with safe_open(weights_file(weights), "pt") as file:
                found = {name: file.get_tensor(f"features.{name}") for name in self.layers.state_dict()}
            self.layers.load_state_dict(found, assign=True)
        except (SafetensorError, RuntimeError) as error:
            raise InputError(f"{weights} does not hold a VGG-16 in safetensors format.") from error
        self.float().requires_grad_(False).eval()

    def lpips(self, pictures: Tensor, truth: Tensor) -> Tensor:
        """The distance between features at each place: (batch,)."""
        return self.between_units(*(map(unit_length, self.features(part, max_pool)) for part in (pictures, truth)))

    def dists(self, pictures: Tensor, truth: Tensor) -> Tensor:
        """The distance between the features' means, and how little they vary together: (batch,)."""
        pictures, truth = pictures.to(self.mean), truth.to(self.mean)
        stages = (self.features(part, l2_pool) for part in (pictures, truth))
        likeness = torch.cat([_likeness(pictures, truth), *map(_likeness, *stages)], 2)
        return 1 - (likeness * self.dists_weights).sum((1, 2))

    def features(self, pictures: Tensor, pool: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
        """Each stage's, made only when it is asked for, since a large picture's take gigabytes."""
        maps = ((pictures.to(self.mean) - self.mean) / self.spread).contiguous(memory_format=torch.channels_last)
        for stage, (_, places) in enumerate(_STAGES):
            maps = pool(maps) if stage else maps
            for place in places:
                maps = self.layers[str(place)](maps, leak=0.0)
            yield maps

    def between_units(self, first: Iterable[Tensor], second: Iterable[Tensor]) -> Tensor:
        """LPIPS, from the features of the first stages or of all, at unit length."""
        squares = torch.cat(
            [(ours - theirs).square().mean((2, 3)) for ours, theirs in zip(first, second, strict=True)], 1
        )
        return squares @ self.lpips_weights[: squares.shape[1]]


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """Of each channel's mean, and of its variation about that: (batch, 2, channels)."""
    first_mean, second_mean = (maps.mean((2, 3)) for maps in (first, second))
    first_square, second_square = (maps.square().mean((2, 3)) for maps in (first, second))
    squared_means = first_mean.square() + second_mean.square()
    covariance = (first * second).mean((2, 3)) - first_mean * second_mean
    of_means = (2 * first_mean * second_mean + 1e-6) / (squared_means + 1e-6)
    of_variation = (2 * covariance + 1e-6) / (first_square + second_square - squared_means + 1e-6)
    return torch.stack([of_means, of_variation], 1)


def _packaged(package: str, name: str) -> dict[str, Tensor]:
    """The tensors in a package's file. The package is not imported."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise InputError(f'LPIPS and DISTS need the package {package}: pip install "pkf-torch[perceptual]".')
    return torch.load(Path(spec.origin).parent / name, "cpu", weights_only=True)

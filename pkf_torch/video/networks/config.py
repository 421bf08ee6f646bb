"""What a restorer is built from: its parts, their sizes, and the presets that name shipped weights."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torch import nn

from pkf_torch.errors import InputError
from pkf_torch.video.networks.detail import Detail
from pkf_torch.video.networks.kalman_upscaler import KalmanUpscaler
from pkf_torch.video.networks.smoother import Smoother
from pkf_torch.video.networks.spectral.cosine import CosineNetwork
from pkf_torch.video.networks.spectral.fourier import FourierNetwork
from pkf_torch.video.networks.upscaler import ResidualUpscaler

Preset = Literal["default", "fast"]

PARTS = ("network", "upscaler", "smoother", "detail")
# Saved files name these, so what a released kind computes never changes.
KINDS: dict[str, Callable[..., nn.Module]] = {
    "fourier-3": FourierNetwork,
    "cosine-3": CosineNetwork,
    "upscaler-3": KalmanUpscaler,
    "single-frame-3": ResidualUpscaler,
    "smoother": Smoother,
    "detail-3": Detail,
}


class Part(NamedTuple):
    """A kind of network, and the arguments that build it."""

    kind: str
    sizes: Mapping[str, int]


class Defaults(NamedTuple):
    """What `pkf restore` does unless told otherwise. A `light` network is given a quick encoder, and a core less."""

    realism: float
    light: bool


class ModelConfig(NamedTuple):
    """All that a restorer's file says beside its weights."""

    parts: Mapping[str, Part]
    preset: Preset
    defaults: Defaults

    def settings(self) -> dict[str, Any]:
        parts = {name: part._asdict() for name, part in self.parts.items()}
        return {"parts": parts, "preset": self.preset, "defaults": self.defaults._asdict()}


PRESETS: dict[str, ModelConfig] = {
    "default": ModelConfig(
        {
            "network": Part("fourier-3", {"width": 96, "bands": 30, "channels": 32, "deep_channels": 64}),
            "upscaler": Part(
                "upscaler-3",
                {"width": 32, "blocks": 12, "width2": 32, "blocks2": 5, "width4": 64, "blocks4": 12, "fuser_blocks": 4},
            ),
            "smoother": Part("smoother", {"width": 48, "bands": 12, "channels": 64}),
            "detail": Part("detail-3", {"width": 24, "deep_channels": 48}),
        },
        "default",
        Defaults(realism=1.0, light=False),
    ),
    "fast": ModelConfig(
        {
            "network": Part("cosine-3", {"width": 24, "bands": 6}),
            "upscaler": Part("single-frame-3", {"width": 16, "blocks": 2}),
            "smoother": Part("smoother", {"width": 48, "bands": 12}),
            "detail": Part("detail-3", {"width": 8, "deep_channels": 16}),
        },
        "fast",
        Defaults(realism=0.0, light=True),
    ),
}
_FILES = {"default": "restorer.safetensors", "fast": "restorer-fast.safetensors"}


def preset_config(preset: Preset) -> ModelConfig:
    if preset not in PRESETS:
        raise InputError(f"preset is {preset!r}: choose among {', '.join(PRESETS)}.")
    return PRESETS[preset]


def shipped_file(preset: Preset) -> Path:
    package = Path(__file__).parents[2]
    # A wheel carries models/ inside the package; in a checkout it lies beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return folder / _FILES[preset_config(preset).preset]

"""The architectures that a restorer can have, and the presets that name shipped weights."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import as_share
from pkf_torch.video.networks.blind.cosine import BlindCosineNetwork
from pkf_torch.video.networks.blind.fourier import BlindFourierNetwork
from pkf_torch.video.networks.blind.smoother import Smoother
from pkf_torch.video.networks.blind.upscaler import ResidualUpscaler
from pkf_torch.video.networks.format1.cosine import CosineNetwork
from pkf_torch.video.networks.format1.fourier import FourierNetwork
from pkf_torch.video.networks.format1.upscaler import Upscaler
from pkf_torch.video.networks.network import Network

Preset = Literal["default", "fast"]
Sizes = Mapping[str, int]

PARTS = ("network", "upscaler", "smoother")
LARGEST_SIZE = 1024


class Architecture(NamedTuple):
    """How to build each part of a restorer from its sizes."""

    network: Callable[..., Network]
    upscaler: Callable[..., nn.Module]
    smoother: Callable[..., Smoother] | None = None


# Saved files name these, so what a released entry computes never changes.
ARCHITECTURES = {
    "fourier-1": Architecture(FourierNetwork, Upscaler),
    "cosine-1": Architecture(CosineNetwork, Upscaler),
    "fourier-2": Architecture(BlindFourierNetwork, ResidualUpscaler, Smoother),
    "cosine-2": Architecture(BlindCosineNetwork, ResidualUpscaler, Smoother),
}


class Defaults(NamedTuple):
    """What `pkf restore` does unless told otherwise. A `light` network is given a quick encoder, and a core less."""

    realism: float
    light: bool


class Design(NamedTuple):
    """All that a restorer's file says beside its weights. `sizes` has an entry for each part."""

    architecture: str
    sizes: Mapping[str, Sizes]
    preset: Preset
    defaults: Defaults

    def build(self) -> nn.ModuleDict:
        """Its parts, with random weights."""
        makers = ARCHITECTURES[self.architecture]._asdict()
        return nn.ModuleDict({name: make(**self.sizes.get(name, {})) for name, make in makers.items() if make})

    def settings(self) -> dict[str, Any]:
        return self._asdict() | {"defaults": self.defaults._asdict()}


_FULL = Defaults(realism=0.5, light=False)
_LIGHT = Defaults(realism=0.0, light=True)
_SMOOTHER = {"width": 48, "bands": 12}
FOURIER_1 = Design("fourier-1", {"network": {"width": 96, "bands": 30}}, "default", _FULL)
COSINE_1 = Design("cosine-1", {"network": {"width": 24, "bands": 6}}, "fast", _LIGHT)
FOURIER_2 = Design(
    "fourier-2",
    {
        "network": {"width": 96, "bands": 30, "channels": 32, "deep_channels": 64},
        "upscaler": {"width": 32, "blocks": 12},
        "smoother": _SMOOTHER | {"channels": 64},
    },
    "default",
    _FULL,
)
COSINE_2 = Design(
    "cosine-2",
    {"network": {"width": 24, "bands": 6}, "upscaler": {"width": 16, "blocks": 2}, "smoother": _SMOOTHER},
    "fast",
    _LIGHT,
)
# Every design that a preset has had. A `state_dict` says nothing but its shapes, and is matched against these.
RELEASED = (FOURIER_1, COSINE_1, FOURIER_2, COSINE_2)
_PRESETS: dict[str, tuple[Design, str]] = {
    "default": (FOURIER_2, "restorer.safetensors"),
    "fast": (COSINE_2, "restorer-fast.safetensors"),
}


def _preset(preset: Preset) -> tuple[Design, str]:
    if preset not in _PRESETS:
        raise InputError(f"preset is {preset!r}: choose among {', '.join(_PRESETS)}.")
    return _PRESETS[preset]


def preset_design(preset: Preset) -> Design:
    return _preset(preset)[0]


def shipped_file(preset: Preset) -> Path:
    package = Path(__file__).parents[2]
    # A wheel carries models/ inside the package; in a checkout it lies beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return folder / _preset(preset)[1]


def design_from_settings(settings: Mapping[str, Any]) -> Design:
    if "architecture" not in settings:
        # Format 1 had two designs, and told them apart by this.
        return COSINE_1 if settings["lean"] else FOURIER_1
    sizes = {part: dict(values) for part, values in dict(settings["sizes"]).items()}
    if not all(isinstance(size, int) and 0 < size <= LARGEST_SIZE for part in sizes.values() for size in part.values()):
        raise InputError("sizes that are out of range")
    defaults = Defaults(as_share("realism", settings["defaults"]["realism"]), bool(settings["defaults"]["light"]))
    design = Design(str(settings["architecture"]), sizes, settings["preset"], defaults)
    if design.architecture in ARCHITECTURES and design not in RELEASED:
        # Sizes that make no network are the file's fault, so they must fail here.
        build_quietly(design)
    return design


def shapes_of(weights: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in weights.items() if name.partition(".")[0] in PARTS}


def build_quietly(design: Design) -> nn.ModuleDict:
    """Building draws first weights, which must not move the caller's random stream when they are to be replaced."""
    with torch.random.fork_rng(devices=[]):
        return design.build()


def design_with_shapes(shapes: Mapping[str, torch.Size]) -> Design | None:
    return next((design for design in RELEASED if shapes_of(build_quietly(design).state_dict()) == shapes), None)

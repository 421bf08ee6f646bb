"""What a restorer is built from: its parts, their sizes, and the presets that name shipped weights."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pkf_torch.errors import InputError

Preset = Literal["best", "balanced", "fast", "default"]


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
    "best": ModelConfig(
        {
            "filter": Part("recurrent-4", {"width": 64, "middle_width": 128, "deep_width": 192}),
            "smoother": Part("two-filter-4", {"width": 64, "middle_width": 128}),
            "detail": Part("realism-4", {"width": 64, "middle_width": 128}),
            "limiter": Part("limiter-4", {}),
        },
        "best",
        Defaults(realism=0.7, light=False),
    ),
    "balanced": ModelConfig(
        {
            "network": Part("fourier-3", {"width": 96, "bands": 30, "channels": 32, "deep_channels": 64}),
            "upscaler": Part(
                "upscaler-3",
                {"width": 32, "blocks": 12, "width2": 32, "blocks2": 5, "width4": 64, "blocks4": 12, "fuser_blocks": 4},
            ),
            "smoother": Part("smoother", {"width": 48, "bands": 12, "channels": 64}),
            "detail": Part("detail-3", {"width": 24, "deep_channels": 48}),
            "limiter": Part("limiter-4", {}),
        },
        "balanced",
        Defaults(realism=1.0, light=False),
    ),
    "fast": ModelConfig(
        {
            "network": Part("cosine-3", {"width": 24, "bands": 6}),
            "upscaler": Part("single-frame-3", {"width": 16, "blocks": 2}),
            "smoother": Part("smoother", {"width": 48, "bands": 12}),
            "detail": Part("detail-3", {"width": 8, "deep_channels": 16}),
            "limiter": Part("limiter-4", {}),
        },
        "fast",
        Defaults(realism=0.0, light=True),
    ),
}
_FILES = {"best": "restorer-best", "balanced": "restorer", "fast": "restorer-fast"}


def preset_config(preset: Preset) -> ModelConfig:
    name = "balanced" if preset == "default" else preset
    if name not in PRESETS:
        raise InputError(f"preset is {preset!r}: choose among {', '.join(PRESETS)}.")
    return PRESETS[name]


def shipped_file(preset: Preset) -> Path:
    package = Path(__file__).parents[2]
    # A wheel carries models/ inside the package; in a checkout it lies beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return folder / f"{_FILES[preset_config(preset).preset]}.safetensors"

"""The restorer's sizes, and the weights that ship for each."""

from pathlib import Path
from typing import Any, Literal

from pkf_torch.video.restorer.full import FullNetwork
from pkf_torch.video.restorer.lean import LeanNetwork
from pkf_torch.video.restorer.network import Network

Preset = Literal["default", "fast"]

# Saved files hold these, so a released entry never changes.
_SIZES: dict[Preset, dict[str, Any]] = {
    "default": {"width": 96, "bands": 30, "lean": False},
    "fast": {"width": 24, "bands": 6, "lean": True},
}


def sizes_of(preset: Preset) -> dict[str, Any]:
    if preset not in _SIZES:
        raise ValueError(f"preset is {preset!r}: choose among {', '.join(_SIZES)}.")
    return _SIZES[preset]


def preset_of(sizes: dict[str, Any]) -> Preset:
    return list(_SIZES)[list(_SIZES.values()).index(sizes)]


def new_network(preset: Preset) -> Network:
    sizes = sizes_of(preset)
    return (LeanNetwork if sizes["lean"] else FullNetwork)(width=sizes["width"], bands=sizes["bands"])


def shipped_file(preset: Preset) -> Path:
    package = Path(__file__).parents[2]
    # A wheel carries models/ inside the package; in a checkout it lies beside it.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return folder / ("restorer-fast.safetensors" if sizes_of(preset)["lean"] else "restorer.safetensors")

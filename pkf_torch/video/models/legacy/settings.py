"""The settings in older files, and those of each preset that a release has had."""

from collections.abc import Mapping
from typing import Any

_DEFAULT: dict[str, Any] = {"preset": "default", "defaults": {"realism": 0.5, "light": False}}
_FAST: dict[str, Any] = {"preset": "fast", "defaults": {"realism": 0.0, "light": True}}
_FORMAT_1: list[dict[str, Any]] = [
    _DEFAULT | {"architecture": "fourier-1", "sizes": {"network": {"width": 96, "bands": 30}}},
    _FAST | {"architecture": "cosine-1", "sizes": {"network": {"width": 24, "bands": 6}}},
]
_FOURIER_2 = {
    "network": {"width": 96, "bands": 30, "channels": 32, "deep_channels": 64},
    "upscaler": {"width": 32, "blocks": 12},
    "smoother": {"width": 48, "bands": 12, "channels": 64},
}
_COSINE_2 = {
    "network": {"width": 24, "bands": 6},
    "upscaler": {"width": 16, "blocks": 2},
    "smoother": {"width": 48, "bands": 12},
}
# The settings of each preset that a release has had.
RELEASED = [
    *_FORMAT_1,
    _DEFAULT | {"architecture": "fourier-2", "sizes": _FOURIER_2},
    _FAST | {"architecture": "cosine-2", "sizes": _COSINE_2},
]


def migrated(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """A restorer's settings of any format, as today's format has them."""
    if "parts" in settings:
        return settings
    if "architecture" not in settings:
        settings = _FORMAT_1[1] if settings["lean"] else _FORMAT_1[0]
    architecture = str(settings["architecture"])
    kinds = {"network": architecture, "upscaler": "upscaler-1"}
    if architecture.endswith("-2"):
        kinds |= {"upscaler": "upscaler-2", "smoother": "smoother"}
    sizes = {**settings["sizes"]}
    parts = {name: {"kind": kind, "sizes": sizes.get(name, {})} for name, kind in kinds.items()}
    return {"parts": parts, "preset": settings["preset"], "defaults": settings["defaults"]}

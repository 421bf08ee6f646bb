"""Building a restorer's parts, from a file's settings or from the shapes of a `state_dict`."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import as_share
from pkf_torch.video.models import legacy
from pkf_torch.video.models.config import PRESETS, Defaults, ModelConfig, Part, preset_config
from pkf_torch.video.models.model import Model
from pkf_torch.video.models.recurrent.model import RecurrentModel
from pkf_torch.video.models.spectral.model import SpectralModel

_FAMILIES: list[type[Model]] = [RecurrentModel, SpectralModel, legacy.LegacyModel]
_ALL_KINDS = {kind: make for family in _FAMILIES for kind, make in family.kinds.items()}


def build(config: ModelConfig) -> Model:
    """With random weights."""
    for family in _FAMILIES:
        if all(part.kind in family.kinds for part in config.parts.values()):
            return family({name: family.kinds[part.kind](**part.sizes) for name, part in config.parts.items()})
    raise InputError("the parts are of different families of networks.")


def unknown_kinds(config: ModelConfig) -> list[str]:
    return [part.kind for part in config.parts.values() if part.kind not in _ALL_KINDS]


def config_from_settings(settings: Mapping[str, Any]) -> ModelConfig:
    settings = legacy.migrated(settings)
    parts = {name: Part(str(part["kind"]), dict(part["sizes"])) for name, part in dict(settings["parts"]).items()}
    defaults = Defaults(as_share("realism", settings["defaults"]["realism"]), bool(settings["defaults"]["light"]))
    return ModelConfig(parts, preset_config(settings["preset"]).preset, defaults)


def fits(config: ModelConfig, weights: Mapping[str, Tensor]) -> bool:
    """Whether these are weights for its parts."""
    # Each size is the length of an axis or a count of layers, so a file cannot ask for much more than it holds.
    largest = max([len(weights), *(side for tensor in weights.values() for side in tensor.shape)])
    sizes = [size for part in config.parts.values() for size in part.sizes.values()]
    if not all(isinstance(size, int) and 0 < size <= largest for size in sizes):
        return False
    wanted = {
        f"{name}.{key}": shape
        for name, part in config.parts.items()
        for key, shape in _shapes_of_part(part.kind, **part.sizes).items()
    }
    return wanted == _shapes(weights)


@functools.lru_cache
def _shapes_of_part(kind: str, /, **sizes: int) -> dict[str, torch.Size]:
    # Building draws first weights, which must not move the caller's random stream.
    with torch.random.fork_rng(devices=[]):
        return _shapes(_ALL_KINDS[kind](**sizes).state_dict())


def config_from_weights(weights: Mapping[str, Tensor]) -> ModelConfig:
    """The preset, of any release, that has weights of these shapes."""
    unlimited = [config._replace(parts=_without_limiter(config.parts)) for config in PRESETS.values()]
    for config in (*PRESETS.values(), *unlimited, *map(config_from_settings, legacy.RELEASED)):
        if fits(config, weights):
            return config
    raise InputError(
        "this is not the state_dict of any release's preset: if the restorer was inside another module, take the "
        "prefix off the keys; if it has sizes of its own, use Restorer.save and Restorer.load."
    )


def _without_limiter(parts: Mapping[str, Part]) -> dict[str, Part]:
    return {name: part for name, part in parts.items() if name != "limiter"}


def _shapes(weights: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in weights.items()}

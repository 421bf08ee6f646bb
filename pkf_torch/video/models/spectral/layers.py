"""Layers that several networks are built from."""

from typing import Any, TypeVar

from torch import Tensor, nn

LEAK = 0.1

Layer = TypeVar("Layer", bound=nn.Module)


def zero_initialised(layer: Layer) -> Layer:
    """A last layer that starts by changing nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def named_weights(**layers: Any) -> dict[str, Tensor | None]:
    """Each layer's weight and bias, by the names that kernels give them. A layer may be None."""
    biases = {f"{name}_bias": None if layer is None else layer.bias for name, layer in layers.items()}
    return {name: None if layer is None else layer.weight for name, layer in layers.items()} | biases


def soft_clipped(values: Tensor) -> Tensor:
    """Bounded by 4. Strong edges would otherwise swamp the rest."""
    return values * (1 + values.square() / 16).rsqrt()

"""Layers that several networks are built from."""

from typing import TypeVar

from torch import Tensor, nn

LEAK = 0.1

Layer = TypeVar("Layer", bound=nn.Module)


def zero_initialised(layer: Layer) -> Layer:
    """A last layer that starts by changing nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def soft_clipped(values: Tensor) -> Tensor:
    """Bounded by 4. Strong edges would otherwise swamp the rest."""
    return values * (1 + values.square() / 16).rsqrt()


def set_aside(part: nn.Module) -> None:
    """Its weights are still saved, but as buffers: DistributedDataParallel fails on parameters with no gradient."""
    for module in part.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())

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


def set_aside(part: nn.Module) -> None:
    """Its weights are still saved, but as buffers: DistributedDataParallel fails on parameters with no gradient."""
    for module in part.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())


def take_back(part: nn.Module) -> None:
    """Undoes `set_aside`, for a part whose only saved tensors are weights."""
    for name, weight in part.state_dict(keep_vars=True).items():
        owner, _, own_name = name.rpartition(".")
        if not isinstance(weight, nn.Parameter):
            setattr(part.get_submodule(owner), own_name, nn.Parameter(weight))

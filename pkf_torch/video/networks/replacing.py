"""Changing which parameters a restorer has: for an older `state_dict`, and for a part that is not in use."""

from typing import NoReturn

from torch import nn


class _Retired(nn.Parameter):
    """An optimiser that still holds this would train nothing, so it fails when it looks for the gradient."""

    @property
    def grad(self) -> NoReturn:  # type: ignore[override]
        raise RuntimeError(
            "load_state_dict gave the restorer another architecture, so this parameter is no longer part of it: "
            "make the optimiser after loading."
        )


def hand_over(old: nn.Module, new: nn.Module) -> None:
    """Give `new` the device, precision, mode and trainability of `old`, whose parameters go out of use."""
    parameters = list(old.parameters())
    new.to(parameters[0]).train(any(part.training for part in old.children()))
    new.requires_grad_(any(parameter.requires_grad for parameter in parameters))
    for parameter in parameters:
        parameter.__class__ = _Retired


def set_aside(part: nn.Module) -> None:
    """Its weights are still saved, but as buffers: DistributedDataParallel fails on parameters with no gradient."""
    for module in part.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())

"""Giving a restorer another architecture's parts, so that it can take an older `state_dict`."""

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

"""Keeping weights out of training. DistributedDataParallel fails on parameters that get no gradient."""

from torch import nn


def exclude_from_training(part: nn.Module) -> None:
    """Its weights are still saved, but as buffers."""
    for module in part.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())


def include_in_training(part: nn.Module) -> None:
    """Undoes `exclude_from_training`, for a part whose only saved tensors are weights."""
    for name, weight in part.state_dict(keep_vars=True).items():
        owner, _, own_name = name.rpartition(".")
        if not isinstance(weight, nn.Parameter):
            setattr(part.get_submodule(owner), own_name, nn.Parameter(weight))

"""Planning on the CPU for a model that is on another device.

Planning a small model takes hundreds of tiny operators, each of which costs more to launch than to work out.
"""

from collections import defaultdict
from typing import Any, TypeVar

import torch
from torch import Tensor

from pkf_torch.linalg import is_transformed, needs_gradients
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.runtime.transfers import CPU, upload
from pkf_torch.statespace.model import LinearGaussianModel

Record = TypeVar("Record")

# The native kernels plan one model of so many states.
_MOST_STATES = 16
_MOST_SENSORS = 4096
# A planner that decomposes matrices step by step would wait for the device after each. Beyond this many states, the
# decompositions' own work outweighs the waiting.
_MOST_SEQUENTIAL_STATES = 64


def planning_device(model: LinearGaussianModel, *, is_sequential: bool) -> torch.device:
    transition = model.transition
    if transition.is_cpu or transition.is_meta:
        return transition.device
    if is_sequential:
        is_small = transition.shape[-1] <= _MOST_SEQUENTIAL_STATES
    else:
        is_small = transition.shape[-1] <= _MOST_STATES and model.observation_size <= _MOST_SENSORS
        is_small = is_small and model.batch_shape.numel() == 1
    return CPU if is_small else transition.device


def moved(record: Record, device: torch.device) -> Record:
    """On the device. Each copy is a launch, and one to the host also waits, so tensors of one kind cross together."""
    kinds: dict[Any, dict[int, Tensor]] = defaultdict(dict)
    for tensor in tensors_in(record):
        if tensor.device != device:
            kinds[tensor.device, tensor.dtype, needs_gradients(tensor)][id(tensor)] = tensor
    copies: dict[int, Tensor] = {}
    for tensors in kinds.values():
        packed = torch.cat([tensor.flatten() for tensor in tensors.values()])
        packed = packed.to(device) if packed.requires_grad or is_transformed(packed) else upload(packed, device)
        pieces = packed.split([tensor.numel() for tensor in tensors.values()])
        copies |= {key: piece.view(tensor.shape) for (key, tensor), piece in zip(tensors.items(), pieces, strict=True)}
    return map_tensors(lambda tensor: copies.get(id(tensor), tensor), record) if copies else record

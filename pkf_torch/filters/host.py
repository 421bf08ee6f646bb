"""Planning on the CPU for a model that is on another device.

A planner that decomposes small matrices one after another would wait for the device after each.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.system import System

Record = TypeVar("Record")

# Beyond this the decompositions' own work outweighs the waiting.
MOST_STATES = 64


def on_host(plan: Callable[..., Record], system: System, *others: Any) -> Record:
    """`plan(system, *others)`, on the system's device, but worked out on the CPU if the model is small."""
    like = system.transition
    if like.is_cpu or like.is_meta or like.shape[-1] > MOST_STATES:
        return plan(system, *others)
    return _moved(plan(*_moved((system, *others), torch.device("cpu"))), like.device)


def _moved(record: Record, device: torch.device) -> Record:
    """Each copy waits for the device, so tensors of one kind cross together."""
    kinds: dict[Any, list[Tensor]] = defaultdict(list)
    for tensor in tensors_in(record):
        kinds[tensor.device, tensor.dtype, tensor.requires_grad].append(tensor)
    moved = {}
    for tensors in kinds.values():
        packed = torch.cat([tensor.flatten() for tensor in tensors]).to(device)
        for tensor, piece in zip(tensors, packed.split([tensor.numel() for tensor in tensors]), strict=True):
            moved[id(tensor)] = piece.view(tensor.shape)
    return map_tensors(lambda tensor: moved[id(tensor)], record)

"""Triton kernels for CUDA, each of which stands in for some torch code. Triton is loaded only once one is wanted."""

import functools
import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

DEVICE_TYPE = "cuda"
# Triton serves cards from this compute capability on.
_FIRST_GENERATION = 8
_REAL = (torch.float32, torch.float64)


class Declaration(NamedTuple):
    """A function of this package, the dtypes of the first tensor that it takes, and the most of each size."""

    module: str
    function: str
    dtypes: Sequence[torch.dtype]
    limits: Mapping[str, int] = {}
    is_also_in_c: bool = False


KERNELS = {
    "recur_float": Declaration("recursion", "recur", _REAL[:1], {"rows": 16, "columns": 16}, is_also_in_c=True),
    "recur_double": Declaration("recursion", "recur", _REAL[1:], {"rows": 16, "columns": 16}, is_also_in_c=True),
    "filter_each": Declaration("kalman", "filter_each", _REAL, {"states": 8, "sensors": 8}),
    "filter_diagonal": Declaration("diagonal", "filter_diagonal", (*_REAL, torch.complex64, torch.complex128)),
    "philox_normal": Declaration("noise", "philox_normal", _REAL[:1]),
}


def why_not(name: str, first: Tensor, sizes: Mapping[str, int]) -> str | None:
    """For plain tensors on one CUDA device."""
    declared = KERNELS[name]
    if first.dtype not in declared.dtypes:
        return f"it does not take {first.dtype}"
    for size, most in declared.limits.items():
        if sizes.get(size, 0) > most:
            return f"it needs {size} <= {most}"
    return failure_to_launch(first.device)


def call(name: str, arguments: Mapping[str, Any]) -> Any:
    module, function = KERNELS[name][:2]
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)(**arguments)


@functools.cache
def failure_to_launch(device: torch.device) -> str | None:
    """Triton may be absent, or lack the C compiler and the headers that it builds its launcher with."""
    if torch.version.hip or torch.cuda.get_device_capability(device)[0] < _FIRST_GENERATION:
        return f"it needs an NVIDIA card of compute capability {_FIRST_GENERATION} or more"
    try:
        call(
            "philox_normal", {"values": torch.empty(1, 1, dtype=torch.float32, device=device), "seed": 0, "counter": 0}
        )
    except Exception as error:
        return f"Triton cannot launch a kernel: {error!r}"
    return None

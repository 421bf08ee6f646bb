"""The one place that chooses between a kernel and torch. It logs, once, each reason for not using a kernel."""

import functools
import logging
import os
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from pkf_torch.linalg import is_transformed, needs_gradients
from pkf_torch.native import cuda
from pkf_torch.native.library import constant, kernel, load

_LOG = logging.getLogger("pkf_torch.native")
_PLAIN = (Tensor, torch.nn.Parameter)


def is_supported(name: str, first: Tensor, /, *others: Tensor | None, **sizes: int) -> bool:
    """Whether this kernel can stand in for torch code on these tensors, and within its limits on these sizes."""
    # A compiler must see the torch code, and could not trace the rest of this.
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    reason = why_not(name, first, *others, **sizes)
    if reason is not None and _LOG.isEnabledFor(logging.INFO):
        _log_once(name, reason)
    return reason is None


def why_not(name: str, first: Tensor, /, *others: Tensor | None, **sizes: int) -> str | None:
    """The reason why it cannot, or None."""
    if os.environ.get("PKF_NATIVE") == "0":
        return "PKF_NATIVE is 0"
    tensors = [tensor for tensor in (first, *others) if tensor is not None]
    is_on_cuda = name in cuda.KERNELS and not first.is_cpu and first.device.type == cuda.DEVICE_TYPE
    if not is_on_cuda and name in cuda.KERNELS and not cuda.KERNELS[name].is_also_in_c:
        return "it runs only on CUDA"
    for tensor in tensors:
        if type(tensor) not in _PLAIN or not (tensor.device == first.device if is_on_cuda else tensor.is_cpu):
            return f"it takes plain tensors on {'one card' if is_on_cuda else 'the CPU'}"
    if not torch.is_inference_mode_enabled() and (needs_gradients(*tensors) or any(map(_has_tangent, tensors))):
        return "a gradient is needed"
    if not first.numel():
        return "the input is empty"
    if is_transformed(*tensors):
        return "it cannot run inside torch.func"
    return cuda.why_not(name, first, sizes) if is_on_cuda else _why_not_in_c(name, tensors, sizes)


def call(name: str, /, **arguments: Any) -> Any:
    """Run a kernel that `is_supported`, on arguments by their names.

    For one in C, sizes that the tensors' shapes show may be left out. So may outputs, which are then made and returned.
    """
    if name in cuda.KERNELS and not next(part for part in arguments.values() if isinstance(part, Tensor)).is_cpu:
        return cuda.call(name, arguments)
    return kernel(name)(arguments)


def _why_not_in_c(name: str, tensors: list[Tensor], sizes: dict[str, int]) -> str | None:
    if torch.is_autocast_enabled("cpu"):
        return "autocast is on"
    if failure := _failure_to_load():
        return failure
    found = kernel(name)
    if {tensor.dtype for tensor in tensors} != {found.dtype}:
        return f"it takes {found.dtype}"
    if found.takes_threads and not constant("HAS_THREADS") and torch.get_num_threads() > 1:
        return "it was built without OpenMP, and torch has several threads"
    return found.broken_limit(sizes)


def _has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


@functools.cache
def _failure_to_load() -> str | None:
    try:
        load()
    except OSError as error:
        return str(error)
    return None


@functools.cache
def _log_once(name: str, reason: str) -> None:
    _LOG.info("torch runs in place of the kernel %s: %s", name, reason)

"""Fused CPU kernels, used where they were compiled and no gradient is needed. PKF_NATIVE=0 turns them off."""

import ctypes
import functools
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import is_transformed
from pkf_torch.native.build import library_path

# As in the C files.
MOST_ROWS = 256
MOST_STRIDE = 8
MOST_STATES = 16
MOST_ENTRIES = 256
ROWS_AT_ONCE = 4
TILES_AT_ONCE = 12


@functools.cache
def library() -> ctypes.CDLL | None:
    if os.environ.get("PKF_NATIVE") == "0":
        return None
    best = torch.backends.cpu.get_cpu_capability()
    for build in (best, "AVX2" if best == "AVX512" else "any"):
        with suppress(OSError):
            return ctypes.CDLL(str(library_path(build)))
    return None


def serves(*tensors: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether the kernels can stand in for torch on these."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or library() is None:
        return False
    for tensor in tensors:
        is_plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.is_cpu and tensor.dtype == dtype
        if not is_plain or (tensor.requires_grad and torch.is_grad_enabled()):
            return False
    return not is_transformed(*tensors)


def call(name: str, *arguments: Any) -> int:
    """Tensors go as pointers, integers as 64 bits, and records by reference. What is written to must be contiguous."""
    kept = [part.contiguous() if isinstance(part, Tensor) else part for part in arguments]
    return getattr(library(), name)(ctypes.c_int(torch.get_num_threads()), *map(_for_c, kept))


def _for_c(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, Tensor):
        return ctypes.c_void_p(value.data_ptr())
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int64(value)


class Strided(ctypes.Structure):
    """A tensor of three axes, as it lies in memory. It is kept alive."""

    _fields_ = (("values", ctypes.c_void_p), ("sizes", ctypes.c_int64 * 3), ("strides", ctypes.c_int64 * 3))

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        super().__init__(tensor.data_ptr(), tuple(tensor.shape), tensor.stride())


class Evidence(ctypes.Structure):
    """The record of that name in tiles.c. It keeps its tensors alive."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("seen", "predicted", "error_var", "noise_bands", "band_precision")),
        *((name, ctypes.c_int64) for name in ("coefficients", "bands", "tiles")),
        ("softening", ctypes.c_float),
    )

    def __init__(
        self, seen: Tensor, predicted: Tensor, error_var: Tensor, bands: Tensor, precision: Tensor, softening: float
    ) -> None:
        tiles = precision.shape[1]
        if not seen.numel() == predicted.numel() == error_var.numel() == len(bands) * tiles:
            raise InputError("the state does not fit these frames: start a new stream with initial_state().")
        self._tensors = [part.contiguous() for part in (seen, predicted, error_var, bands, precision)]
        super().__init__(*(part.data_ptr() for part in self._tensors), *bands.shape, tiles, softening)


class Taps(ctypes.Structure):
    """The record of that name in samples.c, from at most four shares by their consecutive offsets."""

    _fields_ = (*((name, ctypes.c_int64) for name in ("factor", "first", "count")), ("shares", ctypes.c_float * 4))

    def __init__(self, factor: int, shares: Mapping[int, float]) -> None:
        super().__init__(factor, min(shares), len(shares), tuple(shares.values()))

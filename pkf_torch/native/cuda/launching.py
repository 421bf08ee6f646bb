"""Declaring and launching Triton kernels, and the small matrices that they keep in registers.

A program works on a block of sequences. A vector is (block, size) and a matrix is (block, rows, columns), each padded
with zeros to powers of two.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# A launch is no operator of torch's. This one does nothing, and lets a `TorchDispatchMode` count them.
_LIBRARY = torch.library.Library("pkf_torch", "FRAGMENT")
_LIBRARY.define("triton_launch(Tensor output) -> ()")
_LIBRARY.impl("triton_launch", lambda output: None, "CompositeExplicitAutograd")


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for each set of constants. Left alone, Triton compiles again as strides and alignments change."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(
        function, do_not_specialize=[each.name for each in parameters if each.annotation is not tl.constexpr]
    )


def launch(function: Any, programs: int, output: Tensor, *arguments: Any, **constants: Any) -> None:
    """`output` is the kernel's first argument."""
    torch.ops.pkf_torch.triton_launch(output)
    try:
        start(function, programs, (output, *arguments), constants)
    except Exception as error:
        error.add_note("With PKF_NATIVE=0 in the environment, torch does the work of this Triton kernel.")
        raise


def start(function: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
    with torch.cuda.device(arguments[0].device):
        function[(programs,)](*arguments, **constants)


def blocks_of(count: int, block: int) -> int:
    return -(-count // block)


def padded(size: int) -> int:
    return max(1 << (size - 1).bit_length(), 2)


def schedule_arguments(schedule: Tensor | None) -> tuple[Tensor | None, int, int]:
    """A schedule of shape (time, rows, columns) or (models, time, rows, columns), its models and its length."""
    if schedule is None:
        return None, 1, 1
    return schedule.contiguous(), schedule.shape[:-3].numel(), schedule.shape[-3]


def series_arguments(series: Tensor | None) -> tuple[Tensor | None, int, int]:
    """Vectors of shape (sequences, time, size), and the strides of the first two axes."""
    if series is None:
        return None, 0, 0
    if series.shape[-1] > 1 and series.stride(-1) != 1:
        series = series.contiguous()
    series = series.resolve_neg()
    return series, series.stride(0), series.stride(1)


@triton.jit
def load_vector(pointers: tl.tensor, SIZE: tl.constexpr, PADDED: tl.constexpr) -> tl.tensor:
    entry = tl.arange(0, PADDED)[None, :]
    return tl.load(pointers[:, None] + entry, mask=entry < SIZE, other=0.0)


@triton.jit
def store_vector(pointers: tl.tensor, vector: tl.tensor, is_live: tl.tensor, SIZE: tl.constexpr) -> None:
    entry = tl.arange(0, vector.shape[1])[None, :]
    tl.store(pointers[:, None] + entry, vector, mask=is_live[:, None] & (entry < SIZE))


@triton.jit
def load_matrix(
    schedule: tl.tensor,
    first: tl.tensor,
    index: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    PADDED_ROWS: tl.constexpr,
    PADDED_COLUMNS: tl.constexpr,
) -> tl.tensor:
    """The matrix that comes `index` after each sequence's `first`."""
    row = tl.arange(0, PADDED_ROWS)[None, :, None]
    column = tl.arange(0, PADDED_COLUMNS)[None, None, :]
    places = (first + index)[:, None, None] * (ROWS * COLUMNS) + row * COLUMNS + column
    return tl.load(schedule + places, mask=(row < ROWS) & (column < COLUMNS), other=0.0)


@triton.jit
def store_matrix(
    matrices: tl.tensor, index: tl.tensor, matrix: tl.tensor, is_live: tl.tensor, SIZE: tl.constexpr
) -> None:
    row = tl.arange(0, matrix.shape[1])[None, :, None]
    column = tl.arange(0, matrix.shape[2])[None, None, :]
    places = index[:, None, None] * (SIZE * SIZE) + row * SIZE + column
    tl.store(matrices + places, matrix, mask=is_live[:, None, None] & (row < SIZE) & (column < SIZE))


@triton.jit
def identity(BLOCK: tl.constexpr, SIZE: tl.constexpr, DTYPE: tl.constexpr) -> tl.tensor:
    entry = tl.arange(0, SIZE)
    return tl.zeros((BLOCK, SIZE, SIZE), DTYPE) + (entry[None, :, None] == entry[None, None, :]).to(DTYPE)


@triton.jit
def times(matrix: tl.tensor, vector: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * vector[:, None, :], 2)


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """In the full precision of its type, which `tl.dot` would not keep."""
    return tl.sum(left[:, :, :, None] * right[:, None, :, :], 2)


@triton.jit
def product_with_transpose(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.sum(left[:, :, None, :] * right[:, None, :, :], 3)

"""The one recursion that every planned filter runs, with the arguments of its twin in csrc/recursion.h.

A program takes a block of sequences through a chunk of steps. If the sequences are too few to fill the card, they are
cut into about √steps chunks. A first launch then sums each chunk up as a map x -> F x + s, and in the second each
program applies the maps before its own chunk to find where it starts.
"""

import math

import triton.language as tl
from torch import Tensor

from pkf_torch.native.cuda.launching import (
    blocks_of,
    identity,
    kernel,
    launch,
    load_matrix,
    load_vector,
    padded,
    product,
    schedule_arguments,
    series_arguments,
    store_matrix,
    store_vector,
    times,
)

# A program's matrices have about this many entries together, two for each thread of its one warp.
_ENTRIES = 64
# A second launch takes about as long as this many steps.
_FEWEST_CHUNKED = 512
_ENOUGH_PROGRAMS = 1024
# With no transition, no step waits for another.
_INDEPENDENT_CHUNK = 16


def recur(
    *,
    start: Tensor | None,
    transition: Tensor | None,
    gain: Tensor | None,
    vectors: Tensor | None,
    other_gain: Tensor | None,
    other_vectors: Tensor | None,
    drive: Tensor | None,
    sequences: int,
    steps: int,
    rows: int,
    models: int,
    workers: int,
) -> Tensor:
    """x_k = A_k x_{k-1} + G_k v_k + H_k w_k + drive_k. A schedule may have a first axis of models."""
    like = next(part for part in (vectors, drive) if part is not None)
    path = like.new_empty(sequences, (transition is not None) + steps, rows)
    columns, other_columns = (1 if part is None else part.shape[-1] for part in (gain, other_gain))
    block = max(_ENTRIES // padded(rows) ** 2, 1)
    blocks = blocks_of(sequences, block)
    chunk = _INDEPENDENT_CHUNK if transition is None else steps
    if transition is not None and steps >= _FEWEST_CHUNKED and blocks < _ENOUGH_PROGRAMS:
        chunk = math.isqrt(steps)
    chunks = blocks_of(steps, chunk)
    is_summed = transition is not None and chunks > 1
    factors = like.new_empty(sequences, chunks, rows, rows) if is_summed else None
    sums = like.new_empty(sequences, chunks, rows) if is_summed else None
    arguments = (
        factors,
        sums,
        *series_arguments(None if start is None else start[:, None])[:2],
        *schedule_arguments(transition),
        *schedule_arguments(gain),
        *series_arguments(vectors),
        *schedule_arguments(other_gain),
        *series_arguments(other_vectors),
        *series_arguments(drive),
        sequences,
        steps,
        chunk,
        chunks,
    )
    sizes = {"ROWS": rows, "COLUMNS": columns, "OTHER_COLUMNS": other_columns}
    constants = sizes | {f"PADDED_{name}": padded(size) for name, size in sizes.items()}
    constants |= {"BLOCK": block, "num_warps": 1 if rows <= 8 else 4}
    for sums_up in (True, False) if is_summed else (False,):
        launch(_recur, blocks * chunks, path, *arguments, SUMS_UP=sums_up, **constants)
    return path


@kernel
def _recur(
    path: tl.tensor,
    factors: tl.tensor,
    sums: tl.tensor,
    start: tl.tensor,
    start_stride: tl.int64,
    transition: tl.tensor,
    transition_models: tl.int64,
    transition_length: tl.int64,
    gain: tl.tensor,
    gain_models: tl.int64,
    gain_length: tl.int64,
    vectors: tl.tensor,
    vectors_stride: tl.int64,
    vectors_step: tl.int64,
    other_gain: tl.tensor,
    other_models: tl.int64,
    other_length: tl.int64,
    other_vectors: tl.tensor,
    other_stride: tl.int64,
    other_step: tl.int64,
    drive: tl.tensor,
    drive_stride: tl.int64,
    drive_step: tl.int64,
    sequences: tl.int64,
    steps: tl.int64,
    chunk_steps: tl.int64,
    chunks: tl.int64,
    SUMS_UP: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    OTHER_COLUMNS: tl.constexpr,
    PADDED_ROWS: tl.constexpr,
    PADDED_COLUMNS: tl.constexpr,
    PADDED_OTHER_COLUMNS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    chunk = program % chunks
    sequence = program // chunks * BLOCK + tl.arange(0, BLOCK)
    # The places past the last sequence work on that one, and store nothing.
    is_live = sequence < sequences
    sequence = tl.minimum(sequence, sequences - 1)
    first_transition = sequence % transition_models * transition_length
    first_gain = sequence % gain_models * gain_length
    first_other = sequence % other_models * other_length

    state = tl.zeros((BLOCK, PADDED_ROWS), path.dtype.element_ty)
    factor = identity(BLOCK, PADDED_ROWS, path.dtype.element_ty)
    if transition is None:
        results = path + sequence * steps * ROWS
    else:
        results = path + (sequence * (1 + steps) + 1) * ROWS
        if not SUMS_UP:
            state = load_vector(start + sequence * start_stride, ROWS, PADDED_ROWS)
            store_vector(results - ROWS, state, is_live & (chunk == 0), ROWS)
            if factors is not None:
                for earlier in range(chunk):
                    leap = load_matrix(factors, sequence * chunks, earlier, ROWS, ROWS, PADDED_ROWS, PADDED_ROWS)
                    state = times(leap, state) + load_vector(
                        sums + (sequence * chunks + earlier) * ROWS, ROWS, PADDED_ROWS
                    )

    for step in range(chunk * chunk_steps, tl.minimum((chunk + 1) * chunk_steps, steps)):
        total = tl.zeros((BLOCK, PADDED_ROWS), path.dtype.element_ty)
        if gain is not None:
            index = tl.minimum(step, gain_length - 1)
            total += times(
                load_matrix(gain, first_gain, index, ROWS, COLUMNS, PADDED_ROWS, PADDED_COLUMNS),
                load_vector(vectors + sequence * vectors_stride + step * vectors_step, COLUMNS, PADDED_COLUMNS),
            )
        if other_gain is not None:
            index = tl.minimum(step, other_length - 1)
            total += times(
                load_matrix(other_gain, first_other, index, ROWS, OTHER_COLUMNS, PADDED_ROWS, PADDED_OTHER_COLUMNS),
                load_vector(
                    other_vectors + sequence * other_stride + step * other_step, OTHER_COLUMNS, PADDED_OTHER_COLUMNS
                ),
            )
        if drive is not None:
            total += load_vector(drive + sequence * drive_stride + step * drive_step, ROWS, PADDED_ROWS)
        if transition is not None:
            index = tl.minimum(step, transition_length - 1)
            moving = load_matrix(transition, first_transition, index, ROWS, ROWS, PADDED_ROWS, PADDED_ROWS)
            total += times(moving, state)
            if SUMS_UP:
                # The powers of an unstable matrix overflow, and infinity would spoil even a state that stays at zero.
                factor = product(moving, factor)
                factor = tl.where(factor == factor, tl.minimum(tl.maximum(factor, -1e38), 1e38), 0.0)
        state = total
        if not SUMS_UP:
            store_vector(results + step * ROWS, state, is_live, ROWS)

    if SUMS_UP:
        store_matrix(factors, sequence * chunks + chunk, factor, is_live, ROWS)
        store_vector(sums + (sequence * chunks + chunk) * ROWS, state, is_live, ROWS)

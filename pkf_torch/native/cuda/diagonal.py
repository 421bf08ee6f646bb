"""The Kalman, tic and perceptual filters of independent scalar states, with a thread for each state.

Everything is worked out in float64. filters/diagonal has the torch code, and the tolerances here are its own.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from pkf_torch.native.cuda.launching import blocks_of, kernel, launch

_BLOCK = 128


def filter_diagonal(
    *,
    y: Tensor,
    mask: Tensor | None,
    noise_vars: Tensor | None,
    noise: Tensor | None,
    table: Tensor,
    places: Tensor,
    mean: Tensor,
    offset: Tensor,
    realism: float,
    retention: float,
    amplifies_estimate: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The output, and the mean, the offset and the three variances after it. With `noise` the filter is perceptual.

    The first four are (sequences, time, states), and `mean` and `offset` have an entry for each state of each sequence.
    So has `places`, which gives its column in `table`. The rows there are a, c, μ, c μ + d, the variances of q, of r
    and of the first step's q, and the three variances before that step. Complex states add the imaginary parts of the
    first four.
    """
    _, steps, states = y.shape
    output = y.new_empty(y.shape)
    means = mean.new_empty(len(mean)), mean.new_empty(len(mean))
    variances = table.new_empty(3, table.shape[1])
    series = [_real(part) for part in (y, mask, noise_vars, noise)]
    launch(
        _filter_diagonal,
        blocks_of(len(places), _BLOCK),
        *map(_real, (output, *means)),
        variances,
        *(argument for part in series for argument in (part, *((0, 0, 0) if part is None else part.stride()[:3]))),
        table.contiguous(),
        places.contiguous(),
        _real(mean.contiguous()),
        _real(offset.contiguous()),
        table.shape[1],
        len(places),
        states,
        steps,
        # Triton passes float32, so each goes as its rounded value and what that leaves.
        *(part for value in (realism, retention) for part in _split(value)),
        PARTS=2 if y.is_complex() else 1,
        AMPLIFIES_ESTIMATE=amplifies_estimate,
        BLOCK=_BLOCK,
    )
    return output, *means, variances


def _real(values: Any) -> Any:
    """As real numbers that lie in memory. Torch conjugates and negates lazily."""
    if values is None:
        return None
    return torch.view_as_real(values.resolve_conj().resolve_neg()) if values.is_complex() else values.resolve_neg()


def _split(value: float) -> tuple[float, float]:
    rounded = round(value * 2**23) / 2**23
    return rounded, value - rounded


@triton.jit
def _load(pointers: tl.tensor, PARTS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    real = tl.load(pointers).to(tl.float64)
    imaginary = tl.zeros(real.shape, tl.float64)
    if PARTS == 2:
        imaginary = tl.load(pointers + 1).to(tl.float64)
    return real, imaginary


@triton.jit
def _coefficient(
    table: tl.tensor, columns: tl.tensor, ROW: tl.constexpr, PARTS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    real = tl.load(table + ROW * columns)
    imaginary = tl.zeros(real.shape, tl.float64)
    if PARTS == 2:
        imaginary = tl.load(table + (10 + ROW) * columns)
    return real, imaginary


@triton.jit
def _store(pointers: tl.tensor, real: tl.tensor, imaginary: tl.tensor, is_live: tl.tensor, PARTS: tl.constexpr) -> None:
    tl.store(pointers, real, mask=is_live)
    if PARTS == 2:
        tl.store(pointers + 1, imaginary, mask=is_live)


@triton.jit
def _times(
    a: tl.tensor, a_i: tl.tensor, b: tl.tensor, b_i: tl.tensor, PARTS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    real = a * b
    imaginary = tl.zeros(real.shape, tl.float64)
    if PARTS == 2:
        real -= a_i * b_i
        imaginary = a * b_i + a_i * b
    return real, imaginary


@kernel
def _filter_diagonal(
    output: tl.tensor,
    last_mean: tl.tensor,
    last_offset: tl.tensor,
    last_variances: tl.tensor,
    y: tl.tensor,
    y_stride: tl.int64,
    y_step: tl.int64,
    y_state: tl.int64,
    mask: tl.tensor,
    mask_stride: tl.int64,
    mask_step: tl.int64,
    mask_state: tl.int64,
    noise_vars: tl.tensor,
    vars_stride: tl.int64,
    vars_step: tl.int64,
    vars_state: tl.int64,
    noise: tl.tensor,
    noise_stride: tl.int64,
    noise_step: tl.int64,
    noise_state: tl.int64,
    table: tl.tensor,
    places: tl.tensor,
    first_mean: tl.tensor,
    first_offset: tl.tensor,
    columns: tl.int64,
    count: tl.int64,
    states: tl.int64,
    steps: tl.int64,
    realism: tl.float32,
    realism_rest: tl.float32,
    retention: tl.float32,
    retention_rest: tl.float32,
    PARTS: tl.constexpr,
    AMPLIFIES_ESTIMATE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A name that ends in _i is an imaginary part."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    # The threads past the last state work on that one, and store nothing.
    is_live = index < count
    index = tl.minimum(index, count - 1)
    sequence = index // states
    state = index % states
    place = tl.load(places + index)
    own = table + place
    a, a_i = _coefficient(own, columns, 0, PARTS)
    c, c_i = _coefficient(own, columns, 1, PARTS)
    level, level_i = _coefficient(own, columns, 2, PARTS)
    expected, expected_i = _coefficient(own, columns, 3, PARTS)
    later_process_var = tl.load(own + 4 * columns)
    noise_var = tl.load(own + 5 * columns)
    process_var = tl.load(own + 6 * columns)
    error_var = tl.load(own + 7 * columns)
    marginal_var = tl.load(own + 8 * columns)
    estimate_var = tl.load(own + 9 * columns)
    mean, mean_i = _load(first_mean + index * PARTS, PARTS)
    offset, offset_i = _load(first_offset + index * PARTS, PARTS)
    decay = a * a + a_i * a_i
    sensitivity = c * c + c_i * c_i
    blend = tl.zeros((BLOCK,), tl.float64) + realism + realism_rest
    kept = tl.zeros((BLOCK,), tl.float64) + retention + retention_rest

    for step in range(steps):
        if noise_vars is not None:
            noise_var = tl.load(noise_vars + sequence * vars_stride + step * vars_step + state * vars_state).to(
                tl.float64
            )
        prior = decay * error_var + process_var
        seen = prior
        if mask is not None:
            is_read = tl.load(mask + sequence * mask_stride + step * mask_step + state * mask_state) != 0
            seen = tl.where(is_read, prior, 0.0)
        innovation_var = sensitivity * seen + noise_var
        inverse = 1.0 / tl.where(innovation_var > 0, innovation_var, 1.0)
        gain = seen * inverse
        update_var = sensitivity * gain * prior
        error_var = tl.where(sensitivity * gain > 0, prior * noise_var * inverse, prior)

        reading, reading_i = _load(y + sequence * y_stride + step * y_step + state * y_state, PARTS)
        mean, mean_i = _times(a, a_i, mean, mean_i, PARTS)
        predicted, predicted_i = _times(c, c_i, mean, mean_i, PARTS)
        update, update_i = _times(
            gain * c, -gain * c_i, reading - expected - predicted, reading_i - expected_i - predicted_i, PARTS
        )
        mean += update
        mean_i += update_i
        result = level + mean
        result_i = level_i + mean_i

        if noise is not None:
            if AMPLIFIES_ESTIMATE:
                marginal_var = decay * marginal_var + process_var
                estimate_var = decay * estimate_var + update_var
                target_var, source_var, source, source_i = marginal_var, estimate_var, mean, mean_i
                is_usable = source_var > 1e-12 * target_var
            else:
                target_var, source_var, source, source_i = process_var, update_var, update, update_i
                is_usable = source_var > 1e-24 * target_var
            # The source's factor if it can be used, and else the size of the fresh noise.
            scale = tl.sqrt(target_var / tl.where(is_usable, source_var, 1.0))
            fresh, fresh_i = _load(noise + sequence * noise_stride + step * noise_step + state * noise_state, PARTS)
            offset, offset_i = _times(kept * a, kept * a_i, offset, offset_i, PARTS)
            offset += scale * tl.where(is_usable, source, fresh) - source
            offset_i += scale * tl.where(is_usable, source_i, fresh_i) - source_i
            result += blend * offset
            result_i += blend * offset_i
        _store(output + ((sequence * steps + step) * states + state) * PARTS, result, result_i, is_live, PARTS)
        process_var = later_process_var

    _store(last_mean + index * PARTS, mean, mean_i, is_live, PARTS)
    _store(last_offset + index * PARTS, offset, offset_i, is_live, PARTS)
    # The threads that share a place write the same values there.
    tl.store(last_variances + place, error_var, mask=is_live)
    tl.store(last_variances + columns + place, marginal_var, mask=is_live)
    tl.store(last_variances + 2 * columns + place, estimate_var, mask=is_live)

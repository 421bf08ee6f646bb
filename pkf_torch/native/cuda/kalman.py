"""The Kalman filter and the PKF of sequences that each have their own gaps, and so their own gains.

Everything is worked out in float64, as a plan is. `riccati_step` in filters/gains.py and `couple` in linalg.py are the
torch code, and the tolerances here are theirs.
"""

from typing import NamedTuple

import torch
import triton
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
    product_with_transpose,
    schedule_arguments,
    series_arguments,
    store_matrix,
    store_vector,
    times,
)

# A program's matrices have about this many entries together, two for each thread of its one warp.
_ENTRIES = 64


class Filtered(NamedTuple):
    """`is_noisy` says which steps use fresh noise in some sequence. It is found only if the PKF was given no noise."""

    estimates: Tensor
    offsets: Tensor | None
    error_cov: Tensor
    is_noisy: Tensor | None


def filter_each(
    *,
    y: Tensor,
    drive: Tensor | None,
    noise: Tensor | None,
    mean: Tensor,
    offset: Tensor | None,
    error_cov: Tensor,
    transition: Tensor,
    process_cov: Tensor,
    observation: Tensor,
    observation_cov: Tensor,
    process_root: Tensor,
    cost: Tensor | None,
    gate: float | None,
) -> Filtered:
    """y, with NaN for gaps, the known drive and the noise are (sequences, time, size). With a `cost` it is the PKF."""
    sequences, steps, sensors = y.shape
    states = mean.shape[-1]
    estimates = mean.new_empty(sequences, steps, states)
    offsets = None if cost is None else torch.empty_like(estimates)
    is_noisy = mean.new_zeros(steps, dtype=torch.int32) if cost is not None and noise is None else None
    after = error_cov.new_empty(sequences, states, states)
    block = max(_ENTRIES // padded(max(states, sensors)) ** 2, 1)
    schedules = (transition, process_cov, observation, observation_cov, process_root, cost)
    launch(
        _filter_each,
        blocks_of(sequences, block),
        estimates,
        offsets,
        after,
        is_noisy,
        *(argument for series in (y, drive, noise) for argument in series_arguments(series)),
        mean.contiguous(),
        None if offset is None else offset.contiguous(),
        error_cov.contiguous(),
        *(argument for schedule in schedules for argument in schedule_arguments(schedule)),
        sequences,
        steps,
        gate or 0.0,
        IS_GATED=gate is not None,
        STATES=states,
        SENSORS=sensors,
        N=padded(states),
        M=padded(sensors),
        BLOCK=block,
        num_warps=1,
        # Several threads hold copies of each sum. Fused multiply-adds would round them differently, and the threads
        # of a warp must agree on when the rotations stop.
        enable_fp_fusion=False,
    )
    return Filtered(estimates, offsets, after, is_noisy)


@triton.jit
def _diagonal(matrix: tl.tensor) -> tl.tensor:
    entry = tl.arange(0, matrix.shape[1])
    return tl.sum(tl.where(entry[None, :, None] == entry[None, None, :], matrix, 0.0), 2)


@triton.jit
def _column(matrix: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, matrix.shape[2])[None, None, :] == index, matrix, 0.0), 2)


@triton.jit
def _entry(vector: tl.tensor, index: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, vector.shape[1])[None, :] == index, vector, 0.0), 1)


@triton.jit
def _squares(matrix: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(matrix * matrix, 2), 1)


@triton.jit
def _whitener(cov: tl.tensor, floors: tl.tensor, SENSORS: tl.constexpr) -> tl.tensor:
    """The inverse of the Cholesky factor, without the sensors whose variance given those before is within its floor."""
    sensor = tl.arange(0, cov.shape[1])
    whitener = identity(cov.shape[0], cov.shape[1], tl.float64)
    is_row = sensor[None, :, None]
    for index in tl.static_range(SENSORS):
        column = _column(cov, index)
        pivot = _entry(column, index)
        is_used = pivot > _entry(floors, index)
        scale = tl.where(is_used, 1.0 / tl.sqrt(tl.where(is_used, pivot, 1.0)), 0.0)[:, None]
        column = tl.where(sensor[None, :] > index, column * scale, 0.0)
        row = (tl.sum(tl.where(is_row == index, whitener, 0.0), 1) * scale)[:, None, :]
        cov -= column[:, :, None] * column[:, None, :]
        whitener = tl.where(is_row == index, row, whitener - column[:, :, None] * row)
    return whitener


@triton.jit
def _polar(matrix: tl.tensor, white: tl.tensor, floor: tl.tensor, COLUMNS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """U and V' e, where U S V' is the matrix without the singular values whose squares are within the floor.

    Jacobi's rotations make the columns orthogonal, and so leave U S. The same rotations turn e.
    """
    place = tl.arange(0, matrix.shape[2])[None, :]
    sweeps = 0
    while sweeps < 30:
        turned = tl.zeros(floor.shape, tl.int32)
        for one in range(COLUMNS - 1):
            for other in range(one + 1, COLUMNS):
                left = _column(matrix, one)
                right = _column(matrix, other)
                left_size = tl.sum(left * left, 1)
                right_size = tl.sum(right * right, 1)
                overlap = tl.sum(left * right, 1)
                is_turned = tl.abs(overlap) > 1e-12 * tl.sqrt(left_size) * tl.sqrt(right_size)
                is_turned = is_turned & (left_size > floor) & (right_size > floor)
                ratio = (right_size - left_size) / tl.where(is_turned, 2.0 * overlap, 1.0)
                # Either root serves. Columns of equal size are common, so the choice does not hang on a ratio of zero.
                root = tl.sqrt(1.0 + ratio * ratio)
                tangent = tl.where(is_turned, 1.0 / (ratio + tl.where(ratio < -0.1, -root, root)), 0.0)[:, None]
                cosine = 1.0 / tl.sqrt(1.0 + tangent * tangent)
                matrix = tl.where(place[:, None, :] == one, (cosine * (left - tangent * right))[:, :, None], matrix)
                matrix = tl.where(place[:, None, :] == other, (cosine * (right + tangent * left))[:, :, None], matrix)
                left_white = _entry(white, one)[:, None]
                right_white = _entry(white, other)[:, None]
                white = tl.where(place == one, cosine * (left_white - tangent * right_white), white)
                white = tl.where(place == other, cosine * (right_white + tangent * left_white), white)
                turned += is_turned.to(tl.int32)
        sweeps = tl.where(tl.max(turned, 0) > 0, sweeps + 1, 30)
    sizes = tl.sum(matrix * matrix, 1)
    is_kept = sizes > floor[:, None]
    return matrix * tl.where(is_kept, 1.0 / tl.sqrt(tl.where(is_kept, sizes, 1.0)), 0.0)[:, None, :], white


@kernel
def _filter_each(
    estimates: tl.tensor,
    offsets: tl.tensor,
    last_cov: tl.tensor,
    is_noisy: tl.tensor,
    y: tl.tensor,
    y_stride: tl.int64,
    y_step: tl.int64,
    drive: tl.tensor,
    drive_stride: tl.int64,
    drive_step: tl.int64,
    noise: tl.tensor,
    noise_stride: tl.int64,
    noise_step: tl.int64,
    first_mean: tl.tensor,
    first_offset: tl.tensor,
    first_cov: tl.tensor,
    transitions: tl.tensor,
    a_models: tl.int64,
    a_length: tl.int64,
    process_covs: tl.tensor,
    q_models: tl.int64,
    q_length: tl.int64,
    observations: tl.tensor,
    c_models: tl.int64,
    c_length: tl.int64,
    observation_covs: tl.tensor,
    r_models: tl.int64,
    r_length: tl.int64,
    process_roots: tl.tensor,
    l_models: tl.int64,
    l_length: tl.int64,
    costs: tl.tensor,
    b_models: tl.int64,
    b_length: tl.int64,
    sequences: tl.int64,
    steps: tl.int64,
    gate: tl.float32,
    IS_GATED: tl.constexpr,
    STATES: tl.constexpr,
    SENSORS: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The letters are those of docs/derivation.md. N and M are the padded sizes."""
    sequence = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    # The places past the last sequence work on that one, and store nothing.
    is_live = sequence < sequences
    sequence = tl.minimum(sequence, sequences - 1)
    first_a = sequence % a_models * a_length
    first_q = sequence % q_models * q_length
    first_c = sequence % c_models * c_length
    first_r = sequence % r_models * r_length
    first_l = sequence % l_models * l_length
    first_b = sequence % b_models * b_length
    mean = load_vector(first_mean + sequence * STATES, STATES, N).to(tl.float64)
    cov = load_matrix(first_cov, sequence, 0, STATES, STATES, N, N)
    if costs is not None:
        offset = load_vector(first_offset + sequence * STATES, STATES, N).to(tl.float64)

    for step in range(steps):
        transition = load_matrix(transitions, first_a, tl.minimum(step, a_length - 1), STATES, STATES, N, N)
        process_cov = load_matrix(process_covs, first_q, tl.minimum(step, q_length - 1), STATES, STATES, N, N)
        sensor = load_matrix(observations, first_c, tl.minimum(step, c_length - 1), SENSORS, STATES, M, N)
        sensor_cov = load_matrix(observation_covs, first_r, tl.minimum(step, r_length - 1), SENSORS, SENSORS, M, M)
        reading = load_vector(y + sequence * y_stride + step * y_step, SENSORS, M).to(tl.float64)

        prior = product_with_transpose(product(transition, cov), transition) + process_cov
        mean = times(transition, mean)
        if drive is not None:
            mean += load_vector(drive + sequence * drive_stride + step * drive_step, STATES, N)
        innovation = reading - times(sensor, mean)
        cross = product_with_transpose(prior, sensor)
        innovation_cov = product(sensor, cross) + sensor_cov
        is_read = reading == reading
        if IS_GATED:
            is_read = is_read & (innovation * innovation <= _diagonal(innovation_cov) * gate * gate)

        spread = times(tl.abs(sensor), tl.sqrt(tl.maximum(_diagonal(prior), 0.0)))
        floors = tl.where(is_read, 1e-13 * (spread * spread + _diagonal(sensor_cov)), float("inf"))
        whitener = _whitener(innovation_cov, floors, SENSORS)
        white = times(whitener, tl.where(is_read, innovation, 0.0))
        update_root = product_with_transpose(cross, whitener)
        update = times(update_root, white)
        mean += update
        store_vector(estimates + (sequence * steps + step) * STATES, mean, is_live, STATES)

        # Joseph's form. What an exact sensor leaves of a variance is rounding, squared.
        gain = product(update_root, whitener)
        kept = identity(BLOCK, N, tl.float64) - product(gain, sensor)
        cov = product_with_transpose(product(kept, prior), kept) + product_with_transpose(
            product(gain, sensor_cov), gain
        )
        is_uncertain = _diagonal(cov) >= 1e-26 * _diagonal(prior)
        cov = tl.where(
            is_uncertain[:, :, None] & is_uncertain[:, None, :], (cov + tl.permute(cov, (0, 2, 1))) * 0.5, 0.0
        )

        if costs is not None:
            # J = L (U V' e + (I − U U') ξ), from the polar factor of L' B F.
            root = load_matrix(process_roots, first_l, tl.minimum(step, l_length - 1), STATES, STATES, N, N)
            cost = load_matrix(costs, first_b, tl.minimum(step, b_length - 1), STATES, STATES, N, N)
            weighted = product(tl.permute(root, (0, 2, 1)), cost)
            floor = 1e-28 * _squares(weighted) * _squares(update_root)
            basis, turned = _polar(product(weighted, update_root), white, floor, SENSORS)
            from_data = product(root, basis)
            from_noise = root - product_with_transpose(from_data, basis)
            offset = times(transition, offset) + times(from_data, turned) - update
            if noise is None:
                tl.store(is_noisy + step, 1, mask=tl.max(_squares(from_noise) - 1e-16 * _squares(root), 0) > 0)
            else:
                fresh = load_vector(noise + sequence * noise_stride + step * noise_step, STATES, N)
                offset += times(from_noise, fresh.to(tl.float64))
            store_vector(offsets + (sequence * steps + step) * STATES, offset, is_live, STATES)

    store_matrix(last_cov, sequence, cov, is_live, STATES)

"""Running a planned filter over many steps, each piece in the fastest way: as it is, as a block, or natively."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.blocks import block_steps, make_block
from pkf_torch.filters.contract import draw_steps
from pkf_torch.filters.plan import KalmanRun, Plan
from pkf_torch.filters.state import FilterState
from pkf_torch.filters.steps import STRETCH, StepMatrices, make_step_matrices, runs_natively
from pkf_torch.linalg import is_transformed, needs_gradients
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.schedule import length, longest, unroll

# On the CPU, steps are run in pieces of about this many numbers, which stay in the cache.
_PIECE_NUMBERS = 2**19

# A span's output, and the state's vectors after it.
Advanced = tuple[Tensor, tuple[Tensor, ...]]


class Recursion(NamedTuple):
    """A filter as the runner sees it.

    `advance` takes a span's Kalman gains, the filter's own gains, the state's vectors, and (y, controls, noise). It is
    affine in the last two. Matrices that were made from it hold only for the same `realism`.
    """

    advance: Callable[[KalmanRun, Any, Sequence[Tensor], Sequence[Tensor]], Advanced]
    realism: float
    noise_size: int


class Inputs(NamedTuple):
    """Each (*batch, time, size). y has zeros for gaps, and `mask` marks what it holds if they were not planned."""

    y: Tensor
    mask: Tensor | None
    controls: Tensor
    noise: Tensor | None


def run_plan(
    recursion: Recursion, state: FilterState, inputs: Inputs, generator: torch.Generator | None, dtype: torch.dtype
) -> tuple[Tensor, FilterState]:
    """The output in `dtype`, and the next state. The state's vectors have the whole batch and the working precision."""
    first, means, plan = state[:3]
    y, mask, controls, noise = inputs
    like = means[0]
    batch = like.shape[:-1]
    steps = y.shape[-2]
    noise_size = recursion.noise_size
    given = (y, controls, *means, *tensors_in(noise))
    # Without gradients each piece goes straight to its place, which halves the memory that is touched.
    direct = steps > 1 and _is_plain(*given, *tensors_in(plan.spec))
    estimate = y.new_empty(*batch, steps if direct else 0, like.shape[-1], dtype=dtype)
    natively = direct and all(part.is_cpu for part in given)
    natively = natively and runs_natively(estimate, means, y.shape[-1], controls.shape[-1], noise_size)
    outputs = []
    for plan, start, stop, whole in _pieces(state, y, mask, natively):
        here = slice(start - first, stop - first)
        if not noise_size:
            fresh = like.new_empty(stop - start, 0)
        elif noise is None:
            fresh = _draw(plan.noisy(start, stop), (*batch, stop - start, noise_size), like, generator)
        else:
            fresh = noise[..., here, :]
        piece = [part.to(like).expand(*batch, -1, -1) for part in (y[..., here, :], controls[..., here, :], fresh)]
        if whole and natively:
            matrices = _step_matrices(recursion, plan, start, means, piece)
            means = matrices.advance(start, means, piece, estimate[..., here, :])
            continue
        if whole:
            output, means = _advance_block(recursion, plan, start, stop, means, piece)
        else:
            output, means = recursion.advance(*plan.running(start, stop, like), means, piece)
        if direct:
            estimate[..., here, :] = output
        else:
            outputs.append(output.to(dtype))
    return torch.cat(outputs, -2) if outputs else estimate, state.after(steps, means, plan, dtype)


def _is_plain(*tensors: Tensor) -> bool:
    return not needs_gradients(*tensors) and not is_transformed(*tensors)


def _pieces(
    state: FilterState, y: Tensor, mask: Tensor | None, natively: bool
) -> Iterator[tuple[Plan, int, int, bool]]:
    """Cut the steps into pieces to run at once. The flag marks a piece to run as one block, or with the kernel."""
    stop = state.step + y.shape[-2]
    if stop == state.step + 1:
        yield from ((*span, False) for span in state.plan.spans(state.step, stop, mask))
        return
    size = state.means[0].shape[-1]
    most = max(_PIECE_NUMBERS // max(state.means[0].numel(), 1), 1) if y.is_cpu else stop
    for plan, step, end in state.plan.spans(state.step, stop, mask):
        # A block pays only if its matrix is used again, which a plan made for one call never is.
        reused = (plan is state.plan or plan.stop is None) and not plan.gains.kalman.gain.requires_grad
        block = block_steps(max(size, y.shape[-1])) if reused and not plan.batch_shape else None
        while step < end and block and natively:
            until = min(end, step + most, step + STRETCH - step % STRETCH)
            yield plan, step, until, True
            step = until
        while step < end:
            turn = min([end, *(turn for turn in plan.turns if turn > step)])
            to_edge = block and block - (step % block if step < plan.turns[-1] else 0)
            whole = block is not None and to_edge == block and step + block <= end
            until = min(end, step + to_edge) if to_edge else min(turn, step + most)
            yield plan, step, until, whole
            step = until


def _advance_block(
    recursion: Recursion, plan: Plan, start: int, stop: int, means: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Advanced:
    exact = plan.gains.kalman.gain

    def advance(means: Sequence[Tensor], inputs: Sequence[Tensor]) -> Advanced:
        return recursion.advance(*plan.running(start, stop, exact), means, inputs)

    key = min(start, plan.turns[-1]), inputs[0].dtype, inputs[0].device
    realism, block = plan.remember(key, lambda: (recursion.realism, make_block(advance, means, inputs, exact)))
    if realism != recursion.realism:
        block = make_block(advance, means, inputs, exact)
    return block.advance(means, inputs)


def _step_matrices(
    recursion: Recursion, plan: Plan, step: int, means: Sequence[Tensor], inputs: Sequence[Tensor]
) -> StepMatrices:
    """The matrices of the stretch that holds this step."""
    exact = plan.gains.kalman.gain
    edge = min(step - step % STRETCH, plan.turns[-1])
    start = max(edge, plan.start)

    def make() -> StepMatrices:
        running = plan.running(start, edge + STRETCH, exact)
        count = longest(tensors_in(running))
        apart = map_tensors(lambda part: part if length(part) == 1 else unroll(part, count)[:, None], running)
        return make_step_matrices(functools.partial(recursion.advance, *apart), start, count, means, inputs, exact)

    realism, steps = plan.remember(("steps", start), lambda: (recursion.realism, make()))
    return steps if realism == recursion.realism else make()


def _draw(noisy: list[bool], shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Noise for the steps that use it, and zeros for the others."""
    if all(noisy):
        return draw_steps(shape, like, generator)
    if not any(noisy):
        return like.new_zeros(()).expand(shape)
    noise = like.new_zeros(shape)
    noise[..., noisy, :] = draw_steps((*shape[:-2], sum(noisy), shape[-1]), like, generator)
    return noise

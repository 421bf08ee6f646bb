"""Running a filter's equations over many steps, in pieces that each have one plan and fit in the cache."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import draw_steps
from pkf_torch.filters.plan import KalmanRun, Plan
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import is_transformed, needs_gradients

# On the CPU, steps are run in pieces of about this many numbers, which stay in the cache.
_PIECE_NUMBERS = 2**19
# Up to this many states, it costs little to repeat a constant matrix for each step.
_MOST_REPEATED = 16


class Inputs(NamedTuple):
    """Each (*batch, time, size)."""

    y: Tensor
    controls: Tensor | None
    noise: Tensor | None


# Takes some steps' Kalman gains, the filter's own gains, the state's vectors and the inputs. Gives the output, and the
# state's vectors after it, which share no memory with it.
Advance = Callable[[KalmanRun, Any, Sequence[Tensor], Inputs], tuple[Tensor, tuple[Tensor, ...]]]


def run_plan(
    advance: Advance,
    state: FilterState,
    inputs: Inputs,
    mask: Tensor | None,
    noise_size: int,
    generator: torch.Generator | None,
) -> tuple[Tensor, FilterState]:
    """The output, and the next state. Both have the whole batch and the precision of the state's vectors.

    y has zeros for gaps, and `mask` marks what it holds if they were not planned.
    """
    first, means, plan = state[:3]
    like = means[0]
    batch = like.shape[:-1]
    steps = inputs.y.shape[-2]
    outputs = Outputs(like, steps)
    for plan, start, stop in _pieces(state, steps, mask):
        here = slice(start - first, stop - first)
        y, controls, noise = (
            None if part is None else (part if stop - start == steps else part[..., here, :]).to(like)
            for part in inputs
        )
        if noise_size and noise is None:
            noise = draw_steps((*batch, stop - start, noise_size), like, generator, plan.noisy(start, stop))
        assert y is not None
        piece = Inputs(y.expand(*batch, -1, -1), controls, noise)
        output, means = advance(*plan.running(start, stop, like), means, piece)
        outputs.add(here, output)
    return outputs.joined(), state._replace(step=first + steps, means=means, plan=plan)


class Outputs:
    """Without gradients each piece goes straight to its place, which halves the memory that is touched."""

    def __init__(self, like: Tensor, steps: int) -> None:
        self._like = like
        self._shape = (*like.shape[:-1], steps, like.shape[-1])
        self._pieces: list[Tensor] = []
        self._whole: Tensor | None = None

    def add(self, steps: slice, output: Tensor) -> None:
        is_first_of_several = steps.start == 0 and steps.stop < self._shape[-2]
        if is_first_of_several and not needs_gradients(output) and not is_transformed(output):
            self._whole = output.new_empty(self._shape)
        if self._whole is None:
            self._pieces.append(output)
        else:
            self._whole[..., steps, :] = output

    def joined(self) -> Tensor:
        if self._whole is not None:
            return self._whole
        if len(self._pieces) == 1:
            return self._pieces[0].contiguous()
        return torch.cat(self._pieces, -2) if self._pieces else self._like.new_empty(self._shape)


@functools.cache
def _free_a_large_block() -> None:
    """glibc keeps only twice as much freed memory as the largest block that it has seen freed.

    With less, each piece's tensors would be handed back to the system, and fetching them again can take longer than
    filtering. This block is never touched.
    """
    torch.empty(4 * _PIECE_NUMBERS, dtype=torch.float64, device="cpu")


def _pieces(state: FilterState, steps: int, mask: Tensor | None) -> Iterator[tuple[Plan, int, int]]:
    mean = state.means[0]
    most = max(_PIECE_NUMBERS // max(mean.numel(), 1), 1) if mean.is_cpu else steps
    if mean.is_cpu and steps > 1 and steps * mean.numel() >= _PIECE_NUMBERS // 8 and not torch.compiler.is_compiling():
        _free_a_large_block()
    for plan, start, stop in state.plan.spans(state.step, state.step + steps, mask):
        # Running up to each turn lets a constant be applied as one matrix.
        turns = plan.turns if steps > 1 and (mean.shape[-1] > _MOST_REPEATED or plan.batch_shape) else ()
        while start < stop:
            until = stop if steps == 1 else min(stop, start + most, *(turn for turn in turns if turn > start))
            yield plan, start, until
            start = until

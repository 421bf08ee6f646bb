"""Running a small filter a block of steps at a time.

A planned filter is affine in its state and inputs, so a block of steps is one matrix. For a few states, one product
with it is far faster than a Python loop over the steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Maps the state's vectors, (*batch, size), and the inputs, (*batch, time, size), to the output and the next state.
Advance = Callable[[Sequence[Tensor], Sequence[Tensor]], tuple[Tensor, tuple[Tensor, ...]]]

_LARGEST_SIZE = 16


def block_steps(size: int) -> int | None:
    """The block's length for vectors of this size. The work per step grows with both."""
    return None if size > _LARGEST_SIZE else 32 if size <= 4 else 16


class Block(NamedTuple):
    to_output: Tensor
    to_state: Tensor
    output_offset: Tensor
    state_offset: Tensor

    def advance(self, means: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        *batch, steps, _ = inputs[0].shape
        flat = torch.cat([*means, *(values.flatten(-2) for values in inputs)], -1).view(-1, len(self.to_output))
        output = torch.addmm(self.output_offset, flat, self.to_output)
        state = torch.addmm(self.state_offset, flat, self.to_state).view(*batch, len(self.state_offset))
        return output.view(*batch, steps, output.shape[1] // steps), state.split([mean.shape[-1] for mean in means], -1)


def make_block(advance: Advance, means: Sequence[Tensor], inputs: Sequence[Tensor], exact: Tensor) -> Block:
    """Find the block's matrix by running `advance`, in the precision of `exact`, on zero and on each unit vector."""
    output, state = advance(*unit_inputs(means, inputs, inputs[0].shape[-2], exact))
    responses = output.flatten(1), torch.cat(state, 1)
    parts = [response[:-1] - response[-1] for response in responses] + [response[-1] for response in responses]
    return Block(*(part.to(inputs[0]) for part in parts))


def unit_inputs(
    means: Sequence[Tensor], inputs: Sequence[Tensor], steps: int, like: Tensor
) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
    """A batch of states and of `steps` inputs, in which each number in turn is 1. In the last item, none is."""
    sizes = [mean.shape[-1] for mean in means] + [steps * values.shape[-1] for values in inputs]
    probes = torch.eye(sum(sizes) + 1, sum(sizes), dtype=like.dtype, device=like.device).split(sizes, -1)
    return probes[: len(means)], [
        probe.unflatten(-1, (steps, probe.shape[-1] // steps)) for probe in probes[len(means) :]
    ]

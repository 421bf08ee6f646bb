"""Running a small filter with a native kernel.

A planned filter is affine in its state and inputs, so each step is one matrix, whatever the kind of filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.filters.blocks import Advance, unit_inputs

# The matrices are made for this many steps at a time.
STRETCH = 1024


def runs_natively(output: Tensor, means: Sequence[Tensor], sensors: int, pushes: int, draws: int) -> bool:
    sizes = {"states": output.shape[-1], "sensors": sensors, "pushes": pushes, "draws": draws}
    return native.is_supported("run_steps", output, *means, carried=sum(mean.shape[-1] for mean in means), **sizes)


class StepMatrices(NamedTuple):
    """A schedule of matrices from step `start`, each from (state, inputs, 1) to (output, state)."""

    start: int
    matrices: Tensor

    def advance(
        self, step: int, means: Sequence[Tensor], inputs: Sequence[Tensor], output: Tensor
    ) -> tuple[Tensor, ...]:
        """Fills `output`, and returns the next state."""
        state = torch.cat(list(means), -1).contiguous()
        count = state.shape[:-1].numel()
        y, controls, noise = (values.reshape(count, *values.shape[-2:]) for values in inputs)
        native.call(
            "run_steps",
            state=state.view(count, 1, -1),
            output=output.view(count, *output.shape[-2:]),
            y=y,
            controls=controls,
            noise=noise,
            matrices=self.matrices[min(step - self.start, len(self.matrices) - 1) :],
        )
        return state.split([mean.shape[-1] for mean in means], -1)


def make_step_matrices(
    advance: Advance, start: int, count: int, means: Sequence[Tensor], inputs: Sequence[Tensor], exact: Tensor
) -> StepMatrices:
    """`advance` takes one step with each of `count` sets of gains, which lie along the last batch axis."""
    probe_means, probe_inputs = unit_inputs(means, inputs, 1, exact)
    output, state = advance(
        [mean[:, None].expand(-1, count, -1) for mean in probe_means],
        [values[:, None].expand(-1, count, -1, -1) for values in probe_inputs],
    )
    responses = torch.cat([output[:, :, 0], *state], -1).transpose(0, 1)
    responses[:, :-1] -= responses[:, -1:]
    padding = -responses.shape[-1] % native.constant("ROWS_AT_ONCE")
    return StepMatrices(start, functional.pad(responses.float(), (0, padding)).contiguous())

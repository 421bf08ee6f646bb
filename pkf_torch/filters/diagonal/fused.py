"""The diagonal filters as one kernel."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.statespace.diagonal import Values

# The kernel takes its steps in turn. Beyond this many, few values are filtered sooner in rounds.
_MOST_STEPS = 4096
_FEW_VALUES = 4096


class Series(NamedTuple):
    """Each has a time axis, and broadcasts to y. y has zeros for gaps, and `mask` marks what it holds."""

    y: Tensor
    mask: Tensor | None
    noise_vars: Tensor | None
    noise: Tensor | None


class Offset(NamedTuple):
    """How a perceptual filter moves from the Kalman estimate. At each step it keeps the share `retention` of that."""

    realism: float
    retention: float
    amplifies_estimate: bool


def is_fused(series: Series, time: int, *state: Tensor) -> bool:
    y = series.y
    is_long = y.shape[time] > _MOST_STEPS and y.numel() <= _FEW_VALUES * y.shape[time]
    return not y.is_cpu and not is_long and native.is_supported("filter_diagonal", *series, *state)


def filter_fused(
    series: Series,
    time: int,
    values: Values,
    first_var: Tensor,
    means: tuple[Tensor, Tensor],
    variances: tuple[Tensor, ...],
    offset: Offset,
) -> tuple[Tensor, tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The output, and the means and variances after it. `first_var` is the process noise's at the first step."""
    y = series.y
    each = y.select(time, 0).shape
    shape = (y.shape[:time].numel(), y.shape[time], -1)
    evidence = [part.select(time, 0) for part in (series.mask, series.noise_vars) if part is not None]
    # Variances do not depend on the data, so they keep only the axes that they differ along.
    distinct = torch.broadcast_shapes(*(part.shape for part in (*values, first_var, *variances, *evidence)))
    level = values.observation * values.mean + values.observation_offset
    numbers = [values.transition, values.observation, values.mean, level]
    columns = [part.real for part in numbers] + [values.process_var, values.observation_var, first_var, *variances]
    if y.is_complex():
        columns += [part.imag if part.is_complex() else part.new_zeros(()) for part in numbers]
    output, *means_after, variances_after = native.call(
        "filter_diagonal",
        **{
            name: None if part is None else part.expand(y.shape).reshape(shape)
            for name, part in series._asdict().items()
        },
        table=torch.stack([column.expand(distinct) for column in columns]).view(len(columns), -1),
        places=torch.arange(distinct.numel(), device=y.device).view(distinct).expand(each).flatten(),
        mean=means[0].to(y).expand(each).flatten(),
        offset=means[1].to(y).expand(each).flatten(),
        **offset._asdict(),
    )
    return (
        output.view(y.shape),
        tuple(part.view(each) for part in means_after),
        variances_after.view(-1, *distinct).unbind(),
    )

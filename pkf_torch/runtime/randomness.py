"""Random draws that work with a generator on any device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def draw_normal(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None, *, times: int | None = None
) -> Tensor:
    """Standard normal values with the dtype and device of `like`. `times` stacks that many separate draws.

    They are drawn in single precision on the generator's device, so that a seed means the same for any data.
    """
    dtype = torch.complex64 if like.is_complex() else torch.float32
    device = like.device if generator is None else generator.device
    values = torch.empty((1 if times is None else times, *shape), dtype=dtype, device=device)
    # On the CPU torch draws sixteen values at a time, so whole sixteens come out the same in one call.
    at_once = values.is_cpu and math.prod(shape) % 16 == 0
    for draw in [values] if at_once else values.unbind():
        draw.normal_(generator=generator)
    return (values[0] if times is None else values).to(like)

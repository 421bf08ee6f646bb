"""Mixed precision for training."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pkf_torch.ops.convolution import Convolution
from pkf_torch.runtime.hardware import has_bfloat16


@contextmanager
def mixed_precision(module: nn.Module) -> Iterator[None]:
    """Runs the 3 × 3 convolutions in bfloat16, where the hardware has it. Variances and whole pictures need more."""
    device = next(module.parameters()).device
    layers = [layer for layer in module.modules() if isinstance(layer, Convolution)] if has_bfloat16(device) else []
    for layer in layers:
        layer.forward = functools.partial(_in_bfloat16, layer.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward


def _in_bfloat16(
    convolve: Callable[..., Tensor], pictures: Tensor, *, added: Tensor | None = None, **options: Any
) -> Tensor:
    with torch.autocast(pictures.device.type, torch.bfloat16):
        result = convolve(pictures, **options).to(pictures.dtype)
    return result if added is None else result + added

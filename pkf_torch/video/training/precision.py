"""Mixed precision for training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn


@contextmanager
def mixed_precision(module: nn.Module) -> Iterator[None]:
    """Runs the convolutions in bfloat16, where the hardware has it. They see only detail: whole pictures need more."""
    device = next(module.parameters()).device
    # Older versions of torch do not tell.
    processor: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    has_it = (
        torch.cuda.is_bf16_supported()
        if device.type == "cuda"
        else device.type == "cpu" and processor.get("avx512_bf16")
    )
    layers = [layer for layer in module.modules() if has_it and isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)]
    for layer in layers:
        layer.forward = torch.autocast(device.type, torch.bfloat16)(layer.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward

"""What a device has, and what it is quick at."""

import os
from typing import Any

import torch

# Some cards before this generation are slower in half precision, and some give NaN.
_FIRST_HALF_GENERATION = 8


def memory_of(device: torch.device) -> int | None:
    """All its bytes, or None if it does not tell."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type in ("cpu", "mps") and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None


def suits_float16(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= _FIRST_HALF_GENERATION


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and processor_has("avx512_bf16")


def processor_has(instructions: str) -> bool:
    # Older versions of torch do not tell.
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(capabilities.get(instructions))

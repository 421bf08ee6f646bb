"""The --device option."""

import argparse
from typing import TYPE_CHECKING

from pkf_torch.errors import InputError

if TYPE_CHECKING:
    import torch

    from pkf_torch.video.models.config import Preset


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: CUDA when present)")


def choose_device(name: str | None, *, needs_double: bool = True) -> "torch.device":
    import torch

    from pkf_torch.runtime.workers import own_device

    if name is None or (name == "cuda" and torch.cuda.is_available()):
        return own_device()
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if torch.backends.mps.is_available():
        if name == "mps" and needs_double:
            raise InputError("this needs float64, which mps lacks: pass --device cpu.")
        present.append("mps")
    if name not in present:
        raise InputError(f"there is no device {name!r} here: choose among {', '.join(present)}.")
    return torch.device(name)


def usual_preset(device: "torch.device") -> "Preset":
    return "best" if device.type == "cuda" else "balanced"

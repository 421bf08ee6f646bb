"""Reading a user's latent sequences."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike

# 2 GB of float64.
MOST_VALUES = 2**28
FEWEST_STEPS = 10


def read_latents(path: PathLike, *, gaps: bool = False) -> Tensor:
    """(batch, time, *shape), as `read_array` gives it, with enough steps to fit and to judge."""
    latents = read_array(path, gaps=gaps)
    if latents.ndim < 3 or not latents.numel() or latents.shape[1] < FEWEST_STEPS:
        raise InputError(
            f"{path} has shape {tuple(latents.shape)}: pass (batch, time, size) or (batch, time, *shape), with "
            f"{FEWEST_STEPS} or more steps. The second axis is taken for the time, so one sequence needs an axis of "
            "size 1 before it."
        )
    return latents


def read_array(path: PathLike, *, gaps: bool = False) -> Tensor:
    """Real numbers from a .npy file or a safetensors file of one tensor. With `gaps`, they may have NaN."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.suffix.lower() not in (".npy", ".safetensors"):
        raise InputError(
            f"{path} is not a .npy or .safetensors file: a pickle could run code, so save it as one of those."
        )
    latents = _read_npy(path) if path.suffix.lower() == ".npy" else _read_safetensors(path)
    if latents.is_complex() or (latents.isinf() if gaps else ~latents.isfinite()).any():
        raise InputError(
            f"{path} has values that are complex or not finite: pass real latents, with NaN only in --observed."
        )
    return latents if latents.dtype == torch.float64 else latents.float()


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"{path} has {math.prod(shape):,} values, and the most is {MOST_VALUES:,}: pass fewer sequences."
        )


def _read_npy(path: Path) -> Tensor:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged, or holds Python objects: save one array of numbers.") from error
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} does not hold one array of real numbers.")
    _check_size(path, array.shape)
    return torch.from_numpy(np.array(array, dtype=np.float32 if array.itemsize <= 4 else np.float64))


def _read_safetensors(path: Path) -> Tensor:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(str(path), "pt") as file:
            names = list(file.keys())
            if len(names) != 1:
                raise InputError(f"{path} holds {len(names)} tensors: save the latents alone.")
            _check_size(path, tuple(file.get_slice(names[0]).get_shape()))
            return file.get_tensor(names[0])
    except SafetensorError as error:
        raise InputError(f"{path} is damaged, or is not a safetensors file.") from error

"""This process's place among the workers that torchrun starts. Alone, it is worker 0 of 1."""

import atexit
import os
from collections.abc import Iterable
from datetime import timedelta

import torch
from torch import Tensor, distributed

# A worker that is done may wait this long for one with longer clips.
_PATIENCE = timedelta(days=30)


def rank() -> int:
    return distributed.get_rank() if has_joined() else 0


def worker_count() -> int:
    return distributed.get_world_size() if has_joined() else 1


def has_joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def own_device() -> torch.device:
    """One GPU for each worker on a machine, if there are any."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())


def join_workers() -> torch.device:
    """Join the process group, if torchrun started this process, and return its device."""
    if "TORCHELASTIC_RUN_ID" in os.environ and not has_joined():
        if torch.cuda.is_available():
            torch.cuda.set_device(own_device())
        distributed.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_PATIENCE)
        atexit.register(distributed.destroy_process_group)
    return own_device()


def mean_over_workers(value: float | Tensor) -> Tensor:
    """In float64, on the CPU."""
    return average_in_place(torch.as_tensor(value, dtype=torch.float64, device="cpu").clone())


def average_in_place(values: Tensor) -> Tensor:
    """Over the workers, on its own device."""
    if has_joined():
        distributed.all_reduce(values)
        values /= worker_count()
    return values


def take_first_workers(tensors: Iterable[Tensor]) -> None:
    """Give each tensor the values that it has in worker 0."""
    for tensor in tensors if has_joined() else ():
        distributed.broadcast(tensor.detach(), 0)


def wait_for_workers(has_failed: bool = False) -> bool:
    """Returns, once all have come this far, whether any has failed."""
    return bool(mean_over_workers(has_failed) > 0)

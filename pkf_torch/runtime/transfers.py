"""Copies between the host and a device."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

CPU = torch.device("cpu")
# The kinds of device that can copy from and to page-locked memory by themselves.
_PINNING = ("cuda",)


def upload(tensor: Tensor, device: torch.device | None) -> Tensor:
    """On the device. On CUDA the copy is queued, and the host waits for nothing."""
    if device is None or not tensor.is_cpu or device.type not in _PINNING:
        return tensor.to(device)
    return _pinned_like(tensor).copy_(tensor).to(device, non_blocking=True)


def download(tensor: Tensor) -> Tensor:
    """On the host, once the device has made it."""
    return _pinned_like(tensor).copy_(tensor) if tensor.device.type in _PINNING else tensor.cpu()


def beside_the_queue(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Work for another thread, which on CUDA waits for what is queued now, and not for what is queued later."""
    if device.type != "cuda":
        return work
    queued = torch.cuda.current_stream(device).record_event()
    stream = _side_stream(device)

    def after_that() -> None:
        stream.wait_event(queued)
        try:
            with torch.cuda.stream(stream):
                work()
        finally:
            # The memory that it read may be handed out again as soon as this returns.
            stream.synchronize()

    return after_that


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=CPU, pin_memory=True)

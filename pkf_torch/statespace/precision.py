"""Matrix products in the full precision of their type, whatever the user has chosen for their own networks.

TF32 keeps 11 bits, so it would round a position near 5,000 by up to 2, and a recursion adds up such errors.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def are_products_coarse() -> bool:
    """Whether torch is set to multiply float32 matrices as TF32 or bfloat16."""
    return any(backend.fp32_precision not in ("none", "ieee") for backend in _BACKENDS)


class _Setting:
    """torch's setting is shared by all threads, so the first to come raises it and the last to go puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if are_products_coarse():
                self._raise_precision()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()

    def _raise_precision(self) -> None:
        for backend in _BACKENDS:
            self._restore.callback(_put_back, backend, backend.fp32_precision)
        # The older form of the setting must agree with the newer. It cannot be read if only the newer was used.
        with suppress(RuntimeError):
            self._restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for backend in _BACKENDS:
            backend.fp32_precision = "ieee"


def _put_back(backend: Any, precision: str) -> None:
    """A value that was inherited from `torch.backends.fp32_precision` stays inherited."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


_SETTING = _Setting()


@contextmanager
def exact_products() -> Iterator[None]:
    """Turn TF32 off, within a block or a decorated function. Code that is being compiled cannot do that."""
    if torch.compiler.is_compiling():
        yield
        return
    with _SETTING:
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn autocast and TF32 off."""
    with exact_products():
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            with torch.autocast(device.type, enabled=False):
                yield
        else:
            yield

"""Finding the compiled library, and calling it. It describes its own kernels and constants."""

import ctypes
import functools
from pathlib import Path

import torch

from pkf_torch.native.build import BUILDS, FAILURE, cache_folder, library_name
from pkf_torch.native.kernel import Kernel

_PACKAGE = Path(__file__).parent


def suitable_builds() -> list[str]:
    """Those that this processor can run, the best first."""
    best = torch.backends.cpu.get_cpu_capability()
    builds = [build for build in (best, "AVX2" if best == "AVX512" else "any") if build in BUILDS]
    if not builds:
        raise OSError("on x86 the kernels need AVX2.")
    return builds


@functools.cache
def load() -> ctypes.CDLL:
    """The library that was installed, or else one in the cache. An OSError says why there is none."""
    for folder in (_PACKAGE, cache_folder()):
        for name in map(library_name, suitable_builds()):
            if (folder / name).is_file():
                return ctypes.CDLL(str(folder / name))
    failure = _PACKAGE / FAILURE
    cause = f"\nAt installation, {failure.read_text(encoding='utf-8')}" if failure.is_file() else ""
    raise OSError(f"the kernels are not built: run python -m pkf_torch.native.{cause}")


@functools.cache
def constant(name: str) -> int:
    """One that a C file declares with CONSTANT."""
    return ctypes.c_int64.in_dll(load(), f"{name}_value").value


@functools.cache
def kernel(name: str) -> Kernel:
    parameters = ctypes.c_char_p.in_dll(load(), f"{name}_parameters").value or b""
    return Kernel(load()[name], parameters.decode(), constant)

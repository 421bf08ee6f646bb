"""Build the Triton kernels for sm_80 and sm_90, with no card, in the forms that real calls of the filters ask for."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time

os.environ["TRITON_INTERPRET"] = "0"

import torch
import triton
from helpers import random_parts
from pretend_cuda import held
from pretend_device import DEVICE
from pretend_triton import on_device, pretend_triton
from torch.utils._python_dispatch import _disable_current_modes
from triton.backends.compiler import GPUTarget

import pkf_torch as pkf
from pkf_torch.native import cuda


class AbsentCard:
    """As much of a driver as compiling needs. Triton keeps what it has built by the device's number."""

    def __init__(self, capability):
        self.capability = capability

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)

    def get_current_device(self):
        return self.capability

    def get_current_stream(self, device):
        return 0


def launches(every_size):
    """Each kernel, with the arguments that a filter gives it."""
    found = []

    def note(function, programs, arguments, constants):
        found.append((function, held(arguments), constants))

    def linear(states, sensors, dtype, **extras):
        return on_device(pkf.LinearGaussianModel(**random_parts(states, sensors), **extras).to(dtype))

    with pretend_triton(note):
        sizes = [(1, 1), (2, 1), (3, 5), (4, 2), (8, 8), (16, 16)] if every_size else [(4, 2)]
        for states, sensors in sizes:
            for dtype in (torch.float32, torch.float64)[: 1 + every_size]:
                y = torch.zeros(1, 600, sensors, dtype=dtype)
                filter = pkf.PerceptualKalmanFilter(linear(states, sensors, dtype))
                filter(y.to(DEVICE))
                y[0, 1] = torch.nan
                if states <= 8:
                    filter(y.to(DEVICE), generator=torch.Generator())
        driven = linear(3, 1, torch.float64, transition_offset=[1.0, 2, 3])
        for gate in (None, 4):
            pkf.KalmanFilter(driven, gate=gate)(torch.zeros(9, 1, dtype=torch.float64).to(DEVICE))
        for kind, a in (
            (pkf.DiagonalKalmanFilter, 0.5),
            (pkf.DiagonalTicFilter, 0.5j),
            (pkf.DiagonalPerceptualFilter, 0.5),
        ):
            filter, y = (
                kind(on_device(pkf.DiagonalGaussianModel(a, 1.0, 1.0, 1.0, 1.0))),
                torch.tensor([[0], [torch.nan]]),
            )
            filter(y.to(DEVICE), observation_var=torch.ones(1).to(DEVICE))
            filter(y[:1].to(DEVICE))
    return found


def resources(compiled):
    """The registers of a thread, and the bytes of its stack."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-size", action="store_true", help="from 1 state to 16, in both precisions")
    parser.add_argument("--capabilities", type=int, nargs="+", default=[80, 90])
    options = parser.parse_args()
    found, built = launches(options.every_size), set()
    for capability in options.capabilities:
        triton.runtime.driver.set_active(AbsentCard(capability))
        for function, arguments, constants in found:
            started = time.perf_counter()
            with _disable_current_modes():
                compiled = function.warmup(*arguments, grid=(1,), **constants)
            if compiled.hash not in built:
                built.add(compiled.hash)
                # Triton may turn a sum of products into a TF32 product, which keeps 11 bits.
                assert "mma" not in compiled.asm["ptx"]
                registers, stack = resources(compiled)
                print(
                    f"sm_{capability} {compiled.name} {arguments[0].dtype} {list(constants.values())}:",
                    f"{registers} registers, {stack} bytes of stack, {time.perf_counter() - started:.1f} s",
                )
    missed = {kernel.module for kernel in cuda.KERNELS.values()} - {each[0].module.split(".")[-1] for each in found}
    return f"No call reached: {', '.join(missed)}" if missed else None


if __name__ == "__main__":
    sys.exit(main())

"""The pretend CUDA device, on which Triton's interpreter runs the kernels."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda, held
from pretend_device import DEVICE, Remote
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_iter

from pkf_torch.benchmark.operations import _WITHOUT_WORK
from pkf_torch.native import choice, cuda
from pkf_torch.runtime import transfers


class PretendGenerator:
    """As CUDA's: a seed, and a place in its stream."""

    device = DEVICE

    def __init__(self, seed=0):
        self.seed, self.offset = seed, 0

    def initial_seed(self):
        return self.seed

    def get_offset(self):
        return self.offset

    def set_offset(self, offset):
        assert offset % 4 == 0
        self.offset = offset


class CountingCuda(PretendCuda):
    """`launches` names each operator, kernel and copy that the device is given. The host's own work is left out."""

    def __init__(self):
        super().__init__()
        self.launches = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        name = func.__name__.split(".")[0]
        is_work = not func.is_view and name not in _WITHOUT_WORK
        if is_work and any(isinstance(part, Remote) for part in tree_iter((args, result))):
            self.launches.append(name)
        return result


def interpret(function, programs, arguments, constants):
    assert all(isinstance(part, Remote) for part in arguments if isinstance(part, torch.Tensor))
    with _disable_current_modes(), np.errstate(all="ignore"):
        function[(programs,)](*held(arguments), **constants)


@contextmanager
def pretend_triton(start=interpret):
    """`start` stands in for the launch of a kernel."""
    pytest.importorskip("triton")
    device = CountingCuda()
    with ExitStack() as stack:
        for patch in (
            mock.patch("pkf_torch.native.cuda.launching.start", start),
            mock.patch.multiple(cuda, DEVICE_TYPE=DEVICE.type, failure_to_launch=lambda device: None),
            mock.patch.object(choice, "_PLAIN", (*choice._PLAIN, Remote)),
            mock.patch.object(torch.cuda, "default_generators", (PretendGenerator(),)),
            mock.patch.multiple(transfers, _PINNING=(DEVICE.type,), _pinned_like=device.pinned_like),
        ):
            stack.enter_context(patch)
        yield stack.enter_context(device)


def on_device(model, device=DEVICE):
    """A copy of a linear or a diagonal model."""
    return model.replace(**{name: part.to(device) for name, part in model.named_buffers()})

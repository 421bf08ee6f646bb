"""The pretend device, with CUDA's queued copies and its graphs."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from pretend_device import DEVICE, PretendDevice, Remote
from torch.utils._pytree import tree_iter, tree_map_only

from pkf_torch.runtime import replay, transfers


def held(record):
    return tree_map_only(Remote, lambda part: part.held, record)


class PretendCuda(PretendDevice):
    """`copies` has the direction, type and size of each copy between host and device. A queued one is no wait."""

    def __init__(self):
        super().__init__()
        self.copies = []
        self.replays = 0
        self.pinned = None
        self.tape = None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__.split(".")[0], kwargs or {}
        # In inference mode these come whole, and would hide a copy or a wait.
        if name in ("to", "item", "is_nonzero", "type_as"):
            with self:
                return func.decompose(*args, **kwargs)
        if name == "_has_compatible_shallow_copy_type":
            return False
        waits = self.waits
        if name == "copy_" and isinstance(args[1], Remote) and not isinstance(args[0], Remote):
            self.waits += 1
            self.copies.append(("down", args[1].dtype, args[1].numel()))
            return args[0].copy_(args[1].held)
        if self.tape is not None and func._schema.is_mutable:
            self.undo += [(part, part.clone()) for part in tree_iter(held(args[0]))]
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if name == "_to_copy" and self.waits > waits:
            self.copies.append(("up" if isinstance(result, Remote) else "down", args[0].dtype, args[0].numel()))
            self.waits -= args[0] is self.pinned and kwargs.get("non_blocking", False)
        if self.tape is not None:
            assert self.waits == waits, f"{name} cannot be recorded"
            on_host = kwargs | {"device": torch.device("cpu")} if "device" in kwargs else kwargs
            self.tape.append((func, *held((args, on_host, result))))
        return result

    def pinned_like(self, tensor):
        self.pinned = torch.empty(tensor.shape, dtype=tensor.dtype)
        return self.pinned

    def record(self, work, rehearse, device):
        """As a graph does, it runs no Python again, keeps to the same memory, and does nothing while recording."""
        self.tape = tape = []
        self.undo = []
        work()
        self.tape = None
        for tensor, before in reversed(self.undo):
            tensor.copy_(before)

        def run():
            self.replays += 1
            with torch.utils._python_dispatch._disable_current_modes():
                for func, args, kwargs, result in tape:
                    for kept, new in zip(tree_iter(result), tree_iter(func(*args, **kwargs)), strict=True):
                        if isinstance(kept, torch.Tensor) and kept.data_ptr() != new.data_ptr():
                            kept.copy_(new)

        return run


@contextmanager
def pretend_cuda():
    device = PretendCuda()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(replay.RECORDERS, {DEVICE.type: device.record}))
        stack.enter_context(mock.patch.multiple(transfers, _PINNING=(DEVICE.type,), _pinned_like=device.pinned_like))
        stack.enter_context(torch.inference_mode())
        yield stack.enter_context(device)

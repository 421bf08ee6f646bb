"""A second device that has values, for machines with no GPU. Its tensors wrap those of the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_iter, tree_map_only

from pkf_torch.benchmark.operations import WAITING

# Torch knows this kind of device without any driver.
DEVICE = torch.device("lazy", 0)


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        remote = cls._make_wrapper_subclass(cls, held.shape, held.stride(), dtype=held.dtype, device=DEVICE)
        remote.held = held
        return remote

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("used outside PretendDevice")


class PretendDevice(TorchDispatchMode):
    """`waits` counts what would wait for a GPU, copies either way included. Mixing devices fails, as it would there."""

    waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__.split(".")[0], dict(kwargs or {})
        tensors = [part for part in tree_iter((args, kwargs)) if isinstance(part, torch.Tensor)]
        was_remote = any(isinstance(part, Remote) for part in tensors)
        assert not was_remote or all(isinstance(part, Remote) or not part.ndim for part in tensors), name
        is_remote = was_remote
        if kwargs.get("device") is not None:
            is_remote, kwargs["device"] = kwargs["device"].type == DEVICE.type, torch.device("cpu")
        self.waits += was_remote != is_remote if name == "_to_copy" else was_remote and name in WAITING
        args, kwargs = tree_map_only(Remote, lambda part: part.held, (args, kwargs))
        result = func(*args, **kwargs)
        return tree_map_only(torch.Tensor, Remote, result) if is_remote else result

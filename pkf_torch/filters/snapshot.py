"""Noticing that a filter's model is no longer the one that a plan, or a stream's state, was made from."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch.linalg import is_transformed, needs_gradients, occurs


def tensors_of(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


class Snapshot:
    """Some tensors and options, as they were when they were read.

    Values are compared wherever that is possible, since fused optimisers and `.data` leave version counters alone.
    """

    def __init__(self, tensors: Sequence[Tensor], options: object = ()) -> None:
        self._options = options
        self._forms = _forms(tensors)
        self._values = _flat(tensors)
        self._tensors = tensors
        self._versions = _versions(tensors)

    def has_form(self, tensors: Sequence[Tensor], options: object = ()) -> bool:
        """Whether all but the values is the same."""
        return self._options == options and self._forms == _forms(tensors)

    def differs(self, tensors: Sequence[Tensor]) -> Tensor:
        """Without a sync: whether any value has changed, in tensors of the same form."""
        return (_flat(tensors) != self._values).any()

    def is_current(self, tensors: Sequence[Tensor], options: object = (), *, may_wait: bool) -> bool:
        """Whether what was made from the snapshot still serves. Unless it `may_wait` for a GPU, it trusts versions."""
        if torch.compiler.is_compiling():
            if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
                # The compiler turns this into a check that runs with the graph.
                assert self._forms == _forms(tensors), "a compiled step cannot follow a change of model."
                assert ~self.differs(tensors), "a compiled step cannot follow a change of model: call it uncompiled."
            return True
        if not self.has_form(tensors, options):
            return False
        are_same = all(new is old for new, old in zip(tensors, self._tensors, strict=True))
        if not are_same and needs_gradients(*tensors):
            return False
        if is_transformed(self._values) or self._values.is_meta:
            return are_same
        if self._values.is_cpu:
            return np.array_equal(_flat(tensors).numpy(force=True), self._values.numpy(force=True))
        versions = _versions(tensors)
        if not may_wait and are_same and versions is not None and versions == self._versions:
            return True
        if occurs(self.differs(tensors)):
            return False
        self._tensors, self._versions = tensors, versions
        return True


def _forms(tensors: Sequence[Tensor]) -> list[object]:
    return [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]


@torch.no_grad()
def _flat(tensors: Sequence[Tensor]) -> Tensor:
    device = tensors[0].device
    return torch.cat([(tensor if tensor.device == device else tensor.to(device)).flatten() for tensor in tensors])


def _versions(tensors: Sequence[Tensor]) -> list[int] | None:
    """None if they are not counted."""
    if torch.compiler.is_compiling() or any(tensor.is_inference() for tensor in tensors):
        return None
    return [tensor._version for tensor in tensors]

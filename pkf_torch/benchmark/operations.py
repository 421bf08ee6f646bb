"""Counting what sets the speed on a GPU: calls of operators, and waits for their results."""

from collections import Counter
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# On CUDA, each of these waits for the device. The decompositions do so to look for errors.
WAITING = (
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "_linalg_check_errors",
    "_linalg_svd",
    "_linalg_eigh",
    "linalg_eig",
)
_WITHOUT_WORK = ("_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty", "promote_types")


class Operations(TorchDispatchMode):
    """Within it, `counts` has each operator's calls, and `most_matrices` the largest batch that each was given.

    `launches` counts the calls that compute or copy, and so would start a kernel on a GPU.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.most_matrices: Counter[str] = Counter()
        self.launches = 0
        self._downloads = 0

    @property
    def syncs(self) -> int:
        return sum(self.counts[name] for name in WAITING) + self._downloads

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.__name__.split(".")[0]
        self.counts[name] += 1
        self.launches += not func.is_view and name not in _WITHOUT_WORK
        if args and isinstance(args[0], Tensor):
            self.most_matrices[name] = max(self.most_matrices[name], args[0].shape[:-2].numel())
        result = func(*args, **kwargs or {})
        self._downloads += name == "_to_copy" and result.is_cpu and not args[0].is_cpu
        return result

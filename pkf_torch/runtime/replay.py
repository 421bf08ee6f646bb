"""Replaying a stream's step as a CUDA graph, where that is sure to give what the step would."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

from pkf_torch.runtime.hardware import memory_of
from pkf_torch.runtime.records import is_size, map_tensors, tensors_in

# Takes the inputs and a state, and gives the output and the next state. It must depend on nothing else that changes.
Step = Callable[[Any, Any], tuple[Tensor, Any]]
# Takes some work, and gives a function that repeats its operators on the same memory. It does not do the work.
Recorder = Callable[[Callable[[], None], Callable[[], object], torch.device], Callable[[], None]]

# A graph needs several copies of the state. A step with so large a one keeps the device busy without.
_MOST_STATE_SHARE = 1 / 24
_PLAIN = (type(None), bool, int, float, str, torch.Size)
_UNREPEATABLE = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.nondeterministic_seeded}
# The first brings numbers from the host. The others look for errors, or at values, there.
_ON_THE_HOST = ("lift_fresh", "linalg_", "_linalg_", "_assert", "multinomial", "histc")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


def _cuda_graph(work: Callable[[], None], rehearse: Callable[[], object], device: torch.device) -> Callable[[], None]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    with torch.cuda.device(device):
        # The libraries set themselves up for each stream, which they may not do while it is recorded.
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            rehearse()
        # Meanwhile another thread may be moving frames.
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()
    return graph.replay


RECORDERS: dict[str, Recorder] = {"cuda": _cuda_graph}


class Obstacles(TorchDispatchMode):
    """Within it, `found` names each operator that a graph on this device could not repeat."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device
        self.found: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # In inference mode, an operator that is made of others comes here whole.
        with self:
            result = func.decompose(*args, **kwargs or {})
        if result is NotImplemented:
            result = func(*args, **kwargs or {})
            if self._obstructs(func, args, list(tensors_in((args, kwargs, result)))):
                self.found.add(func.__name__)
        return result

    def _obstructs(self, func: Any, args: Any, tensors: list[Tensor]) -> bool:
        name = func.__name__.split(".")[0]
        # A number on the host is recorded as it is, and an empty tensor has none.
        if any(tensor.device.type != self.device.type and tensor.ndim and tensor.numel() for tensor in tensors):
            return True
        if name in ("_to_copy", "copy_"):
            return len({tensor.device for tensor in tensors if tensor.numel()}) > 1
        if name in _INDEXING:
            return any(index.dtype in (torch.bool, torch.uint8) for index in tensors_in(args[1]))
        return bool(_UNREPEATABLE.intersection(func.tags)) or (name.startswith(_ON_THE_HOST) and "norm" not in name)


class _Graph(NamedTuple):
    """What a recorded step reads and writes."""

    form: Any
    inputs: Any
    state: Any
    output: Tensor
    replay: Callable[[], None]


class Replay:
    """Stands in for a step. Once a step has left the state's form as it was, later ones of that form are replayed.

    Such a step, if it reads no value on the host, runs the same operators each time. Any other is simply called.
    The state that comes back is valid only until the next call.
    """

    def __init__(self, step: Step, device: torch.device) -> None:
        self._step = step
        self._device = device
        self._record = None if os.environ.get("PKF_GRAPHS") == "0" else RECORDERS.get(device.type)
        self._graph: _Graph | None = None
        self._steady_form: Any = None
        self.replays = 0

    def __call__(self, inputs: Any, state: Any) -> tuple[Tensor, Any]:
        if self._record is None:
            return self._step(inputs, state)
        form = _form_of((inputs, state))
        if self._graph is None and form is not None and form == self._steady_form:
            self._graph = self._recorded(self._record, form, inputs, state)
            self._record = self._graph and self._record
        if self._graph is not None and form == self._graph.form:
            return self._replayed(self._graph, inputs, state)
        # What the step keeps of the graph's memory, the graph would write over.
        output, after = self._step(inputs, state if self._graph is None else _copied(state))
        self._steady_form = form if _form_of((inputs, after)) == form else None
        return output, after

    def _recorded(self, record: Recorder, form: Any, inputs: Any, state: Any) -> _Graph | None:
        memory = memory_of(self._device)
        if memory is not None and sum(part.nbytes for part in tensors_in(state)) > _MOST_STATE_SHARE * memory:
            return None
        inputs, state = _copied((inputs, state))
        with Obstacles(self._device) as obstacles:
            output, after = self._step(inputs, state)
        # A graph repeats no work on the host, so a count that was kept there would stop.
        is_on_the_host = any(part.device.type != self._device.type and part.numel() for part in tensors_in(state))
        if obstacles.found or is_on_the_host or _form_of((inputs, after)) != form:
            return None
        output = torch.empty_like(output)

        def work() -> None:
            # A new tensor may be an old one from another place in the state, so all are copied before any is replaced.
            _fill((output, state), _copied(self._step(inputs, state)))

        return _Graph(form, inputs, state, output, record(work, lambda: self._step(inputs, state), self._device))

    def _replayed(self, graph: _Graph, inputs: Any, state: Any) -> tuple[Tensor, Any]:
        _fill(graph.inputs, inputs)
        if state is not graph.state:
            _fill(graph.state, _copied(state))
        graph.replay()
        self.replays += 1
        return graph.output.clone(), graph.state


def _copied(record: Any) -> Any:
    return map_tensors(torch.clone, record)


def _fill(record: Any, source: Any) -> None:
    for kept, new in zip(tensors_in(record), tensors_in(source), strict=True):
        kept.copy_(new)


def _form_of(record: Any) -> Any:
    """All of a record but its tensors' values, or None if it holds something that cannot be looked into."""
    leaves, structure = tree_flatten(record, is_size)
    if not all(isinstance(leaf, (Tensor, *_PLAIN)) for leaf in leaves):
        return None
    return structure, [(leaf.shape, leaf.dtype, leaf.device) if isinstance(leaf, Tensor) else leaf for leaf in leaves]

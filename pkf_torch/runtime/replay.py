"""Replaying a stream's step as a CUDA graph, where that is sure to give what the step would."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

from pkf_torch.runtime.hardware import memory_of
from pkf_torch.runtime.records import is_size, map_tensors, tensors_in

# Takes the inputs and a state, and gives the output and the next state. Each is a record of tensors.
Step = Callable[[Any, Any], tuple[Any, Any]]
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
    # Streams come from a small pool for each priority. One that another thread has would be recorded too.
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device, priority=-1)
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


def can_replay_on(device: torch.device) -> bool:
    return device.type in RECORDERS and os.environ.get("PKF_GRAPHS") != "0"


class _Graph(NamedTuple):
    """A recorded step, and the memory that it reads and writes."""

    form: Any
    given: list[Tensor]
    results: tuple[Any, Any]
    replay: Callable[[], None]


class Replay:
    """Calls steps. Once one has left its state's form as it was, later ones of that form are replayed.

    Such a step, if it reads no value on the host, runs the same operators each time. Any other is simply called.
    What comes back is the caller's to keep. One graph is held, and one thread may use it.
    """

    def __init__(self) -> None:
        self._graph: _Graph | None = None
        self._refused_form: Any = None
        self._steady_form: Any = None
        self._steady_steps = 0
        # Recording takes several steps' time, so a caller whose forms keep changing gets ever fewer graphs.
        self._patience = 1
        self.replays = 0

    def __call__(self, step: Step, inputs: Any, state: Any, context: object = None) -> tuple[Any, Any]:
        """`context` is to differ whenever anything else that the step depends on does, but for tensors' values."""
        device = next(tensors_in(inputs)).device
        if not can_replay_on(device) or _is_traced(next(tensors_in(inputs))):
            return step(inputs, state)
        context = (context, torch.is_inference_mode_enabled(), _stream_of(device))
        form = _form_of(inputs, state, context)
        is_due = form is not None and form == self._steady_form and self._steady_steps >= self._patience
        if is_due and form != self._refused_form and (self._graph is None or form != self._graph.form):
            self._graph = None
            self._graph = _recorded(step, inputs, state, form, device)
            self._refused_form = None if self._graph else form
            self._patience *= 2
        if self._graph is not None and form == self._graph.form:
            _fill(self._graph.given, list(tensors_in((inputs, state))))
            self._graph.replay()
            self.replays += 1
            return _copied(self._graph.results)
        output, after = step(inputs, state)
        steady_form = form if _form_of(inputs, after, context) == form else None
        self._steady_steps = self._steady_steps + 1 if steady_form == self._steady_form else 1
        self._steady_form = steady_form
        return output, after


def _is_traced(tensor: Tensor) -> bool:
    """Whether something else is making a graph of this."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_fake(tensor):
        return True
    return torch.func.debug_unwrap(tensor) is not tensor or (
        tensor.is_cuda and torch.cuda.is_current_stream_capturing()
    )


def _stream_of(device: torch.device) -> object:
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


def _recorded(step: Step, inputs: Any, state: Any, form: Any, device: torch.device) -> _Graph | None:
    memory = memory_of(device)
    if memory is not None and sum(part.nbytes for part in tensors_in(state)) > _MOST_STATE_SHARE * memory:
        return None
    # A graph repeats no work on the host, so a count that was kept there would stop.
    if any(part.device.type != device.type and part.numel() for part in tensors_in((inputs, state))):
        return None
    inputs, state = _copied((inputs, state))
    with Obstacles(device) as obstacles:
        step(inputs, state)
    if obstacles.found:
        return None
    results = []
    replay = RECORDERS[device.type](lambda: results.append(step(inputs, state)), lambda: step(inputs, state), device)
    return _Graph(form, list(tensors_in((inputs, state))), results[0], replay)


def _by_type(tensors: Sequence[Tensor]) -> Iterator[list[int]]:
    """The places of those of each type, which one launch can copy."""
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
        yield [place for place, tensor in enumerate(tensors) if tensor.dtype == dtype]


def _copied(record: Any) -> Any:
    tensors = list(tensors_in(record))
    copies: dict[int, Tensor] = {}
    for places in _by_type(tensors):
        group = [tensors[place] for place in places]
        one = True if group[0].dtype == torch.bool else 1
        copies |= zip(places, torch._foreach_mul(group, one), strict=True)
    supply = (copies[place] for place in range(len(tensors)))
    return map_tensors(lambda _: next(supply), record)


def _fill(kept: Sequence[Tensor], new: Sequence[Tensor]) -> None:
    for places in _by_type(kept):
        torch._foreach_copy_([kept[place] for place in places], [new[place] for place in places])


def _form_of(inputs: Any, state: Any, context: object) -> Any:
    """All but the tensors' values, or None if there is something that cannot be looked into."""
    leaves, structure = tree_flatten((inputs, state), is_size)
    if not all(isinstance(leaf, (Tensor, *_PLAIN)) for leaf in leaves):
        return None
    described = [(leaf.shape, leaf.dtype, leaf.device) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
    return structure, described, context

"""A whole `forward` as one operator, so that `torch.compile` needs no break in its graph.

Planning branches on the model's values, and looking for gaps on the data's, which a compiler cannot trace. The operator
runs the usual code, so its checks, its cached plan and its native kernels all stay. It keeps that code's own graph of
gradients for the backward pass.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._C._functorch import get_dynamic_layer_stack_depth

from pkf_torch.statespace.checks import ArrayLike, as_tensor

# An operator takes only tensors and numbers, so modules and graphs are passed by key.
_KEYS = itertools.count()
_MODULES: "weakref.WeakValueDictionary[int, Compilable]" = weakref.WeakValueDictionary()
_GRAPHS: dict[int, tuple[Tensor, list[Tensor]]] = {}
# They wait for the device, so a CUDA graph must be split around them.
_TAGS = (torch.Tag.cudagraph_unsafe,)


class OutputForm(NamedTuple):
    shape: Sequence[int]
    dtype: torch.dtype


class Compilable(nn.Module):
    """Its `forward` returns `_as_operator(...)` if `_is_compiled(...)`."""

    _realism = 0.0

    def __init__(self) -> None:
        super().__init__()
        self._register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _register(self) -> None:
        self._key = None
        # Compiled code would note the module only after it had run, and the operator would repeat a user's `forward`.
        if not torch.compiler.is_compiling() and type(self).forward.__module__.startswith("pkf_torch."):
            key = next(_KEYS)
            _MODULES[key] = self
            # As a tensor, it lets all modules of one form share their compiled code.
            self._key = torch.tensor(key, device="cpu")

    def _is_compiled(self, generator: torch.Generator | None = None) -> bool:
        # An exported program outlives the keys.
        is_traced = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
        # The operator has no rules for `torch.func`.
        return is_traced and generator is None and self._key is not None and not get_dynamic_layer_stack_depth()

    def _as_operator(self, form: OutputForm, *, draws: bool = False, **inputs: ArrayLike | None) -> Tensor:
        """`inputs` are the arguments of `forward`, with y first."""
        given = {name: as_tensor(name, value) for name, value in inputs.items() if value is not None}
        tensors = [*given.values(), *self.parameters(), *self.buffers()]
        wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
        # The graph draws the seed, so that the operator is a function of its arguments.
        seed = torch.randint(2**62, (), device="cpu") if draws and "noise" not in given else None
        realism = torch.ones((), dtype=torch.float64, device="cpu") * self._realism
        return _forward(self._key, realism, seed, " ".join(given), tensors, wanted, list(form.shape), form.dtype)[0]


class _Unhooked(nn.Module):
    """The compiled code has run the module's hooks already."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, **inputs: Any) -> Tensor:
        return self.module.forward(**inputs)


def _call(module: nn.Module, names: list[str], tensors: list[Tensor], options: dict[str, Any]) -> Tensor:
    """`tensors` are the inputs of these names, and then the module's parameters and buffers."""
    caller = _Unhooked(module)
    own = [*caller.named_parameters(), *caller.named_buffers()]
    changed = {name: new for (name, old), new in zip(own, tensors[len(names) :], strict=True) if new is not old}
    inputs = dict(zip(names, tensors, strict=False)) | options
    return torch.func.functional_call(caller, changed, (), inputs) if changed else caller(**inputs)


@torch.library.custom_op("pkf_torch::forward", mutates_args=(), tags=_TAGS)
def _forward(
    key: Tensor,
    realism: Tensor,
    seed: Tensor | None,
    names: str,
    tensors: list[Tensor],
    wanted: list[bool],
    shape: list[int],
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """The output, and the key of its graph. The graph lives as long as that key's memory does."""
    module: Any = _MODULES[int(key)]
    # What compiled code assigns reaches the module only after the graph has run.
    if getattr(module, "realism", None) not in (None, float(realism)):
        module.realism = float(realism)
    options = {} if seed is None else {"generator": torch.Generator(tensors[0].device).manual_seed(int(seed))}
    inputs = names.split()
    ticket = torch.tensor(next(_KEYS), device="cpu")
    if not any(wanted):
        with torch.no_grad():
            return _call(module, inputs, tensors, options).clone(memory_format=torch.contiguous_format), ticket
    # An operator runs with autograd shut out, and this lets it in again.
    with torch.inference_mode(False), torch.enable_grad():
        # The compiler may use the inputs' memory again, and the output's.
        tensors = [
            tensor.detach().clone().requires_grad_(is_wanted) if is_wanted or index < len(inputs) else tensor
            for index, (tensor, is_wanted) in enumerate(zip(tensors, wanted, strict=True))
        ]
        output = _call(module, inputs, tensors, options)
    _GRAPHS[int(ticket)] = output, list(itertools.compress(tensors, wanted))
    weakref.finalize(ticket.untyped_storage(), _GRAPHS.pop, int(ticket))
    return output.detach().clone(memory_format=torch.contiguous_format), ticket


@_forward.register_fake
def _forward_shapes(key: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    *_, tensors, _, shape, dtype = arguments
    return tensors[0].new_empty(shape, dtype=dtype), torch.empty_like(key)


@torch.library.custom_op("pkf_torch::backward", mutates_args=(), tags=_TAGS)
def _backward(ticket: Tensor, gradient: Tensor, forms: list[Tensor]) -> list[Tensor]:
    """The gradients of the tensors that wanted them. `forms` are those tensors, for their shapes alone."""
    output, leaves = _GRAPHS[int(ticket)]
    if not output.requires_grad:
        return [form.new_zeros(form.shape) for form in forms]
    with torch.inference_mode(False):
        found = torch.autograd.grad(output, leaves, gradient, retain_graph=True, materialize_grads=True)
    return [part.clone(memory_format=torch.contiguous_format) for part in found]


@_backward.register_fake
def _backward_shapes(ticket: Tensor, gradient: Tensor, forms: list[Tensor]) -> list[Tensor]:
    return [form.new_empty(form.shape) for form in forms]


def _keep_ticket(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
    *_, tensors, ctx.wanted, _, _ = inputs
    ctx.save_for_backward(output[1], *itertools.compress(tensors, ctx.wanted))


def _gradients(ctx: Any, gradient: Tensor, unused: Tensor) -> tuple[Any, ...]:
    ticket, *forms = ctx.saved_tensors
    found = iter(_backward(ticket, gradient, forms))
    return None, None, None, None, [next(found) if is_wanted else None for is_wanted in ctx.wanted], None, None, None


_forward.register_autograd(_gradients, setup_context=_keep_ticket)

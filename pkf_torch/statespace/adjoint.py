"""Gradients for what a native kernel has worked out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.linalg import needs_gradients


class Adjoint(NamedTuple):
    """`gradients` maps (the result's gradient, the result, *inputs) to the inputs' gradients, by calling `kernel`.

    `in_torch` is the torch code from the inputs to the result. It serves wherever that kernel cannot, as for a second
    derivative.
    """

    kernel: str
    gradients: Callable[..., Sequence[Tensor | None]]
    in_torch: Callable[..., Tensor]


def is_supported_with_adjoint(kernel: str, *tensors: Tensor, **sizes: int) -> bool:
    """As `native.is_supported`, for a kernel whose result may pass gradients on."""
    if torch.compiler.is_compiling():
        return False
    with torch.no_grad():
        return native.is_supported(kernel, *tensors, **sizes)


def through_kernel(
    forward: Callable[..., Tensor | None], adjoint: Adjoint, *inputs: Tensor, **sizes: int
) -> Tensor | None:
    """`forward` of the inputs, in double precision, with the adjoint's gradients. None if either has no kernel."""
    dtype = inputs[0].dtype
    if not needs_gradients(*inputs) or not inputs[0].is_cpu or dtype not in (torch.float32, torch.float64):
        return None
    if not is_supported_with_adjoint(adjoint.kernel, inputs[0].double(), **sizes):
        return None
    inputs = tuple(part.double() for part in inputs)
    with torch.no_grad():
        result = forward(*inputs)
    return None if result is None else with_adjoint(result, adjoint, *inputs).to(dtype)


def with_adjoint(result: Tensor, adjoint: Adjoint, *inputs: Tensor) -> Tensor:
    """A kernel's result, through which gradients reach its inputs."""
    if not needs_gradients(*inputs):
        return result
    return _WithAdjoint.apply(lambda: result, adjoint, *inputs)


class _WithAdjoint(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(made: Callable[[], Tensor], adjoint: Adjoint, *inputs: Tensor) -> Tensor:
        # Passed as a tensor, the result would count as an input.
        return made()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.adjoint, *tensors = inputs
        ctx.save_for_backward(output, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        adjoint: Adjoint = ctx.adjoint
        result, *inputs = ctx.saved_tensors
        if native.is_supported(adjoint.kernel, gradient, *inputs) and _has_memory(gradient):
            return None, None, *adjoint.gradients(gradient, result, *inputs)
        return None, None, *torch.func.vjp(adjoint.in_torch, *inputs)[1](gradient)


def _has_memory(gradient: Tensor) -> bool:
    """`is_grads_batched` passes a tensor that looks plain, and has none."""
    try:
        gradient.data_ptr()
    except RuntimeError:
        return False
    return True

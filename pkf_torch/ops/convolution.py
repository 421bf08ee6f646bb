"""A 3 × 3 convolution that the native kernel runs where it can."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from pkf_torch import native

# Three taps as a polynomial at the points of convolution.c, over each point's product of distances to the others.
# It is no buffer, since only the kernel uses it, and a cast to half and back would round it.
_AT_POINTS = torch.tensor(
    [
        (1 / 4, 0, 0),
        (-1 / 6, -1 / 6, -1 / 6),
        (-1 / 6, 1 / 6, -1 / 6),
        (1 / 24, 1 / 12, 1 / 6),
        (1 / 24, -1 / 12, 1 / 6),
        (0, 0, 1),
    ],
    dtype=torch.float32,
    device="cpu",
)
_AT_GRID = torch.kron(_AT_POINTS, _AT_POINTS)


class Convolution(nn.Conv2d):
    """It takes (batch, channels, height, width), pads with zeros, and is fastest with the channels last in memory."""

    bias: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, pictures: Tensor, *, leak: float | None = None, added: Tensor | None = None) -> Tensor:
        """With `leak`, a leaky ReLU follows. Last of all comes the sum with `added`, which has the result's shape."""
        outputs, inputs = self.weight.shape[:2]
        tensors = (pictures, self.weight, self.bias)
        fits = pictures.ndim == 4 and pictures.shape[1] == inputs
        if fits and native.is_supported("convolve", *tensors, added, inputs=inputs, outputs=outputs):
            return _convolve(*tensors, 1.0 if leak is None else leak, added)
        with torch.no_grad():
            trains = (
                fits and self.training and native.is_supported("convolve", *tensors, inputs=inputs, outputs=outputs)
            )
        result = _Convolve.apply(*tensors) if trains else super().forward(pictures)
        if leak is not None:
            result = functional.leaky_relu_(result, leak)
        return result if added is None else result.add_(added)


def _convolve(
    pictures: Tensor, weight: Tensor, bias: Tensor, slope: float = 1.0, added: Tensor | None = None
) -> Tensor:
    outputs, inputs = weight.shape[:2]
    weights = (_AT_GRID @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(-1, inputs, outputs)
    # Autograd would not let a view be changed in place.
    shape = (len(pictures), outputs, *pictures.shape[2:])
    target = torch.empty(shape, dtype=weight.dtype, device=weight.device, memory_format=torch.channels_last)
    native.call(
        "convolve",
        target=target.permute(0, 2, 3, 1),
        source=pictures.permute(0, 2, 3, 1),
        weights=weights,
        bias=bias,
        slope=slope,
        added=None if added is None else added.permute(0, 2, 3, 1),
    )
    return target


class _Convolve(torch.autograd.Function):
    """The gradient of the pictures is a convolution too, so the kernel does two thirds of training's products."""

    @staticmethod
    def forward(context: Any, pictures: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        context.save_for_backward(pictures, weight)
        return _convolve(pictures, weight, bias)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pictures, weight = context.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        of_pictures = _Convolve.apply(gradient, weight.transpose(0, 1).flip(2, 3), weight.new_zeros(weight.shape[1]))
        return of_pictures, conv2d_weight(pictures, weight.shape, gradient, padding=1), gradient.sum((0, 2, 3))

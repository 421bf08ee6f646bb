"""Convolutions that the native kernels run where they can."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from pkf_torch import native

_WEIGHTS_TO_A_PLACE = 512


class Convolution(nn.Conv2d):
    """It takes (batch, channels, height, width), pads with zeros, and is fastest with the channels last in memory."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=bias)

    def forward(self, pictures: Tensor, *, leak: float | None = None, added: Tensor | None = None) -> Tensor:
        """With `leak`, a leaky ReLU follows. Last of all comes the sum with `added`, which has the result's shape."""
        weight = self.weight
        outputs, inputs = weight.shape[:2]
        fits = pictures.ndim == 4 and pictures.shape[1] == inputs
        # The kernel transforms the weights at each call, which pays only over enough places.
        fits = fits and pictures.numel() // inputs * _WEIGHTS_TO_A_PLACE >= inputs * outputs
        tensors = (pictures, weight, self.bias)
        if fits and native.is_supported("convolve", *tensors, added):
            return _convolve(pictures, weight, _bias_of(self), 1.0 if leak is None else float(leak), added)
        with torch.no_grad():
            sizes = {"inputs": inputs, "outputs": outputs}
            trains = fits and self.training and native.is_supported("convolve", *tensors, **sizes)
        result = _Convolve.apply(pictures, weight, _bias_of(self)) if trains else super().forward(pictures)
        if leak is not None:
            result = functional.leaky_relu_(result, leak) if leak else result.relu_()
        return result if added is None else result.add_(added)


class StridedConvolution(nn.Conv2d):
    """A convolution of 2 × 2 that halves the size."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, 2, stride=2, bias=bias)

    def forward(self, pictures: Tensor, context: Tensor | None = None, *, leak: float | None = None) -> Tensor:
        """`context`, (batch, rows, columns, outputs), is stretched from corner to corner and added before the ReLU."""
        if native.is_supported("convolve_down", pictures, context, self.weight, self.bias, outputs=self.out_channels):
            layer = {"weights": self.weight.permute(2, 3, 1, 0), "bias": _bias_of(self)}
            given = {"source": pictures.permute(0, 2, 3, 1), "context": context}
            return native.call("convolve_down", **given, **layer, slope=1.0 if leak is None else leak).permute(
                0, 3, 1, 2
            )
        result = super().forward(pictures)
        if context is not None:
            context = context.permute(0, 3, 1, 2)
            result = result + functional.interpolate(context, result.shape[2:], mode="bilinear", align_corners=True)
        return result if leak is None else functional.leaky_relu_(result, leak)


class TransposedConvolution(nn.ConvTranspose2d):
    """A transposed convolution of 2 × 2 that doubles the size, and is added to a map that it may write over."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, 2, stride=2, bias=bias)

    def forward(self, pictures: Tensor, added: Tensor) -> Tensor:  # type: ignore[override]
        if native.is_supported("convolve_up", pictures, added, self.weight, self.bias, outputs=self.out_channels):
            layer = {"weights": self.weight.permute(2, 0, 3, 1), "bias": _bias_of(self)}
            target = added.permute(0, 2, 3, 1).contiguous()
            native.call("convolve_up", target=target, source=pictures.permute(0, 2, 3, 1), **layer, added=target)
            return target.permute(0, 3, 1, 2)
        return super().forward(pictures).add_(added)


def convolve_points(pictures: Tensor, weight: Tensor, bias: Tensor | None, added: Tensor | None = None) -> Tensor:
    """A convolution of 1 × 1, plus `added`."""
    if native.is_supported("convolve_points", pictures, weight, bias, added, outputs=len(weight)):
        source, other = (None if part is None else part.permute(0, 2, 3, 1).flatten(0, 2) for part in (pictures, added))
        layer = {"weights": weight.flatten(1).T, "bias": weight.new_zeros(len(weight)) if bias is None else bias}
        points = native.call("convolve_points", source=source, **layer, added=other)
        return points.view(len(pictures), *pictures.shape[2:], -1).permute(0, 3, 1, 2)
    result = functional.conv2d(pictures, weight, bias)
    return result if added is None else result.add_(added)


def _bias_of(layer: nn.Conv2d | nn.ConvTranspose2d) -> Tensor:
    bias = layer.bias
    return layer.weight.new_zeros(layer.out_channels) if bias is None else bias


def _convolve(
    pictures: Tensor, weight: Tensor, bias: Tensor, slope: float = 1.0, added: Tensor | None = None
) -> Tensor:
    """The kernel takes whole vectors of channels. With zeros to fill them, it is still quicker than torch."""
    outputs, inputs = weight.shape[:2]
    spare_outputs, spare_inputs = (-count % native.constant("EIGHT") for count in (outputs, inputs))
    # Autograd would not let a view be changed in place.
    shape = (len(pictures), outputs + spare_outputs, *pictures.shape[2:])
    target = torch.empty(shape, dtype=weight.dtype, device=weight.device, memory_format=torch.channels_last)
    native.call(
        "convolve",
        target=target.permute(0, 2, 3, 1),
        source=_padded(pictures.permute(0, 2, 3, 1), 0, spare_inputs),
        weight=_padded(weight, 0, 0, 0, 0, 0, spare_inputs, 0, spare_outputs),
        bias=_padded(bias, 0, spare_outputs),
        slope=slope,
        added=None if added is None else _padded(added.permute(0, 2, 3, 1), 0, spare_outputs),
    )
    return target[:, :outputs].contiguous(memory_format=torch.channels_last) if spare_outputs else target


def _padded(values: Tensor, *padding: int) -> Tensor:
    return functional.pad(values, padding) if any(padding) else values


class _Convolve(torch.autograd.Function):
    """The gradient of the pictures is a convolution too, so the kernel does two thirds of training's products."""

    @staticmethod
    def forward(context: Any, pictures: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        context.save_for_backward(pictures, weight)
        return _convolve(pictures, weight, bias)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        pictures, weight = context.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        of_pictures = None
        if context.needs_input_grad[0]:
            turned = weight.transpose(0, 1).flip(2, 3)
            of_pictures = _Convolve.apply(gradient, turned, weight.new_zeros(weight.shape[1]))
        if not any(context.needs_input_grad[1:]):
            return of_pictures, None, None
        return of_pictures, conv2d_weight(pictures, weight.shape, gradient, padding=1), gradient.sum((0, 2, 3))

"""A small U-Net of two levels, which the native kernels run where they can."""

from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.convolution import Convolution, StridedConvolution, TransposedConvolution
from pkf_torch.video.models.spectral.layers import LEAK, zero_initialised


class _Activated(nn.Sequential):
    """A convolution and a leaky ReLU. As a sequence, it gives the weights the names that files have."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(Convolution(inputs, outputs))

    def forward(self, pictures: Tensor) -> Tensor:
        return self[0](pictures, leak=LEAK)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.change = nn.Sequential(_Activated(width, width), zero_initialised(Convolution(width, width)))

    def forward(self, hidden: Tensor) -> Tensor:
        return self.change[1](self.change[0](hidden), added=hidden)


class UNet(nn.Module):
    """Its levels have `width` and `deep` channels, and the upper one has `blocks` residual blocks.

    It starts with outputs of zero. With `context_width`, the lower level also takes a map of that many features.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int, deep: int, *, blocks: int = 0, context_width: int | None = None
    ) -> None:
        super().__init__()
        self.entry = _Activated(inputs, width)
        self.down = StridedConvolution(width, deep)
        self.context = None if context_width is None else nn.Linear(context_width, deep, bias=False)
        self.middle = nn.Sequential(_Activated(deep, deep), _Activated(deep, deep), _Residual(deep))
        self.up = TransposedConvolution(deep, width)
        self.blocks = nn.Sequential(*(_Residual(width) for _ in range(blocks)))
        self.exit = nn.Sequential(_Activated(width, width), zero_initialised(Convolution(width, outputs)))
        for layer in (self.entry, *self.middle, *self.blocks, self.exit[0]):
            nn.init.kaiming_normal_(next(layer.parameters()), LEAK)

    def run(self, inputs: Tensor, context: Tensor | None = None) -> Tensor:
        """`context` is (batch, rows, columns, features)."""
        fine = self.entry(inputs)
        context = None if self.context is None or context is None else _projected(context, self.context.weight / 4)
        fine = self.up(self.middle(self.down(fine, context, leak=LEAK)), fine)
        return self.exit(self.blocks(fine))


def _projected(features: Tensor, weight: Tensor) -> Tensor:
    """A linear layer, which is quickest on features that come first in memory."""
    if native.is_supported("project", features, weight, outputs=len(weight), inputs=weight.shape[1]):
        return native.call("project", values=features.flatten(0, -2).T, weight=weight).view(*features.shape[:-1], -1)
    return functional.linear(features, weight)

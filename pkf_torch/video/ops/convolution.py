"""A 3 × 3 convolution that the native kernel runs where it can."""

import torch
from torch import Tensor, nn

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

    def forward(self, pictures: Tensor) -> Tensor:
        outputs, inputs = self.weight.shape[:2]
        fits = pictures.shape[1] == inputs and inputs % 8 == 0 and outputs % 32 == 0
        if not (fits and native.serves(pictures, self.weight, self.bias)):
            return super().forward(pictures)
        weights = _AT_GRID @ self.weight.permute(2, 3, 1, 0).reshape(9, -1)
        workers = torch.get_num_threads()
        scratch = pictures.new_zeros(workers, len(weights), native.TILES_AT_ONCE + 1, inputs + outputs)
        source = pictures.permute(0, 2, 3, 1)
        target = pictures.new_empty(*source.shape[:3], outputs)
        native.call("convolve", target, source, weights, self.bias, scratch, workers, *source.shape, outputs)
        return target.permute(0, 3, 1, 2)

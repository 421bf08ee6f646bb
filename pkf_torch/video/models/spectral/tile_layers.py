"""The network that looks at a tile and its neighbours, and predicts how each coefficient moves."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.video.models.spectral.layers import named_weights

# Added to energies before their logarithm: far below the noise, they say nothing.
SOFTENING = 0.3
_MEMORY = 16
_RENEWAL = 0.25
_LEAK = 0.3
# How fast these weights learn beside the others: pooling has far to move, and readouts feed an exponential.
POOLING_PACE = 4
_READOUT_PACE = 0.3


class Readout(nn.Module):
    """One number per coefficient, from the tile's summary and from that coefficient's own features."""

    def __init__(self, width: int, count: int, slopes: Sequence[float], bias: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(count, width))
        self.bias = nn.Parameter(torch.full((count, 1), bias))
        self.slopes = nn.Parameter(torch.tensor(slopes)[:, None].repeat(1, count))

    def forward(self, summary: Tensor, features: Sequence[Tensor]) -> Tensor:
        total = torch.addmm(self.bias, self.weight * _READOUT_PACE, summary)
        for slope, feature in zip(self.slopes, features, strict=True):
            total.addcmul_(slope[:, None], feature.flatten(1))
        return total.view(features[0].shape)

    def table(self) -> Tensor:
        """For each coefficient: the weights of the summary, those of the features, and the bias."""
        return torch.cat([self.weight * _READOUT_PACE, self.slopes.T, self.bias], 1)


def readout_arguments(**readouts: Readout | None) -> dict[str, Any]:
    """As kernels take them."""
    slopes = {f"{name}_slopes": None if each is None else each.slopes for name, each in readouts.items()}
    return {**named_weights(**readouts), **slopes, "pace": _READOUT_PACE}


class Context(nn.Module):
    """A residual block that shares what neighbouring tiles see."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        narrow = 3 * width // 8
        self.gather = nn.Linear(width, narrow)
        self.share = nn.Conv2d(narrow, narrow, 3, padding=dilation, dilation=dilation)
        self.scatter = nn.Linear(narrow, width)

    def forward(self, hidden: Tensor) -> Tensor:
        """Shapes: (batch, rows, columns, width) -> the same."""
        shared = self.share(self.gather(hidden).relu_().permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return hidden + self.scatter(shared.relu_())

    def natively(self, values: Tensor, grid: torch.Size, entry: nn.Linear | None, slope: float) -> Tensor:
        """On (features, tiles): `entry`, if there is one, then `forward`, and then a leaky ReLU of this slope."""
        layers = named_weights(entry=entry, gather=self.gather, share=self.share, scatter=self.scatter)
        narrow, eight = self.gather.out_features, native.constant("EIGHT")
        sizes = {"rows": grid[1], "columns": grid[2], "padded": narrow + -narrow % eight}
        return native.call(
            "share_context", values=values, **layers, **sizes, slope=slope, dilation=self.share.dilation[0]
        )


class Pooling(nn.Module):
    """The log of each kind of energy, averaged over learned bands of neighbouring frequencies."""

    def __init__(self, frequencies: Tensor, kinds: int, bands: int) -> None:
        super().__init__()
        centres = frequencies[torch.linspace(0, len(frequencies) - 1, bands).round().long()]
        closeness = (-torch.cdist(centres, frequencies).square() / 2).clamp_min(-7)
        self.logits = nn.Parameter(closeness.repeat(kinds, 1, 1) / POOLING_PACE)

    def forward(self, energies: Sequence[Tensor]) -> list[Tensor]:
        return [(bands @ energy.flatten(1)).log_() for bands, energy in zip(self.weights(), energies, strict=True)]

    def weights(self) -> Tensor:
        """(kinds, bands, coefficients)."""
        return (POOLING_PACE * self.logits).softmax(-1)


class TileEncoder(nn.Module):
    """Turns what is measured in each tile, around it and before it into one vector per tile."""

    def __init__(self, inputs: int, width: int, reach: int) -> None:
        """`reach` is the number of ever wider steps in which neighbours share what they see."""
        super().__init__()
        self.width = width
        self.remembered = min(_MEMORY, width // 3)
        self.entry = nn.Linear(inputs + self.remembered, width)
        self.context = nn.Sequential(*(Context(width, 2**step) for step in range(reach)))

    def forward(self, inputs: Sequence[Tensor], grid: torch.Size, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """Inputs of shape (any, tiles) -> the summary, (width, tiles), and the memory for the next frame."""
        if memory is None:
            memory = inputs[0].new_zeros(self.remembered, *grid)
        summary = self._summary(torch.cat([*inputs, memory.flatten(1)]), grid)
        return summary, _remembered(memory, summary[: self.remembered])

    def _summary(self, inputs: Tensor, grid: torch.Size) -> Tensor:
        blocks: Any = self.context
        sizes = {"inputs": len(inputs), "width": self.width, "narrow": blocks[0].gather.out_features}
        if native.is_supported("share_context", inputs, *self.parameters(), **sizes):
            for index, block in enumerate(blocks, 1):
                inputs = block.natively(
                    inputs, grid, self.entry if index == 1 else None, _LEAK if index == len(blocks) else 1.0
                )
            return inputs
        hidden = self.context(self.entry(inputs.T).view(*grid, -1))
        return functional.leaky_relu(hidden, _LEAK).flatten(0, 2).T


def _remembered(memory: Tensor, newest: Tensor) -> Tensor:
    """The memory, (features, *grid), moved towards the tanh of the `newest` features, (features, tiles)."""
    if native.is_supported("remember", newest, memory):
        return native.call("remember", memory=memory.flatten(1), newest=newest, renewal=_RENEWAL).view(memory.shape)
    # On some processors, torch's own tanh takes eight times as long as its sigmoid.
    return torch.lerp(memory, (2 * (2 * newest).sigmoid() - 1).reshape_as(memory), _RENEWAL)

"""A small spatial network that corrects the Kalman estimate, where the tiles' independent coefficients cannot."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import blur, downsample, upsample
from pkf_torch.video.networks.layers import LEAK, soft_clipped, zero_initialised

# At half size, a picture has four samples of luma and two of chroma.
_SAMPLES = 6


def _activated(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(Convolution(inputs, outputs), nn.LeakyReLU(LEAK, inplace=True))


def _halved(pictures: Tensor) -> Tensor:
    return torch.cat([functional.pixel_unshuffle(pictures[:, :1], 2), downsample(pictures[:, 1:], 2)], 1)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.change = nn.Sequential(_activated(width, width), zero_initialised(Convolution(width, width)))

    def forward(self, hidden: Tensor) -> Tensor:
        return self.change(hidden).add_(hidden)


class Refiner(nn.Module):
    """A U-Net of two levels, at a half and a quarter of the size, which have `width` and `deep` channels.

    It is shown `views` other pictures of the scene. `blocks` counts the residual blocks of the upper level. If it
    `blends`, it also takes a share of the last view, which is then another estimate. With `colour_edges`, it can
    give back chroma at full size.
    """

    def __init__(
        self,
        width: int,
        deep: int,
        *,
        views: int,
        blocks: int = 0,
        blends: bool = False,
        colour_edges: bool = False,
        summary_width: int | None = None,
    ) -> None:
        super().__init__()
        # The estimate, what was removed, each view, and as many channels again for the colour and the level.
        self.entry = _activated((3 + views) * _SAMPLES, width)
        self.down = nn.Conv2d(width, deep, 2, stride=2)
        self.context = None if summary_width is None else nn.Linear(summary_width, deep, bias=False)
        self.middle = nn.Sequential(_activated(deep, deep), _activated(deep, deep), _Residual(deep))
        self.up = nn.ConvTranspose2d(deep, width, 2, stride=2)
        self.blocks = nn.Sequential(*(_Residual(width) for _ in range(blocks)))
        self.exit = nn.Sequential(_activated(width, width), zero_initialised(Convolution(width, 8 + blends)))
        self.colour_edges = zero_initialised(nn.Conv2d(width, 1, 1)) if colour_edges else None
        for layer in (self.entry, *self.middle, *self.blocks, self.exit[0]):
            nn.init.kaiming_normal_(next(layer.parameters()), LEAK)

    def forward(
        self,
        estimate: Tensor,
        observation: Tensor,
        views: Sequence[Tensor],
        level: Tensor,
        summary: Tensor | None = None,
    ) -> Tensor:
        """The pictures are in opponent colours. `level` is the damage's standard deviation, (batch, 1, 1, 1).

        `summary` is what the Kalman filter's network made of each tile: (batch, rows, columns, width).
        """
        own = _halved(estimate)
        smooth = blur(torch.cat([own[:, :4].mean(1, keepdim=True), own[:, 4:]], 1), 2)
        # Measuring in units that follow the damage lets one network serve every level.
        unit = (level + 3 / 255).sqrt() * 0.25
        detail = own - torch.cat([smooth[:, :1].expand(-1, 3, -1, -1), smooth], 1)
        removed = (_halved(observation) - own) / (level + 1 / 255)
        inputs = [
            soft_clipped(detail / (2 * unit)),
            removed,
            *(soft_clipped((_halved(view) - own) / unit) for view in views),
            smooth - 0.3,
            (level.log() / 2 + 2).expand_as(smooth[:, :1]),
            removed[:, :4].mean(1, keepdim=True),
            torch.ones_like(smooth[:, :1]),
        ]
        fine = self.entry(torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last))
        coarse = self.down(fine)
        if self.context is not None:
            context = self.context(summary).permute(0, 3, 1, 2) / 4
            coarse = coarse + functional.interpolate(context, coarse.shape[2:], mode="bilinear", align_corners=True)
        fine = self.up(self.middle(functional.leaky_relu_(coarse, LEAK))).add_(fine)
        fine = self.exit[0](self.blocks(fine))
        outputs = self.exit[1](fine).to(estimate).contiguous()
        change = outputs[:, :8] * (unit / 4 * level / (level + 2 / 255))
        if outputs.shape[1] > 8:
            estimate = torch.lerp(estimate, views[-1], upsample((outputs[:, 8:] - 1).sigmoid(), estimate.shape[2:]))
        # The last two channels say how much of the chroma that was removed to give back.
        luma = functional.pixel_shuffle(change[:, :4], 2)
        chroma = torch.addcmul(change[:, 4:6], change[:, 6:], removed[:, 4:])
        chroma = upsample(chroma, estimate.shape[2:])
        if self.colour_edges is not None:
            share = upsample((self.colour_edges(fine).to(estimate) - 4).sigmoid(), estimate.shape[2:])
            chroma = torch.lerp(chroma, observation[:, 1:] - estimate[:, 1:], share)
        return estimate + torch.cat([luma, chroma], 1)

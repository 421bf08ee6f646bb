"""A small spatial network that corrects the Kalman estimate, where the tiles' independent coefficients cannot."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import blur, downsample, upsample
from pkf_torch.video.networks.layers import LEAK, soft_clipped, zero_initialised

# At half size, a picture has four samples of luma and two of chroma.
_SAMPLES = 6


class _Activated(nn.Sequential):
    """A convolution and a leaky ReLU. As a sequence, it gives the weights the names that files have."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(Convolution(inputs, outputs))

    def forward(self, pictures: Tensor) -> Tensor:
        return self[0](pictures, leak=LEAK)


def _halved(pictures: Tensor) -> Tensor:
    return torch.cat([functional.pixel_unshuffle(pictures[:, :1], 2), downsample(pictures[:, 1:], 2)], 1)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.change = nn.Sequential(_Activated(width, width), zero_initialised(Convolution(width, width)))

    def forward(self, hidden: Tensor) -> Tensor:
        return self.change[1](self.change[0](hidden), added=hidden)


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
        self.entry = _Activated((3 + views) * _SAMPLES, width)
        self.down = nn.Conv2d(width, deep, 2, stride=2)
        self.context = None if summary_width is None else nn.Linear(summary_width, deep, bias=False)
        self.middle = nn.Sequential(_Activated(deep, deep), _Activated(deep, deep), _Residual(deep))
        self.up = nn.ConvTranspose2d(deep, width, 2, stride=2)
        self.blocks = nn.Sequential(*(_Residual(width) for _ in range(blocks)))
        self.exit = nn.Sequential(_Activated(width, width), zero_initialised(Convolution(width, 8 + blends)))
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
        inputs = _inputs(estimate, observation, views, level)
        fine = self.entry(inputs)
        context = None if self.context is None else self.context(summary) / 4
        fine = self._up(self.middle(self._down(fine, context)), fine)
        fine = self.exit[0](self.blocks(fine))
        outputs = self.exit[1](fine).to(estimate)
        share = None if self.colour_edges is None else (_pointwise(self.colour_edges, fine).to(estimate) - 4).sigmoid()
        if outputs.shape[1] > 8:
            estimate = torch.lerp(estimate, views[-1], upsample((outputs[:, 8:] - 1).sigmoid(), estimate.shape[2:]))
        elif native.is_supported("refiner_output", outputs, estimate, observation, share, level, **_sides(estimate)):
            pictures = {"estimate": estimate, "observation": observation, "outputs": outputs.permute(0, 2, 3, 1)}
            return native.call("refiner_output", **pictures, share=share, levels=level.flatten())
        removed_chroma = inputs[:, _SAMPLES + 4 : 2 * _SAMPLES]
        return _corrected(estimate, observation, outputs, removed_chroma, share, level)

    def _down(self, fine: Tensor, context: Tensor | None) -> Tensor:
        """`context` has its channels last."""
        weight, bias = self.down.weight, self.down.bias
        if native.is_supported("convolve_down", fine, context, weight, bias, outputs=len(weight)):
            layer = {"weights": weight.permute(2, 3, 1, 0), "bias": bias, "slope": LEAK}
            coarse = native.call("convolve_down", source=fine.permute(0, 2, 3, 1), context=context, **layer)
            return coarse.permute(0, 3, 1, 2)
        coarse = self.down(fine)
        if context is not None:
            context = context.permute(0, 3, 1, 2)
            coarse = coarse + functional.interpolate(context, coarse.shape[2:], mode="bilinear", align_corners=True)
        return functional.leaky_relu_(coarse, LEAK)

    def _up(self, coarse: Tensor, fine: Tensor) -> Tensor:
        weight, bias = self.up.weight, self.up.bias
        if native.is_supported("convolve_up", coarse, fine, weight, bias, outputs=fine.shape[1]):
            source, added = (part.permute(0, 2, 3, 1) for part in (coarse, fine))
            weights = weight.permute(2, 0, 3, 1)
            total = native.call("convolve_up", source=source, weights=weights, bias=bias, added=added)
            return total.permute(0, 3, 1, 2)
        return self.up(coarse).add_(fine)


def _pointwise(layer: nn.Conv2d, features: Tensor) -> Tensor:
    """A convolution of 1 × 1, which is quicker as a product."""
    return functional.linear(features.permute(0, 2, 3, 1), layer.weight.flatten(1), layer.bias).permute(0, 3, 1, 2)


def _sides(pictures: Tensor) -> dict[str, int]:
    return {"height": pictures.shape[2], "width": pictures.shape[3]}


def _unit(level: Tensor) -> Tensor:
    """Measuring in units that follow the damage lets one network serve every level."""
    return (level + 3 / 255).sqrt() * 0.25


def _inputs(estimate: Tensor, observation: Tensor, views: Sequence[Tensor], level: Tensor) -> Tensor:
    """What the network is shown, at half size and with the channels last in memory."""
    smooth = blur(downsample(estimate, 2), 2)
    used = (estimate, observation, *views, level)
    if len(views) == 1 and native.is_supported("refiner_inputs", *used, **_sides(estimate)):
        pictures = {"estimate": estimate, "observation": observation, "view": views[0], "smooth": smooth}
        return native.call("refiner_inputs", **pictures, levels=level.flatten()).permute(0, 3, 1, 2)
    own, unit = _halved(estimate), _unit(level)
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
    return torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last)


def _corrected(
    estimate: Tensor, observation: Tensor, outputs: Tensor, removed_chroma: Tensor, share: Tensor | None, level: Tensor
) -> Tensor:
    """The estimate, changed as the network's outputs say. `share` of its chroma is the observation's."""
    change = outputs[:, :8].contiguous() * (_unit(level) / 4 * level / (level + 2 / 255))
    luma = functional.pixel_shuffle(change[:, :4], 2)
    # The last two channels say how much of the chroma that was removed to give back.
    chroma = upsample(torch.addcmul(change[:, 4:6], change[:, 6:], removed_chroma), estimate.shape[2:])
    if share is not None:
        chroma = torch.lerp(chroma, observation[:, 1:] - estimate[:, 1:], upsample(share, estimate.shape[2:]))
    return estimate + torch.cat([luma, chroma], 1)

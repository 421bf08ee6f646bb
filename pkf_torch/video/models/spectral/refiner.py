"""A small spatial network that corrects the Kalman estimate, where the tiles' independent coefficients cannot."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.imaging import blur, downsample, upsample
from pkf_torch.video.models.spectral.layers import soft_clipped
from pkf_torch.video.models.spectral.unet import UNet

# At half size, a picture has four samples of luma and two of chroma.
_SAMPLES = 6


def _halved(pictures: Tensor) -> Tensor:
    return torch.cat([functional.pixel_unshuffle(pictures[:, :1], 2), downsample(pictures[:, 1:], 2)], 1)


class Refiner(UNet):
    """A U-Net of two levels, at a half and a quarter of the size, which have `width` and `deep` channels.

    It is shown `views` other pictures of the scene. `blocks` counts the residual blocks of the upper level. If it
    `blends`, it also takes a share of the last view, which is then another estimate.
    """

    def __init__(
        self,
        width: int,
        deep: int,
        *,
        views: int,
        blocks: int = 0,
        blends: bool = False,
        summary_width: int | None = None,
    ) -> None:
        # The estimate, what was removed, each view, and as many channels again for the colour and the level.
        inputs = (3 + views) * _SAMPLES
        super().__init__(inputs, 8 + blends, width, deep, blocks=blocks, context_width=summary_width)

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
        outputs = self.run(inputs, summary).to(estimate)
        if outputs.shape[1] > 8:
            estimate = torch.lerp(estimate, views[-1], upsample((outputs[:, 8:] - 1).sigmoid(), estimate.shape[2:]))
        elif native.is_supported("refiner_output", outputs, estimate, observation, level, **_sides(estimate)):
            pictures = {"estimate": estimate, "observation": observation, "outputs": outputs.permute(0, 2, 3, 1)}
            return native.call("refiner_output", **pictures, levels=level.flatten())
        removed_chroma = inputs[:, _SAMPLES + 4 : 2 * _SAMPLES]
        return _corrected(estimate, outputs, removed_chroma, level)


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


def _corrected(estimate: Tensor, outputs: Tensor, removed_chroma: Tensor, level: Tensor) -> Tensor:
    """The estimate, changed as the network's outputs say."""
    change = outputs[:, :8].contiguous() * (_unit(level) / 4 * level / (level + 2 / 255))
    luma = functional.pixel_shuffle(change[:, :4], 2)
    # The last two channels say how much of the chroma that was removed to give back.
    chroma = upsample(torch.addcmul(change[:, 4:6], change[:, 6:], removed_chroma), estimate.shape[2:])
    return estimate + torch.cat([luma, chroma], 1)

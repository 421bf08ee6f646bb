"""The shipped source of realism's update: a network sets a and the innovation in d = a · warp(d) + innovation.

The innovation is detail that the network draws, and its chosen shares of the estimate's own detail, of what denoising
removed, and of process noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.imaging import blur, per_item
from pkf_torch.video.models.process_noise import ProcessNoise
from pkf_torch.video.models.spectral.layers import soft_clipped
from pkf_torch.video.models.spectral.unet import UNet

# Even on a still picture, what was invented fades by this share in each frame.
_LEAK = 0.03
# The damage at which half of the offset is allowed. Clean frames get none.
_SLIGHT_DAMAGE = 1.5 / 255


class DetailEvidence(NamedTuple):
    """What the network is shown. The planes are grey levels at the output's size, (batch, 1, height, width)."""

    luma: Tensor  # of least error
    removed: Tensor  # by denoising
    noise: Tensor
    predicted: Tensor | None  # the last offset, where things are now
    colours: Tensor  # the RGB picture at half the size, rounded up
    change: Tensor | None  # in its grey level, along the motion
    levels: Tensor  # (batch, 3): standard deviations of all the damage, of the noise and of a codec's error


class DetailNetwork(UNet):
    """The update for one scale. It works at half the output's size."""

    def __init__(self, scale: int, width: int, deep: int) -> None:
        super().__init__(24, 8, width, deep)
        self.scale = scale
        gains = self.get_parameter("exit.1.bias")[4:7]
        # With no gain at all, noise would have no gradient to grow by.
        nn.init.constant_(gains, 0.1)
        # Training is quick to learn where giving back what was removed does harm, and slow to learn where it helps.
        nn.init.constant_(gains[1], 0.4)

    def forward(self, evidence: DetailEvidence) -> Tensor:
        """This frame's offset."""
        luma, predicted = evidence.luma, evidence.predicted
        level = evidence.levels[:, 0]
        # Measuring in units that follow the damage lets one network serve every level.
        unit = (level + 3 / 255).sqrt() / 8
        reach = unit if self.scale > 1 else unit * level.square() / (level.square() + _SLIGHT_DAMAGE**2)
        is_first = torch.full_like(level, predicted is None)
        predicted = torch.zeros_like(luma) if predicted is None else predicted
        change = torch.zeros_like(evidence.colours[:, :1]) if evidence.change is None else evidence.change
        planes = [luma - blur(luma, 2), evidence.removed, evidence.noise, predicted]
        constants = torch.cat([evidence.levels.log() / 2 + 2.2, is_first[:, None]], 1)
        inputs = _inputs(planes, evidence.colours, change, constants, unit)
        return _offset(self.run(inputs).to(luma), inputs, predicted, reach)


def _inputs(planes: list[Tensor], colours: Tensor, change: Tensor, constants: Tensor, unit: Tensor) -> Tensor:
    """At half the size, with even sides, and with the channels last in memory."""
    if native.is_supported("detail_inputs", *planes, colours, change, constants, unit):
        rows, columns = (side + side % 2 for side in colours.shape[2:])
        fine_planes = dict(zip(("detail", "removed", "noise", "predicted"), planes, strict=True))
        others = {"colours": colours, "change": change, "constants": constants, "units": unit}
        return native.call("detail_inputs", **fine_planes, **others, rows=rows, columns=columns).permute(0, 3, 1, 2)
    unit = per_item(unit)
    scales = torch.cat([0.5 / unit, 1.5 / unit, torch.full_like(unit, 0.5), 2 / unit], 1)
    fine = functional.pixel_unshuffle(_padded(torch.cat(planes, 1), 4) * scales, 2)
    coarse = _padded(torch.cat([2 * colours - 1, change.abs() / unit], 1), 2)
    inputs = [soft_clipped(torch.cat([fine, coarse], 1)), constants[..., None, None].expand(-1, -1, *fine.shape[2:])]
    return torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last)


def _padded(pictures: Tensor, multiple: int) -> Tensor:
    height, width = pictures.shape[2:]
    return functional.pad(pictures, (0, -width % multiple, 0, -height % multiple), mode="replicate")


def _offset(outputs: Tensor, inputs: Tensor, predicted: Tensor, reach: Tensor) -> Tensor:
    """The outputs are four pixels of detail, a gain for each of the first three planes, and the logit of a."""
    if native.is_supported("detail_offset", outputs, inputs, predicted, reach):
        maps = {"outputs": outputs.permute(0, 2, 3, 1), "inputs": inputs.permute(0, 2, 3, 1)}
        return native.call("detail_offset", **maps, predicted=predicted, reach=reach, most_kept=1 - _LEAK)
    drawn, gains, decay = outputs.split([4, 3, 1], 1)
    innovation = drawn + (gains[:, :, None] * inputs[:, :12].unflatten(1, (3, 4))).sum(1)
    decay = decay.sigmoid() * (1 - _LEAK)
    innovation = innovation * per_item(reach) * (1.5 - decay)
    both = functional.pixel_shuffle(torch.cat([innovation, decay.expand_as(innovation)], 1), 2)
    innovation, decay = both[..., : predicted.shape[2], : predicted.shape[3]].split(1, 1)
    return torch.addcmul(innovation, decay, predicted)


class Detail(nn.Module):
    """A network for each scale, and the process noise that they draw on."""

    def __init__(self, *, width: int, deep_channels: int) -> None:
        super().__init__()
        self.by1 = DetailNetwork(1, width, deep_channels)
        self.by2 = DetailNetwork(2, width, deep_channels)
        self.by4 = DetailNetwork(4, width, deep_channels)
        self.process_noise = ProcessNoise()

    def at(self, scale: int) -> DetailNetwork:
        return {1: self.by1, 2: self.by2, 4: self.by4}[scale]

    def unused_at(self, scale: int | None) -> list[nn.Module]:
        return [part for part in (self.by1, self.by2, self.by4) if part.scale != scale]

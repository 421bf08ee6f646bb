"""The perceptual filter: a network sets a and the innovation in d = a · warp(d) + innovation, in luma."""

import functools

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.video.models.process_noise import ProcessNoise
from pkf_torch.video.models.recurrent.banding import in_bands
from pkf_torch.video.models.recurrent.estimate import Estimate
from pkf_torch.video.models.recurrent.layers import (
    Pointwise,
    ResidualBlock,
    UNet,
    as_features,
    box_blur,
    convolution,
    luma,
)

NOISE_CHANNELS = 4
# Even on a still picture, what was invented fades by this share in each frame.
_LEAK = 0.03


class RealismNetwork(nn.Module):
    """One U-Net serves every scale, and each scale has a few layers of its own. `width` is the filter's."""

    _REACH = 20

    def __init__(self, *, width: int, middle_width: int) -> None:
        super().__init__()
        self.width = width
        self.enter = convolution(4 + NOISE_CHANNELS, width, bias=True)
        self.read = Pointwise(2 * width, width, 0.5)
        self.unet = UNet((width, middle_width), down=(1, 2), up=(1,))
        areas = {str(scale): scale**2 for scale in (1, 2, 4)}
        self.join = nn.ModuleDict({key: convolution(max(8, 2 * area), width, 0.5) for key, area in areas.items()})
        self.body = nn.ModuleDict({key: ResidualBlock(width) for key in areas})
        self.leave = nn.ModuleDict(
            {key: convolution(width, area // 8 * 8 + 8, 0.02, bias=True) for key, area in areas.items()}
        )
        self.process_noise = ProcessNoise()

    def unused_at(self, scale: int) -> list[nn.Module]:
        """The layers that serve only other scales."""
        return [layers[key] for layers in (self.join, self.body, self.leave) for key in layers if key != str(scale)]

    def forward(self, estimate: Estimate, picture: Tensor, predicted: Tensor, noise: Tensor) -> Tensor:
        """This frame's offset d, (batch, 1, height, width) at the output's size.

        Args:
            estimate: the filter's or the smoother's.
            picture: that of least error, at the output's size.
            predicted: the last offset, moved along the motion.
            noise: standard normal, (batch, 4, height, width) at the frame's size.
        """
        scale = picture.shape[3] // estimate.picture.shape[3]
        brightness = luma(picture)
        large = torch.cat([20 * predicted, 20 * (brightness - box_blur(brightness))], 1)
        planes = [6 * (estimate.frame - estimate.picture), 3 * luma(estimate.picture) - 1.35, 0.3 * noise]
        maps = [as_features(planes, self.enter), functional.pixel_unshuffle(large, scale), *estimate.features]
        outputs = in_bands(functools.partial(self._outputs, str(scale)), maps, margin=self._REACH)
        outputs = outputs.to(picture.dtype).contiguous()
        decay = functional.interpolate((1 - _LEAK) * outputs[:, -1:].sigmoid(), scale_factor=scale)
        innovation = 0.03 * functional.pixel_shuffle(outputs[:, : scale**2], scale)
        return decay * predicted + innovation

    def _outputs(self, key: str, planes: Tensor, folded: Tensor, *features: Tensor) -> Tensor:
        entered = in_bands(self._entered, [planes, *features], margin=1)
        context, _ = self.unet(entered)
        join = self.join[key]
        assert isinstance(join, nn.Conv2d)
        folded = functional.pad(folded, (0, 0, 0, 0, 0, join.in_channels - folded.shape[1]))
        context = in_bands(functools.partial(_joined, join), [context, folded], margin=1, into=context)
        return self.leave[key](self.body[key](context))

    def _entered(self, planes: Tensor, *features: Tensor) -> Tensor:
        return self.enter(planes, added=self.read(*features))


def _joined(join: nn.Conv2d, context: Tensor, folded: Tensor) -> Tensor:
    return join(as_features([folded], join), added=context)

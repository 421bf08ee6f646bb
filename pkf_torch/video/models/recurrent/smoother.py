"""The two-filter smoother, which joins the estimates of one filter run forwards and run backwards."""

import torch
from torch import Tensor, nn

from pkf_torch.video.models.recurrent.banding import in_bands
from pkf_torch.video.models.recurrent.estimate import Estimate, Readout
from pkf_torch.video.models.recurrent.layers import Pointwise, UNet, as_features, convolution, luma


class TwoFilterSmoother(nn.Module):
    """x = x_past + G (x_future − x_past), with a G for each pixel and colour. `width` is the filter's."""

    def __init__(self, *, width: int, middle_width: int) -> None:
        super().__init__()
        self.width = width
        self.enter = convolution(8, width, bias=True)
        self.read = Pointwise(4 * width, width, 0.5)
        self.unet = UNet((width, middle_width), down=(1, 1), up=(1,))
        self.leave = convolution(width, 8, 0.02, bias=True)
        self.write = Pointwise(width, 2 * width, 0.02)
        self.readout = Readout(width)

    def forward(self, past: Estimate, future: Estimate) -> Estimate:
        """Both are of one frame."""
        difference = future.picture - past.picture
        brightness = luma(past.picture)
        planes = [12 * difference, 6 * (past.frame - past.picture), 3 * brightness - 1.35, torch.ones_like(brightness)]
        both = [*past.features, *future.features]
        top, _ = self.unet(in_bands(self._entered, [as_features(planes, self.enter), *both], margin=1))
        correction, gain, is_damaged = self.leave(top)[:, :7].to(difference.dtype).contiguous().split([3, 3, 1], 1)
        picture = past.picture + gain.sigmoid() * difference + 0.05 * is_damaged.sigmoid() * correction
        return past._replace(picture=picture, features=(in_bands(self._joined, [top, *both]),))

    def _entered(self, planes: Tensor, *features: Tensor) -> Tensor:
        return self.enter(planes, added=self.read(*features))

    def _joined(self, top: Tensor, *features: Tensor) -> Tensor:
        past_top, past_fine, future_top, future_fine = (part.to(top.dtype) for part in features)
        total = torch.cat([past_top + future_top, past_fine + future_fine], 1)
        return self.write(top).add_(total, alpha=0.5)

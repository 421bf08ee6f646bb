"""What the filter makes of a frame, and reading that out at a larger size."""

import functools
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.imaging import bicubic
from pkf_torch.video.models.recurrent.banding import in_bands
from pkf_torch.video.models.recurrent.layers import Pointwise, ResidualBlock, convolution

# The sides of a frame are multiples of this.
ALIGNMENT = 8


class DamageLevels(NamedTuple):
    """The order of the variances that the filter estimates. Chroma is RGB less the luma."""

    luma: Tensor
    chroma: Tensor
    coarse_luma: Tensor  # of the means of 4 × 4 pixels
    coarse_chroma: Tensor
    codec: Tensor  # of the error that a codec added
    estimate: Tensor  # of the error that is left


class Estimate(NamedTuple):
    """Each map is (batch, channels, rows, columns).

    Attributes:
        frame: the observation.
        picture: the RGB picture of least error.
        features: the U-Net's top level, and the state's fine features.
        log_levels: log10 of each of the `DamageLevels`, at an eighth of the frame's size.
        motion: where each point was in the last frame.
    """

    frame: Tensor
    picture: Tensor
    features: tuple[Tensor, ...]
    log_levels: Tensor
    motion: Tensor


class Readout(nn.Module):
    """Super-resolution: what an estimate's features know beyond bicubic interpolation."""

    _REACH = 4

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = Pointwise(2 * width, width)
        self.body = ResidualBlock(width)
        self.leave = nn.ModuleDict({str(scale): convolution(width, max(16, 3 * scale**2), 0.02) for scale in (2, 4)})

    def forward(self, estimate: Estimate, scale: int) -> Tensor:
        """The picture at `scale` times the size. Its gradient trains only the detail."""
        if scale == 1:
            return estimate.picture
        return bicubic(estimate.picture.detach(), scale) + self.detail(estimate, scale)

    def detail(self, estimate: Estimate, scale: int) -> Tensor:
        folded = in_bands(functools.partial(self._folded, scale), estimate.features, margin=self._REACH)
        return functional.pixel_shuffle(folded.to(estimate.picture.dtype).contiguous(), scale).mul_(0.1)

    def _folded(self, scale: int, *features: Tensor) -> Tensor:
        return self.leave[str(scale)](self.body(self.enter(*features)))[:, : 3 * scale**2]

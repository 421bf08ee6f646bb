"""Motion by coarse-to-fine Lucas–Kanade, with one network that corrects the step at every level."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.imaging import downsample, upsample
from pkf_torch.ops.motion import from_pixels, in_pixels, slopes, warp
from pkf_torch.video.models.recurrent.layers import Pointwise, as_features, box_blur, convolution, residual_blocks

# The side, in a level's pixels, of the cells that share a vector.
CELL = 4
_MOST_LEVELS = 6
_SMALLEST_SIDE = 12


def pyramid(picture: Tensor) -> list[Tensor]:
    """The picture for each pass, coarsest first. The last two are at full size, padded so that every level halves."""
    height, width = picture.shape[2:]
    count = max(1, min(_MOST_LEVELS, int(math.log2(min(height, width) / _SMALLEST_SIDE)) + 1))
    multiple = CELL * 2 ** (count - 1)
    levels = [functional.pad(picture, (0, -width % multiple, 0, -height % multiple), "replicate")] * 2
    for _ in range(count - 1):
        levels.append(functional.avg_pool2d(levels[-1], 4, 2, 1, count_include_pad=False))
    return levels[::-1]


def without_padding(motion: Tensor, size: torch.Size) -> Tensor:
    """The last pass's motion, for the picture of this size that the pyramid was made from."""
    return from_pixels(in_pixels(motion)[..., : size[0] // CELL, : size[1] // CELL])


class MotionNetwork(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = Pointwise(48, width)
        self.body = residual_blocks(width, 2)
        self.leave = convolution(width, 8, 0.02)

    def forward(self, previous: Tensor, current: Tensor) -> list[Tensor]:
        """Where each cell of one luma was in the one before, after each pass over their `pyramid`."""
        motions: list[Tensor] = []
        for before, now in zip(pyramid(previous), pyramid(current), strict=True):
            cells = tuple(side // CELL for side in now.shape[2:])
            start = upsample(motions[-1].detach(), cells) if motions else now.new_zeros(len(now), 2, *cells)
            motions.append(self._refined(start, warp(before, start, "bilinear"), now))
        return motions

    def _refined(self, motion: Tensor, moved: Tensor, current: Tensor) -> Tensor:
        dx, dy = slopes(moved)
        change = current - moved
        pairs = ((dx, dx), (dy, dy), (dx, dy), (dx, change), (dy, change), (change, change))
        products = torch.cat([downsample(first * second, CELL) for first, second in pairs], 1)
        xx, yy, xy, xt, yt, tt = box_blur(products).split(1, 1)

        # Lucas and Kanade's step, in pixels, with a ridge where the picture is flat or the change is unexplained.
        ridge = 0.03 * tt + 0.02 * (xx + yy) + 1e-6
        determinant = (xx + ridge) * (yy + ridge) - xy * xy
        step = torch.cat([(yy + ridge) * xt - xy * yt, (xx + ridge) * yt - xy * xt], 1) / determinant
        step = step.clamp(-2, 2)

        flow = CELL * in_pixels(motion)
        smooth = box_blur(flow)
        roughness = (flow - smooth).clamp(-3, 3)
        spread = (flow - box_blur(box_blur(smooth))).clamp(-3, 3)
        energy = xx + yy + tt + 1e-5
        patch = functional.pixel_unshuffle(moved, CELL)
        inputs = [
            (patch - patch.mean(1, keepdim=True)) * (energy.rsqrt() / 4),
            functional.pixel_unshuffle(change, CELL) * (energy.rsqrt() / 2),
            products / energy,
            step,
            roughness,
            spread,
            (torch.cat([energy, xx + yy + 1e-6, tt + 1e-6], 1).log10() + 3) / 2,
            torch.ones_like(tt),
        ]
        outputs = self.leave(self.body(self.enter(as_features(inputs, self.enter))))
        correction, trust, smoothing = outputs[:, :4].to(flow).contiguous().split([2, 1, 1], 1)
        flow = flow + (trust + 1).sigmoid() * step - smoothing * spread + correction / 2
        return from_pixels(flow / CELL)

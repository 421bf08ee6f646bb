"""Bringing restored pictures to the size that was asked for."""

from dataclasses import dataclass, replace
from fractions import Fraction

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.frames import MOST_PIXELS
from pkf_torch.ops.resampling import lanczos
from pkf_torch.video.chains import SCALES
from pkf_torch.video.files.info import Frame, VideoInfo

# A shape that is this near to the frame's fills it, and a factor that is this near to a model's scale takes that.
_NEAR = 0.01


@dataclass(frozen=True)
class Sizing:
    """A factor, or else the `height` and perhaps the `width` of upright frames with square pixels."""

    scale: float | None = None
    width: int | None = None
    height: int | None = None

    @property
    def is_given(self) -> bool:
        return self.scale is not None or self.height is not None

    @property
    def resizes(self) -> bool:
        return self.is_given and self.scale != 1

    def applied_to(self, info: VideoInfo) -> VideoInfo:
        """A factor keeps the pixels' shape. Sides that must be rounded are even, as 4:2:0 needs."""
        if self.height is None:
            scale = self.scale or 1
            sides = (side * scale for side in (info.height, info.width))
            return info.resized(*(_even(side) if scale % 1 else round(side) for side in sides))
        shape = info.width * info.pixel_aspect / info.height
        if info.is_on_its_side:
            sized = info.resized(self.width or _even(self.height / shape), self.height)
        else:
            sized = info.resized(self.height, self.width or _even(self.height * shape))
        return replace(sized, pixel_aspect=Fraction(1))

    def model_scale(self, info: VideoInfo) -> int:
        """The least that gives the pictures enough pixels both ways, short of the limit on a frame's size."""
        height, width = size_within(self.applied_to(info), info.width * info.pixel_aspect / info.height)
        factor = self.scale or max(height / info.height, width / info.width)
        possible = [scale for scale in SCALES if scale**2 * info.width * info.height <= MOST_PIXELS]
        return next((scale for scale in possible if scale >= factor * (1 - _NEAR)), possible[-1])

    def resampled(self, frame: Frame, picture: Tensor, source: VideoInfo) -> Frame:
        """A frame of the `source` with its restored picture, at the size that was asked for."""
        output = self.applied_to(source)
        size = whole = (output.height, output.width)
        if self.height is not None:
            # A broadcast may change its shape on the way.
            size = size_within(output, source.width * (frame.pixel_aspect or source.pixel_aspect) / source.height)
            frame = frame._replace(pixel_aspect=None)
        if picture.shape[1:] == size == whole:
            return frame.with_colours(picture)
        frame = frame.without_origin()
        if size != whole:
            # Alpha and the excess are otherwise stretched over the whole frame as it is written.
            alpha = letterboxed(frame.picture[3:], size, whole).clamp(0, 1)
            excess = None if frame.excess is None else letterboxed(frame.excess, size, whole)
            frame = frame._replace(picture=torch.cat([alpha.new_zeros(3, *whole), alpha]), excess=excess)
        return frame.with_colours(letterboxed(picture, size, whole).clamp(0, 1))


def size_within(info: VideoInfo, shape: Fraction) -> tuple[int, int]:
    """The largest height and width in such frames at which a picture is shown `shape` times as wide as high."""
    stored = shape / info.pixel_aspect
    height, width = min(info.height, _even(info.width / stored)), min(info.width, _even(info.height * stored))
    misfit = abs(info.height * stored - info.width)
    fills = misfit <= max(_NEAR * info.width, float(stored), 1)
    return (info.height, info.width) if fills else (height, width)


def letterboxed(picture: Tensor, size: tuple[int, int], whole: tuple[int, ...]) -> Tensor:
    """At `size`, in the middle of zeros. It starts on an even pixel, so that no chroma sample straddles its edge."""
    down, across = whole[0] - size[0], whole[1] - size[1]
    top, left = down // 4 * 2, across // 4 * 2
    picture = lanczos(picture, size)
    return functional.pad(picture, (left, across - left, top, down - top)) if down or across else picture


def _even(side: float | Fraction) -> int:
    return max(2 * round(side / 2), 2)

"""Alpha, which the filters do not see: keeping its edge clean, and moving it with the picture in new frames."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.between import between, ends_of
from pkf_torch.video.files.info import Frame

# As many lost frames as are made from both sides.
_LONGEST_GAP = 12
# About as far as enlarging mixes pixels.
_BLEED_PIXELS = 8
# Under less alpha than this, a colour is too coarsely stored to be trusted.
_FAINT = 1 / 16


def with_bled_edges(picture: Tensor) -> Tensor:
    """A picture, (3 or 4, height, width), whose visible colours reach on under the clear pixels beside them."""
    if len(picture) < 4 or picture[3].min() >= _FAINT:
        return picture
    colours, alpha = picture[:3], picture[3:]
    weights = alpha
    is_known = alpha >= _FAINT
    for _ in range(_BLEED_PIXELS):
        total, weight = (functional.avg_pool2d(part, 3, 1, 1) for part in (colours * weights, weights))
        is_reached = ~is_known & (weight > 0)
        colours = torch.where(is_reached, total / weight.clamp_min(1e-12), colours)
        weights = torch.where(is_reached, _FAINT, weights)
        is_known = is_known | is_reached
    return torch.cat([colours, alpha])


def with_alpha_between(frames: Iterable[Frame]) -> Iterator[Frame]:
    """The frames, with the alpha of invented ones made from the real frames on both sides of a short gap."""
    before = None
    gap: list[Frame] = []
    for frame in frames:
        if frame.invented and before is not None and len(frame.picture) == 4 and len(gap) < _LONGEST_GAP:
            gap.append(frame)
            continue
        if gap and before is not None and not frame.invented:
            ends = ends_of(before.picture[None], frame.picture[None])
            for index, lost in enumerate(gap):
                time = (index + 1) / (len(gap) + 1)
                nearer = before if time <= 0.5 else frame
                picture = nearer.picture if ends.is_cut.any() else between(ends, time, 1).pixels[0].clamp(0, 1)
                gap[index] = lost._replace(picture=torch.cat([lost.picture[:3], picture[3:]]), origin=None)
        yield from (*gap, frame)
        before, gap = None if frame.invented else frame, []
    yield from gap

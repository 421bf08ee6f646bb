"""How much a video changes along its motion. It needs no truth, and sees flicker of brightness and colour."""

import math

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.metrics.meter import Meter, ratio
from pkf_torch.ops.bands import fit
from pkf_torch.ops.flow import dense_flow, inside
from pkf_torch.ops.motion import warp

# Where the motion there and back misses by more pixels than this, something was hidden or revealed.
_MISS = 1.0
# The motion is found in pictures of at most this many pixels.
_FLOW_PIXELS = 80_000


class WarpingMeter(Meter):
    """The second video gives only the motion."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor] | None = None
        self._error = 0.0
        self._frames = 0
        self._latest = math.nan

    def update(self, frame: Tensor, truth: Tensor) -> None:
        frame = frame[None].clone()
        guide = truth.mean(0)[None, None]
        if self._last is not None:
            pair = torch.cat([guide, self._last[1]])
            halvings = max(math.ceil(math.log2(guide.numel() / _FLOW_PIXELS) / 2), 0)
            # The filters find their motion in another way, and would be flattered by a measure that shared its errors.
            motion, back = dense_flow(pair, pair.flip(0), halvings=halvings).chunk(2)
            half_sizes = guide.new_tensor(guide.shape[:1:-1])[:, None, None] / 2
            miss = ((motion + warp(back, motion, "bilinear")) * half_sizes).norm(dim=1, keepdim=True)
            weight = fit(torch.exp(-(miss / _MISS).square()) * inside(motion) + 1e-6, frame.shape[2:])
            self._latest = float(((frame - warp(self._last[0], motion)).square() * weight).mean() / weight.mean())
            self._error += self._latest
            self._frames += 1
        self._last = (frame, guide)

    def cut(self) -> None:
        self._last = None

    def result(self) -> dict[str, float]:
        return {"warping_error": math.sqrt(ratio(self._error, self._frames))}

    def latest(self) -> dict[str, float]:
        return {"warping_error": math.sqrt(self._latest)}


def warping_error(video: Tensor, *, guide: Tensor | None = None) -> float:
    """The RMS difference between each frame and the last one moved onto it, leaving out what was hidden or revealed.

    The motion is the video's own, or that of `guide`, which has as many frames, of any size. It is not the motion that
    the filters follow. Blur lowers this measure too, so read it beside `detail`.
    """
    guide = video if guide is None else guide
    if video.ndim < 4 or video.shape[:-3] != guide.shape[:-3] or not video.numel() or not guide.numel():
        raise InputError(
            f"the video and its guide have shapes {tuple(video.shape)} and {tuple(guide.shape)}: "
            "pass (*batch, time, channels, height, width)."
        )
    return WarpingMeter().take_clips(video, guide).result()["warping_error"]

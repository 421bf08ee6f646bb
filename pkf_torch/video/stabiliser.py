"""A layer that takes the shake out of video."""

import math

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.stages.stabilise import Stabilise
from pkf_torch.video.stages.stream import VideoFilter

LOOKAHEAD = 60
LEAST_LOOKAHEAD = 4
MOST_LOOKAHEAD = 120


class Stabiliser(VideoFilter):
    """Takes out camera shake and gate weave: (*batch, time, channels, height, width) -> the same.

    A Kalman smoother finds the path that the camera was meant to take, so pans and zooms stay. Each shot is steadied by
    itself, and a steady one comes back as it was. Nothing is cropped: the border is filled from other frames.

    All the channels move together, and a fourth is taken for alpha. What is NaN is filled from around it, and a frame
    of NaN repeats the last. The layer has no weights. It works on the frames' device, and waits for it at each frame.

    Args:
        lookahead: how many later frames each one waits for, which is its `delay`. They are held in memory. The path
            is judged on as many earlier ones, and fewer give one that is less smooth.
        rate: the frames in a second.
        pixel_aspect: a pixel's width over its height, so that anamorphic frames turn without shearing.
    """

    def __init__(self, *, lookahead: int = LOOKAHEAD, rate: float = 30.0, pixel_aspect: float = 1.0) -> None:
        super().__init__()
        if not LEAST_LOOKAHEAD <= as_count("lookahead", lookahead) <= MOST_LOOKAHEAD:
            raise InputError(f"lookahead is {lookahead}: pass {LEAST_LOOKAHEAD} to {MOST_LOOKAHEAD} frames.")
        for name, value in (("rate", rate), ("pixel_aspect", pixel_aspect)):
            if not 0 < value < math.inf:
                raise InputError(f"{name} is {value}: pass a number above 0.")
        self._stabilise = Stabilise(lookahead, float(rate), float(pixel_aspect))

    def extra_repr(self) -> str:
        return f"lookahead={self.delay}"

    def _stage(self) -> Stabilise:
        return self._stabilise

    def _default_tensor(self) -> Tensor:
        return torch.empty(0)

    def _working_tensor(self, frame: Tensor) -> Tensor:
        """With no weights, it works wherever the frames are."""
        return frame.new_empty(0, dtype=torch.promote_types(frame.dtype, torch.float32))

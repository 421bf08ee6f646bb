"""Measures that take two videos a frame at a time, in constant memory."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError


class Meter:
    def update(self, frame: Tensor, truth: Tensor) -> None:
        """Take the next pair of frames, each (channels, height, width)."""
        raise NotImplementedError

    def result(self) -> dict[str, float]:
        """The measures so far. One that is not defined, such as the flicker of one frame, is NaN."""
        raise NotImplementedError

    def latest(self) -> dict[str, float]:
        """The measures of the last frame alone, if it has any."""
        return {}

    def cut(self) -> None:
        """End a clip: the next frames do not follow from the last ones."""

    def measure(self, video: Tensor, truth: Tensor) -> dict[str, float]:
        """Take whole videos, each (*batch, time, channels, height, width), and return the result over all the clips."""
        if video.ndim < 4 or video.shape != truth.shape or not video.numel():
            raise InputError(
                f"the videos have shapes {tuple(video.shape)} and {tuple(truth.shape)}: "
                "pass two of one shape, (*batch, time, channels, height, width)."
            )
        return self.take_clips(video, truth).result()

    def take_clips(self, video: Tensor, truth: Tensor) -> Self:
        """Take each frame of two videos that have the same batch and time, with a cut between clips."""
        for number, clip in enumerate(np.ndindex(video.shape[:-4])):
            if number:
                self.cut()
            for pair in zip(video[clip], truth[clip], strict=True):
                self.update(*map(as_frame, pair))
        return self


def as_frame(frame: Tensor) -> Tensor:
    """uint8 is scaled to [0, 1], and half precision is widened."""
    frame = frame.detach()
    return frame / 255 if frame.dtype == torch.uint8 else frame.to(torch.promote_types(frame.dtype, torch.float32))


def ratio(numerator: float, denominator: float) -> float:
    """NaN for 0 / 0, and infinity for more than that."""
    return float(torch.tensor(numerator, dtype=torch.float64) / denominator)

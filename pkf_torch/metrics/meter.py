"""Measures that take two videos a frame at a time, in constant memory."""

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

    def measure(self, video: Tensor, truth: Tensor) -> dict[str, float]:
        """Take whole videos, each (time, channels, height, width), and return the result."""
        if video.ndim != 4 or video.shape != truth.shape or not video.numel():
            raise InputError(
                f"the videos have shapes {tuple(video.shape)} and {tuple(truth.shape)}: "
                "pass two of one shape, (time, channels, height, width)."
            )
        for pair in zip(video, truth, strict=True):
            self.update(*map(as_frame, pair))
        return self.result()


def as_frame(frame: Tensor) -> Tensor:
    """uint8 is scaled to [0, 1], and half precision is widened."""
    frame = frame.detach()
    return frame / 255 if frame.dtype == torch.uint8 else frame.to(torch.promote_types(frame.dtype, torch.float32))


def ratio(numerator: float, denominator: float) -> float:
    """NaN for 0 / 0, and infinity for more than that."""
    return float(torch.tensor(numerator, dtype=torch.float64) / denominator)

"""Linear operators on video, which have adjoints."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import checked_blur
from pkf_torch.ops.imaging import block_means, gaussian_blur, gaussian_kernel
from pkf_torch.video.degradations.base import Call, Degradation

_LUMA_WEIGHTS = (0.299, 0.587, 0.114)


class Luma(Degradation):
    """Keeps the BT.601 luma, as one channel."""

    linear = True

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        if frames.shape[-3] != 3:
            raise InputError(f"the frames have shape {tuple(frames.shape)}: pass 3 channels to take their luma.")
        red, green, blue = frames.split(1, dim=-3)
        return _LUMA_WEIGHTS[0] * red + _LUMA_WEIGHTS[1] * green + _LUMA_WEIGHTS[2] * blue


class Downsample(Degradation):
    """Averages blocks of `factor` × `factor` pixels. Blocks at the far edges may be smaller."""

    linear = True

    def __init__(self, factor: int) -> None:
        super().__init__()
        if factor < 1:
            raise InputError(f"the downsampling factor is {factor}: pass 1 or more.")
        self.factor = factor

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        return block_means(frames, self.factor)


class Blur(Degradation):
    """A Gaussian blur whose standard deviation is this many `pixels`. The edges are mirrored."""

    linear = True

    def __init__(self, pixels: float) -> None:
        super().__init__()
        self.pixels = checked_blur(pixels)

    def kernel(self, like: Tensor) -> Tensor:
        """The square kernel, with the dtype and device of `like`."""
        return gaussian_kernel(self.pixels, like)

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        return gaussian_blur(frames, self.pixels)


class Mask(Degradation):
    """Marks the pixels where `hidden`, (height, width), is true as not observed, with NaN or with `value`."""

    hidden: Tensor

    def __init__(self, hidden: Tensor, *, value: float = math.nan) -> None:
        super().__init__()
        self.register_buffer("hidden", torch.as_tensor(hidden).bool())
        self.value = value
        self.linear = value == 0 or math.isnan(value)

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        if self.hidden.shape != frames.shape[-2:]:
            raise InputError(
                f"the mask has shape {tuple(self.hidden.shape)}, but the frames have {tuple(frames.shape[-2:])}."
            )
        return frames.masked_fill(self.hidden.to(frames.device), self.value)


class DropFrames(Degradation):
    """Marks the frames with these indices as not observed, with NaN."""

    linear = True

    def __init__(self, indices: Iterable[int]) -> None:
        super().__init__()
        self.indices = frozenset(map(int, indices))

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        flags = [call.first + index in self.indices for index in range(frames.shape[-4])]
        dropped = torch.tensor(flags, dtype=torch.bool, device=frames.device)
        return frames.masked_fill(dropped[:, None, None, None], math.nan)

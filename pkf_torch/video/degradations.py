"""Ways to spoil video, as modules on (..., time, channels, height, width) that chain with `Compose`."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import av
import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.randomness import draw_normal
from pkf_torch.video.files.pixels import Colour, Converter
from pkf_torch.video.imaging import mirror_pad

MOST_BLUR = 64
_LUMA_WEIGHTS = (0.299, 0.587, 0.114)


class Degradation(nn.Module):
    """Maps clean frames to spoiled ones. A `linear` one can be folded into a model's observation matrix."""

    linear = False

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        raise NotImplementedError

    def adjoint(self, spoiled: Tensor, shape: Sequence[int]) -> Tensor:
        """The transpose of a linear degradation, back to frames of this shape. NaN counts as zero."""
        if not self.linear:
            raise ValueError("the degradation is not linear, so it has no adjoint.")
        _, transpose, *_ = torch.func.vjp(self, spoiled.new_zeros(tuple(shape)))
        return transpose(spoiled.nan_to_num())[0]


class Compose(Degradation):
    """Applies degradations in turn."""

    def __init__(self, *stages: Degradation) -> None:
        super().__init__()
        self.stages = nn.ModuleList(stages)
        self.linear = all(stage.linear for stage in stages)

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        for stage in self.stages:
            frames = stage(frames, generator=generator)
        return frames


class Luma(Degradation):
    """Keeps the BT.601 luma, as one channel."""

    linear = True

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        red, green, blue = frames.split(1, dim=-3)
        return _LUMA_WEIGHTS[0] * red + _LUMA_WEIGHTS[1] * green + _LUMA_WEIGHTS[2] * blue


class Downsample(Degradation):
    """Averages blocks of `factor` × `factor` pixels. Blocks at the far edges may be smaller."""

    linear = True

    def __init__(self, factor: int) -> None:
        super().__init__()
        if factor < 1:
            raise ValueError(f"the downsampling factor is {factor}: pass 1 or more.")
        self.factor = factor

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        small = functional.avg_pool2d(frames.flatten(0, -3), self.factor, ceil_mode=True)
        return small.unflatten(0, frames.shape[:-2])


class Blur(Degradation):
    """A Gaussian blur whose standard deviation is this many `pixels`. The edges are mirrored."""

    linear = True

    def __init__(self, pixels: float) -> None:
        super().__init__()
        if not 0 <= pixels <= MOST_BLUR:
            raise ValueError(f"the blur is {pixels}: pass 0 to {MOST_BLUR} pixels.")
        self.pixels = pixels

    def kernel(self, like: Tensor) -> Tensor:
        """The square kernel, with the dtype and device of `like`."""
        reach = math.ceil(4 * self.pixels)
        taps = (
            -(torch.arange(-reach, reach + 1, device=like.device).to(like) / max(self.pixels, 1e-3)).square() / 2
        ).softmax(0)
        return taps[:, None] * taps

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if not self.pixels:
            return frames
        taps = self.kernel(frames).sum(0)
        planes = mirror_pad(frames.reshape(1, -1, *frames.shape[-2:]), *[len(taps) // 2] * 4)
        for shape in ((1, -1), (-1, 1)):
            weights = taps.view(shape).expand(planes.shape[1], 1, -1, -1)
            planes = functional.conv2d(planes, weights, groups=planes.shape[1])
        return planes.view(frames.shape)


class Mask(Degradation):
    """Marks the pixels where `hidden`, (height, width), is true as not observed, with NaN or with `value`."""

    hidden: Tensor

    def __init__(self, hidden: Tensor, *, value: float = math.nan) -> None:
        super().__init__()
        self.register_buffer("hidden", torch.as_tensor(hidden).bool())
        self.value, self.linear = value, value == 0 or math.isnan(value)

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if self.hidden.shape != frames.shape[-2:]:
            raise ValueError(
                f"the mask has shape {tuple(self.hidden.shape)}, but the frames have {tuple(frames.shape[-2:])}."
            )
        return frames.masked_fill(self.hidden.to(frames.device), self.value)


class DropFrames(Degradation):
    """Marks the frames with these indices as not observed, with NaN."""

    linear = True

    def __init__(self, indices: Iterable[int]) -> None:
        super().__init__()
        self.indices = frozenset(map(int, indices))

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        dropped = torch.tensor([index in self.indices for index in range(frames.shape[-4])], dtype=torch.bool)
        return frames.masked_fill(dropped.to(frames.device)[:, None, None, None], math.nan)


def checked_sigma(sigma: float) -> float:
    if not 0 <= sigma <= 1:
        raise ValueError(f"sigma is {sigma}: pass a level in the frames' units, from 0 to 1, such as 25 / 255.")
    return sigma


class Noise(Degradation):
    """Adds Gaussian noise and clips to [0, 1]. `sigma` is its level at mid grey, in the frames' units.

    `shot` is the share of that variance that grows in proportion to brightness, as a sensor's does.
    """

    def __init__(self, sigma: float, *, shot: float = 0.0) -> None:
        super().__init__()
        if not 0 <= shot <= 1:
            raise ValueError(f"shot is {shot}: pass a share from 0 to 1.")
        self.sigma, self.shot = checked_sigma(sigma), shot

    def level(self, brightness: Tensor) -> Tensor:
        """The standard deviation at each brightness, before clipping."""
        return self.sigma * (1 - self.shot + 2 * self.shot * brightness.clamp_min(0)).sqrt()

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        return (frames + self.level(frames) * draw_normal(frames.shape, frames, generator)).clamp(0, 1)


class Compression(Degradation):
    """A round trip of one RGB clip of even size through H.264 4:2:0 at a constant rate factor.

    `speed` is an x264 preset.
    """

    def __init__(self, crf: float, *, speed: str = "medium") -> None:
        super().__init__()
        if not 0 <= crf <= 51:
            raise ValueError(f"crf is {crf}: pass 0 (best) to 51 (worst).")
        self.crf, self.speed = crf, speed

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        if frames.ndim != 4 or frames.shape[1] != 3 or frames.shape[2] % 2 or frames.shape[3] % 2:
            raise ValueError(f"frames has shape {tuple(frames.shape)}: pass (time, 3, even height, even width).")
        colour, writer, reader = Colour(), Converter(), Converter()
        encoder = av.CodecContext.create("libx264", "w")
        encoder.height, encoder.width = frames.shape[2:]
        encoder.pix_fmt, encoder.time_base, encoder.framerate = "yuv420p", Fraction(1, 30), Fraction(30)
        encoder.colorspace, encoder.color_range = colour.matrix, colour.range
        encoder.options = {"crf": str(self.crf), "preset": self.speed, "threads": "1"}
        packets = []
        for index, picture in enumerate(frames):
            frame = writer.to_frame(picture, "yuv420p", colour)
            frame.pts = index
            packets += encoder.encode(frame)
        decoder = av.CodecContext.create("h264", "r")
        decoded = [frame for packet in (*packets, *encoder.encode(None), None) for frame in decoder.decode(packet)]
        return torch.stack([reader.to_tensor(frame) for frame in decoded]).to(frames)

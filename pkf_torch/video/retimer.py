"""Frame interpolation: changing a stream's frame rate, with new frames made along the motion."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Realistic
from pkf_torch.ops.between import between, ends_of
from pkf_torch.video.stages.rate_filter import RateFilter

MOST_RATIO = 100


def frames_between(before: Tensor, after: Tensor, times: Iterable[float], realism: float) -> Iterator[Tensor]:
    """The picture, (channels, height, width), at each share of the way.

    At 0 it is `before` itself, and across a cut it is the nearer of the two.
    """
    ends = None
    for time in times:
        if time and ends is None:
            ends = ends_of(before[None], after[None])
        if ends is None or not time or ends.is_cut.any():
            yield before if time <= 0.5 else after
        else:
            yield between(ends, time, realism).pixels[0].clamp(0, 1)


class Retimer(Realistic, RateFilter):
    """Changes the frame rate: (*batch, time, channels, height, width) in [0, 1] -> the same span of time at `new_rate`.

    A frame that falls on one of the input's is that frame, and the others are made from both sides along the motion.
    Nothing is blended across a cut, and the last frame is held for its own length. What is NaN is filled from around
    it, and a frame of NaN repeats the last. The layer has no weights, and works on the frames' device.

    `step` gives the frames that are due, which may be none, on a time axis.

    Args:
        rate: the input's frames in a second, such as 24 or `Fraction(30000, 1001)`.
        new_rate: the output's, from a hundredth of `rate` to a hundred times.
        realism: at 0, detail is softened where its place is in doubt. At 1 it stays sharp.
    """

    def __init__(self, rate: float | Fraction, new_rate: float | Fraction, *, realism: float = 1.0) -> None:
        super().__init__()
        if not (0 < rate < math.inf and 1 / MOST_RATIO <= new_rate / rate <= MOST_RATIO):
            raise InputError(f"the rates are {rate} and {new_rate}: pass two above 0, within a factor of {MOST_RATIO}.")
        # A float such as 30000 / 1001 stands for that fraction.
        self.ratio = Fraction(new_rate / rate).limit_denominator(10**6)
        self.realism = realism

    @property
    def delay(self) -> int:
        """How many of the output's frames late `step` and `run` are."""
        return self._due(1)

    def extra_repr(self) -> str:
        return f"ratio={self.ratio}"

    def _advance(self, frame: Tensor, index: int, memory: Tensor | None) -> tuple[list[Tensor], Tensor]:
        if memory is None:
            return [], frame
        times = [float(tick / self.ratio - (index - 1)) for tick in range(self._due(index - 1), self._due(index))]
        return list(frames_between(memory, frame, times, self.realism)), frame

    def _finish(self, count: int, memory: Tensor) -> list[Tensor]:
        return [memory] * (self._due(count) - self._due(count - 1))

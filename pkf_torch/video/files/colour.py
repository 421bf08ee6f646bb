"""A stream's colour tags, and the matrices that they name."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import av
import torch
from av.video.reformatter import ColorRange
from torch import Tensor

from pkf_torch.ops.yuv import yuv_matrix
from pkf_torch.video.files.formats import is_rgb
from pkf_torch.video.files.siting import LEFT, Siting, siting_of

UNSPECIFIED = 2
# FFmpeg's tag numbers for colour matrices, and the shares of red and of blue in their luma.
MATRICES = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
MATRIX_NAMES = {1: "bt709", 4: "fcc", 5: "bt470bg", 6: "smpte170m", 7: "smpte240m", 8: "ycgco", 9: "bt2020nc"}
HDR_TRANSFERS = {16: "PQ", 18: "HLG"}
BT601 = 5
BT709 = 1
# These have the same shares, but for a curve, as the matrices that they are read with.
_NEAREST = {10: 9, 12: 9, 13: 9, 14: 9}
YCGCO = 8
_YCGCO_MATRIX = [[0.25, 0.5, 0.25], [-0.25, 0.5, -0.25], [0.5, 0.0, -0.5]]


@dataclass(frozen=True)
class Colour:
    """A stream's colour tags, as FFmpeg numbers them. The default is limited-range BT.709.

    `matrix` is the one that its samples are read with, and `tagged` the one that it claims, if that differs.
    """

    matrix: int = 1
    range: int = int(ColorRange.MPEG)
    primaries: int = 1
    transfer: int = 1
    siting: Siting = LEFT
    tagged: int | None = None

    @property
    def tag(self) -> int:
        return self.matrix if self.tagged is None else self.tagged

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        tags = (frame.colorspace, frame.color_range, frame.color_primaries, frame.color_trc)
        matrix, levels, primaries, transfer = map(int, tags)
        used = usable_matrix(frame)
        with retagged(frame, BT601):
            return cls(used, levels, primaries, transfer, siting_of(frame), None if used == matrix else matrix)


def guessed_matrix(width: int, height: int) -> int:
    """What players take an untagged video of this size for."""
    return BT709 if width >= 1280 or height > 576 else BT601


def usable_matrix(frame: av.VideoFrame) -> int:
    matrix = int(frame.colorspace)
    if matrix in (*MATRICES, YCGCO):
        return matrix
    return _NEAREST.get(matrix, guessed_matrix(frame.width, frame.height))


def matrix_of(number: int) -> Tensor:
    return torch.tensor(_YCGCO_MATRIX) if number == YCGCO else yuv_matrix(MATRICES[number])


@contextmanager
def retagged(frame: av.VideoFrame, matrix: int) -> Iterator[None]:
    """swscale reads a frame's tags, and refuses those that it does not know."""
    before = frame.colorspace, frame.color_primaries, frame.color_trc
    if not is_rgb(frame.format):
        frame.colorspace = matrix
    frame.color_primaries = frame.color_trc = UNSPECIFIED
    try:
        yield
    finally:
        frame.colorspace, frame.color_primaries, frame.color_trc = before

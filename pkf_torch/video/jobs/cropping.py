"""Cropping frames to a box, and finding the one that leaves out black bars and a tape's torn edge."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.video.files.formats import filtered
from pkf_torch.video.files.info import WHOLE, Frame, VideoInfo
from pkf_torch.video.files.opening import name_of
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.sampling import sampled_runs

# A box is (x, y, width, height) on the upright frame.
Crop = Literal["auto"] | tuple[int, ...]

_BLOCK = 8
_SAMPLES = 48
# Of so many frames in a row, one is a sample.
_RUN = 4
# Noise is averaged out of this many pixels along a line.
_SEGMENT = 8
# In levels of 255: no bar is brighter than the first, nor any part of one by the second, and its edge is this sharp.
_BRIGHTEST_BAR = 40
_UNEVEN = 8
_EDGE = 6
# A codec rings this many lines into a bar, and an edge is at most so many wide.
_RINGING = 8
_SOFT = 3
# A ragged one is within this share of the side.
_RAGGED = 0.04
# Dust may lie on a bar in this share of the samples.
_DUSTY = 0.05
# A tape's heads switch within this share of the height from the bottom, and move its lines by this share of the width.
_TORN = 0.04
_MOST_SHIFT = 0.06
# Thinner bars than this share of a side are not worth a word.
_NOTICED = 0.02


class Box(NamedTuple):
    """In the frames as they are stored."""

    left: int
    top: int
    width: int
    height: int

    def of(self, picture: Tensor) -> Tensor:
        return picture[..., self.top : self.top + self.height, self.left : self.left + self.width]

    def upright(self, info: VideoInfo) -> "Box":
        return _bounds(info.upright(self.marked(info.height, info.width)))

    def marked(self, height: int, width: int) -> Tensor:
        marks = torch.zeros(height, width, dtype=torch.bool)
        self.of(marks).fill_(True)
        return marks


class Margin(NamedTuple):
    """Rows above a cropped picture and columns to its left, with which a codec's blocks lie where they did."""

    top: int
    left: int

    @classmethod
    def before(cls, box: Box, *, by_fields: bool) -> "Margin":
        """An odd number of rows would change which field is on top."""
        return cls(box.top % (2 * _BLOCK) // 2 * 2 if by_fields else box.top % _BLOCK, box.left % _BLOCK)

    def added(self, picture: Tensor) -> Tensor:
        return functional.pad(picture, (self.left, 0, self.top, 0), "replicate") if any(self) else picture

    def removed(self, pairs: Iterable[tuple[Frame, Tensor]], scale: int) -> Iterator[tuple[Frame, Tensor]]:
        for frame, picture in pairs:
            yield frame, picture[..., scale * self.top :, scale * self.left :].contiguous()


def _bounds(marks: Tensor) -> Box:
    columns, rows = marks.any(0).nonzero(), marks.any(1).nonzero()
    return Box(int(columns[0]), int(rows[0]), len(columns), len(rows))


def box_for(crop: Crop | None, reader: VideoReader) -> Box:
    """What is left of a source's frames. Bars are looked for in all of a file, so that each part is cropped alike."""
    info = reader.info
    if crop is None:
        return Box(0, 0, info.width, info.height)
    if crop != "auto":
        box, upright = Box(*crop), info.turned_upright()
        if not (0 < box.width <= upright.width - box.left and 0 < box.height <= upright.height - box.top):
            given = ",".join(map(str, box))
            raise InputError(f"--crop is {given}: pass a box inside the {upright.width}×{upright.height} frames.")
        return _bounds(info.as_stored(box.marked(upright.height, upright.width)))
    borders = Borders()
    for run in sampled_runs(reader, WHOLE, _SAMPLES, _RUN):
        borders.add(run[-1].luma())
    for frame in () if borders.samples else itertools.islice(reader.ahead(), 0, _SAMPLES, _RUN):
        borders.add(frame.luma())
    box = borders.box(torn=True) or Box(0, 0, info.width, info.height)
    if (box.width, box.height) == (info.width, info.height):
        warnings.warn(f"no bars were found in {name_of(reader.path)}, so nothing is cropped.", stacklevel=2)
    return box


def cropped(frame: Frame, box: Box, info: VideoInfo) -> Frame:
    """Where the box cuts through no chroma sample, what the filters leave alone stays exact."""
    if (box.width, box.height) == (info.width, info.height):
        return frame
    picture, origin = box.of(frame.picture).contiguous(), frame.origin
    if origin is not None:
        pixels = origin.coded.format
        across, down = 4 // pixels.chroma_width(4), 4 // pixels.chroma_height(4)
        down *= 2 if frame.order and down > 1 else 1
        if box.left % across or box.width % across or box.top % down or box.height % down:
            frame, origin = frame.without_origin(), None
        else:
            (coded,) = filtered(origin.coded, ("crop", f"{box.width}:{box.height}:{box.left}:{box.top}"), ("copy", ""))
            # With no tag, its matrix would be guessed from its new size.
            coded.colorspace = info.colour.matrix
            origin = origin._replace(coded=coded, picture=picture)
    hidden, excess = (None if part is None else box.of(part) for part in (frame.hidden, frame.excess))
    order = frame.order and ("tff" if (frame.order == "tff") != box.top % 2 else "bff")
    return frame._replace(picture=picture, origin=origin, hidden=hidden, excess=excess, order=order)


class _Lines(NamedTuple):
    """The brightness of each row, or of each column: that of its median segment, and of its brightest."""

    levels: np.ndarray
    peaks: np.ndarray


class Borders:
    """Is shown frames' luma, (height, width), in levels of 255."""

    def __init__(self) -> None:
        self._rows: list[_Lines] = []
        self._columns: list[_Lines] = []
        self._bottoms: list[np.ndarray] = []

    @property
    def samples(self) -> int:
        return len(self._rows)

    def add(self, luma: np.ndarray) -> None:
        is_alike = not self.samples or luma.shape == (len(self._rows[0].levels), len(self._columns[0].levels))
        if is_alike and self.samples < _SAMPLES and min(luma.shape) >= 4 * _SEGMENT:
            self._rows.append(_lines(luma))
            self._columns.append(_lines(luma[: -math.ceil(_TORN * len(luma))].T))
            self._bottoms.append(luma[-math.ceil(3 * _TORN * len(luma)) - _SEGMENT :].astype(np.float32))

    def box(self, *, torn: bool) -> Box | None:
        """It starts on an even pixel, and a side that is cropped is even."""
        if not self.samples:
            return None
        height, width = len(self._rows[0].levels), len(self._columns[0].levels)
        (top, bottom), (left, right) = _bars(self._rows), _bars(self._columns)
        if torn:
            bottom = max(bottom, _torn_rows(np.stack(self._bottoms)[..., left : width - right], height))
        top, left = top + top % 2, left + left % 2
        rows, columns = height - top - bottom, width - left - right
        rows, columns = rows - rows % 2 * (rows < height), columns - columns % 2 * (columns < width)
        return Box(left, top, columns, rows) if min(rows, columns) >= _SEGMENT else None

    def warn(self) -> None:
        if box := self.box(torn=False):
            shares = box.height / len(self._rows[0].levels), box.width / len(self._columns[0].levels)
            if min(shares) < 1 - 2 * _NOTICED:
                warnings.warn("the picture has black bars: --crop auto takes them off.", stacklevel=2)


def _lines(luma: np.ndarray) -> _Lines:
    pixels = luma[:, : luma.shape[1] // _SEGMENT * _SEGMENT].reshape(len(luma), -1, _SEGMENT)
    # These take a third of the time of `mean` and `median`.
    segments = np.sort(np.einsum("lsp->ls", pixels.astype(np.float32)), 1) / _SEGMENT
    return _Lines(segments[:, segments.shape[1] // 2], segments[:, -1])


def _bars(samples: list[_Lines]) -> tuple[int, int]:
    """How many lines of bar there are at each end."""
    levels, peaks = map(np.stack, zip(*samples, strict=True))
    peaks = np.quantile(peaks, 1 - _DUSTY, axis=0, method="higher")
    return _bar(levels.mean(0), peaks), _bar(levels.mean(0)[::-1], peaks[::-1])


def _bar(levels: np.ndarray, peaks: np.ndarray) -> int:
    """A night sky is dark too, but it has no straight edge."""
    dark = int(np.argmax(peaks > peaks[0] + _UNEVEN))
    if peaks[0] > _BRIGHTEST_BAR or not dark:
        return 0
    near = levels[dark - 1 : dark + _RINGING + _SOFT]
    rises = np.diff(near)
    steepest = int(np.argmax(rises[:_RINGING]))
    inside = near[steepest + 1 : steepest + 1 + _SOFT].max()
    step, spill = inside - levels[0], peaks[max(dark + steepest - _SOFT, 0)] - peaks[0]
    if rises[steepest] >= max(_EDGE, step / (_SOFT + 1)) and spill <= max(_UNEVEN, step / 3):
        return dark - 1 + int(np.argmax(near >= inside - 0.2 * step))
    # The edge of a film's gate is ragged.
    beyond = levels[dark : dark + max(round(_RAGGED * len(levels)), _SOFT)]
    return dark if beyond.max() > levels[0] + _EDGE else 0


def _torn_rows(bottoms: np.ndarray, height: int) -> int:
    """How many of the last rows of (samples, rows, width) are shifted against those above them, or are noise."""
    most = math.ceil(_TORN * height)
    reach = math.ceil(_MOST_SHIFT * bottoms.shape[2])
    if bottoms.shape[2] < 4 * _SEGMENT:
        return 0
    # Each row is held against the last of its own field.
    above = bottoms[:, :-2, reach:-reach]
    shifted = (np.roll(bottoms[:, 2:], shift, 2)[..., reach:-reach] for shift in range(-reach, reach + 1))
    misfits = np.stack([np.abs(rows - above).mean((0, 2)) for rows in shifted])
    in_place = misfits[reach, -most:]
    usual = np.median(misfits[reach, :-most])
    is_shifted = (in_place > 1.3 * usual + 1) & (misfits.min(0)[-most:] < 0.75 * in_place)
    is_rough = in_place > 2.5 * usual + 2
    # A caption's edge is rough too, but only for two rows.
    is_noise = np.logical_and.accumulate(is_rough[::-1])[::-1] & is_rough[-3:].all()
    is_torn = is_shifted | is_noise
    return most - int(np.argmax(is_torn)) if is_torn.any() else 0

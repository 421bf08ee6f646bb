"""What two frames in a row show of when their four fields were taken.

Each field is filtered onto lines that lie halfway between the two fields', so that any two can be compared. Detail that
stands still, and noise, add alike to every comparison of a top field with a bottom one, and so cancel in the
differences that are used. Each block that moves then has a vote.
"""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from pkf_torch import native
from pkf_torch.video.deinterlacer import Order

# Rows are averaged down to about this many samples, and a block has so many samples and so many of a field's lines.
_SAMPLES = 128
_BLOCK = 8
LEAST_HEIGHT = 2 * (_BLOCK + 2)
LEAST_WIDTH = 2 * _BLOCK
# Energies are in levels of 255, squared. A block moves if it changes by this, and by so many times the frame's noise.
_LEAST_CHANGE = 1.0
_OVER_NOISE = 3
# A block whose fields change by this in all has a quarter of a vote, so that a codec's changes count for little.
_BRISK = 30
# So many blocks vote for nothing, which keeps a few from deciding.
_ABSTAINING = 1
# A block is combed if its fields differ this many times more than the lines within each do.
_COMBED = 4
# Differences are alike within this factor, and steps are even within this share of the change over two.
_ALIKE = 2.5
_UNEVEN = 0.3
# A codec blends the fields of interlaced video, so a little sign of a sequence outweighs more of a split.
SEQUENCE_WEIGHT = 3


class Fields(NamedTuple):
    """A frame in blocks, and the `roughness` of each block's lines within one field."""

    planes: np.ndarray  # (4, blocks, samples): the top field, the bottom one, and the slope and the bend downwards
    roughness: np.ndarray
    columns: int  # of blocks


class Timing(NamedTuple):
    """If one order holds, so that the fields are a, b, c and d in turn. The first three run from -1 to 1."""

    sequence: float  # how much more a differs from d than b does from c, as when each field has a moment of its own
    split: float  # how much more b differs from c than each frame's two fields do, as when frames are pictures
    repeat: float  # 1 if c is a again, and -1 if d is b
    live: int  # how many more blocks are plainly interlaced in this order than in the other


class Evidence(NamedTuple):
    moving: float  # from 0 to 1, how much there is to judge by
    wholeness: float  # up to 1, how plainly each frame is one picture
    combed: float  # the largest share of a row of blocks that is interlaced in an order that cannot be told
    torn: list[float]  # up to 1, how plainly each of the two frames holds two pictures
    change: float  # the mean energy of the change
    timings: dict[Order, Timing]


def fields_of(luma: np.ndarray) -> Fields:
    """Of (height, width), in levels of 255, as `Decoded.luma` gives it."""
    factor = max(luma.shape[1] // _SAMPLES, 2)
    rows, columns = max(len(luma) // 2 - 2, 0) // _BLOCK, luma.shape[1] // factor // _BLOCK
    luma = luma[: 2 * (rows * _BLOCK + 2), : columns * _BLOCK * factor]
    planes = _planes(luma, rows, columns, factor)
    return Fields(planes, _products(planes[3], planes[3]) / 16 + 0.01, columns)


def _planes(luma: np.ndarray, rows: int, columns: int, factor: int) -> np.ndarray:
    planes = torch.empty(4, rows * columns, _BLOCK**2, dtype=torch.float32, device="cpu")
    sizes = {"bytes": luma.itemsize, "rows": rows, "columns": columns, "factor": factor}
    if native.is_supported("field_planes", planes, **sizes):
        native.call("field_planes", planes=planes, luma=torch.from_numpy(luma.view(np.uint8)), **sizes)
        return planes.numpy()
    narrow = luma[:, ::factor].astype(np.float32)
    for column in range(1, factor):
        narrow += luma[:, column::factor]
    narrow /= factor
    (t0, t1, t2), (b0, b1, b2) = ((field[:-2], field[1:-1], field[2:]) for field in (narrow[::2], narrow[1::2]))
    lines = np.stack([(t0 + 10 * t1 + 5 * t2) / 16, (5 * b0 + 10 * b1 + b2) / 16, t2 - t1 + b1 - b0, t0 - 2 * t1 + t2])
    return lines.reshape(4, rows, _BLOCK, columns, _BLOCK).swapaxes(2, 3).reshape(4, -1, _BLOCK**2)


def _energies(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of `_Energies`, (6, blocks), from two frames' planes, and what a shift up or down explains of each."""
    given = {"before": torch.from_numpy(before), "after": torch.from_numpy(after)}
    if native.is_supported("field_energies", *given.values()):
        energies, shifts = native.call("field_energies", **given)
        return energies.numpy(), shifts.numpy()
    (top, bottom, slope, _), (next_top, next_bottom, next_slope, _) = before, after
    pairs = [(top, bottom), (next_top, next_bottom), (next_top, bottom)]
    pairs += [(next_bottom, top), (next_top, top), (next_bottom, bottom)]
    differences = np.stack([first - second for first, second in pairs])
    slope = slope + next_slope
    return _products(differences, differences), _products(differences, slope) ** 2 / (_products(slope, slope) + 1)


class _Energies(NamedTuple):
    """Of the differences between the four fields, in each block, named as if the top field is first."""

    first: np.ndarray  # the first frame's two
    second: np.ndarray
    inner: np.ndarray  # the first frame's bottom field and the second's top
    outer: np.ndarray
    tops: np.ndarray
    bottoms: np.ndarray

    def in_other_order(self) -> "_Energies":
        return _Energies(self.first, self.second, self.outer, self.inner, self.bottoms, self.tops)

    @property
    def least(self) -> np.ndarray:
        """Between a top field and a bottom one."""
        return np.min(self[:4], 0)

    def scale(self, change: np.ndarray) -> np.ndarray:
        """What the differences between them are measured in."""
        return (self.tops + self.bottoms) / 2 + self.least + change / 20 + _LEAST_CHANGE


def evidence_of(before: Fields, after: Fields) -> Evidence:
    energies, shift = _energies(before.planes, after.planes)
    floor = max(_LEAST_CHANGE, _OVER_NOISE * np.sort(energies.min(0))[energies.shape[1] // 4])
    moves = energies[4:].max(0) > floor
    # Rows that come in equal pairs, and fine lines that scroll, look like fields that moved up or down between them.
    # So the votes are also taken without what such a shift explains.
    plain, unshifted = _Energies(*energies[:, moves]), _Energies(*(energies - shift)[:, moves])
    change = plain.tops + plain.bottoms
    weights = (change / (change + _BRISK)) ** 2
    voters = float(weights.sum()) + _ABSTAINING

    def votes(values: Sequence[np.ndarray], scale: np.ndarray) -> np.ndarray:
        return (np.array(values) / scale).clip(-1, 1) @ weights / voters

    def timing_votes(way: _Energies) -> np.ndarray:
        within = (way.first + way.second) / 2
        return votes([way.outer - way.inner, way.inner - within, way.outer - within], way.scale(change))

    ways = np.array([timing_votes(plain), timing_votes(unshifted)])
    sequence = statistics.median([0.0, *ways[:, 0].tolist()])
    splits = ways[:, 1:].max(0).tolist()
    # Each way has a bias of its own on some pictures, so their mean is tried too.
    wholeness = max(min(way[1:]) - SEQUENCE_WEIGHT * abs(way[0]) for way in (*ways, ways.mean(0)))
    torn = [2 * (within - plain.least) for within in (plain.first, plain.second)]
    repeat, *torn_votes = votes([plain.bottoms - plain.tops, *torn], change).tolist()
    comb = np.minimum(unshifted.first / before.roughness[moves], unshifted.second / after.roughness[moves])
    least_excess = np.where(comb > _COMBED, 0, unshifted.scale(change))
    live = _live(unshifted, floor, least_excess) - _live(unshifted.in_other_order(), floor, least_excess)
    in_rows = np.bincount(np.flatnonzero(moves) // after.columns, _unordered(plain, comb, weights), minlength=1)
    return Evidence(
        moving=1 - _ABSTAINING / voters,
        wholeness=float(wholeness),
        combed=in_rows.max() / max(after.columns, _SAMPLES // _BLOCK),
        torn=torn_votes,
        change=float(change.sum()) / len(moves),
        timings={"tff": Timing(sequence, splits[0], repeat, live), "bff": Timing(-sequence, splits[1], -repeat, -live)},
    )


def _live(energies: _Energies, floor: float, least_excess: np.ndarray) -> int:
    """How many blocks move alike from each field to the next, and further from the first to the last."""
    first, second, inner, outer, tops, bottoms = energies
    is_even = (abs(first - inner) < _UNEVEN * tops) & (abs(second - inner) < _UNEVEN * bottoms)
    is_further = outer - np.max([first, second, inner], 0) > least_excess
    return int((is_even & is_further & (np.minimum(tops, bottoms) > floor)).sum())


def _unordered(energies: _Energies, comb: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """1 for each block whose fields are all as unlike, as in a news ticker, and to -1 for one of whole frames."""
    change = energies.tops + energies.bottoms
    is_alike = (np.max(energies, 0) < _ALIKE * np.min(energies, 0)) & (change > _BRISK) & (comb > _COMBED / 2)
    is_whole = np.minimum(energies.inner, energies.outer) - np.maximum(energies.first, energies.second) > change / 3
    return is_alike - weights * is_whole


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their mean product in each block."""
    return np.vecdot(first, second) / _BLOCK**2

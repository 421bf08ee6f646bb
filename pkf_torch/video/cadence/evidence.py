"""What two frames in a row show of when their four fields were taken.

Each field is filtered onto lines that lie halfway between the two fields', so that any two can be compared. Detail that
stands still, and noise, add alike to every comparison of a top field with a bottom one, and so cancel in the
differences that are used. Each block that moves then has a vote.
"""

from typing import NamedTuple

import numpy as np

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
_ALIKE = 2.5
# A codec blends the fields of interlaced video, so a little sign of a sequence outweighs more of a split.
SEQUENCE_WEIGHT = 3


class Fields(NamedTuple):
    """A frame in blocks, each (blocks, samples), and the `roughness` of each block's lines within one field."""

    top: np.ndarray
    bottom: np.ndarray
    slope: np.ndarray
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
    """Of (height, width), in levels of 255."""
    factor = max(luma.shape[1] // _SAMPLES, 2)
    rows, columns = (len(luma) // 2 - 2) // _BLOCK, luma.shape[1] // factor // _BLOCK
    luma = luma[: 2 * (rows * _BLOCK + 2), : columns * _BLOCK * factor]
    narrow = luma[:, ::factor].astype(np.float32)
    for column in range(1, factor):
        narrow += luma[:, column::factor]
    narrow /= factor
    (t0, t1, t2), (b0, b1, b2) = ((field[:-2], field[1:-1], field[2:]) for field in (narrow[::2], narrow[1::2]))
    planes = np.stack([(t0 + 10 * t1 + 5 * t2) / 16, (5 * b0 + 10 * b1 + b2) / 16, t2 - t1 + b1 - b0, t0 - 2 * t1 + t2])
    top, bottom, slope, bend = planes.reshape(4, rows, _BLOCK, columns, _BLOCK).swapaxes(2, 3).reshape(4, -1, _BLOCK**2)
    return Fields(top, bottom, slope, _products(bend, bend) / 16, columns)


def evidence_of(before: Fields, after: Fields) -> Evidence:
    pairs = [(before.top, before.bottom), (after.top, after.bottom), (after.top, before.bottom)]
    pairs += [(after.bottom, before.top), (after.top, before.top), (after.bottom, before.bottom)]
    differences = np.stack([first - second for first, second in pairs])
    energies = _products(differences, differences)
    least = energies.min(0)
    floor = max(_LEAST_CHANGE, _OVER_NOISE * np.partition(least, len(least) // 4)[len(least) // 4])
    moves = energies[4:].max(0) > floor
    # Rows that come in equal pairs, and fine lines that scroll, look like fields that moved up or down between them.
    # So the votes are also taken without what such a shift explains.
    slope = before.slope + after.slope
    unshifted = (energies - _products(differences, slope) ** 2 / (_products(slope, slope) + 1))[:, moves]
    energies = energies[:, moves]
    change = energies[4] + energies[5]
    weights = (change / (change + _BRISK)) ** 2
    voters = float(weights.sum()) + _ABSTAINING

    def votes(values: np.ndarray) -> list[float]:
        return (values.clip(-1, 1) @ weights / voters).tolist()

    both = np.stack([energies, unshifted], 1)
    scales = (both[4] + both[5]) / 2 + both[:4].min(0) + change / 20 + _LEAST_CHANGE
    sequences = votes((both[3] - both[2]) / scales)
    sequence = sorted([0, *sequences])[1]
    splits = [votes((across - (both[0] + both[1]) / 2) / scales) for across in both[2:4]]
    # Each way has a bias of its own on some pictures, so their mean is tried too.
    ways = np.array([np.min(splits, 0), sequences])
    ways = np.column_stack([ways, ways.mean(1)])
    wholeness = float((ways[0] - SEQUENCE_WEIGHT * abs(ways[1])).max())
    (repeat,) = votes((energies[5:] - energies[4]) / change)
    torn = votes(2 * (energies[:2] - energies[:4].min(0)) / change)
    first, second, inner, outer, tops, bottoms = unshifted
    comb = np.minimum(first / (before.roughness[moves] + 0.01), second / (after.roughness[moves] + 0.01))

    def live(middle: np.ndarray, span: np.ndarray, early: np.ndarray, late: np.ndarray) -> int:
        is_even = (abs(first - middle) < 0.3 * early) & (abs(second - middle) < 0.3 * late)
        excess = span - np.maximum(np.maximum(first, second), middle)
        return int(
            (is_even & (np.minimum(early, late) > floor) & (excess > np.where(comb > _COMBED, 0, scales[1]))).sum()
        )

    lead = live(inner, outer, tops, bottoms) - live(outer, inner, bottoms, tops)
    timings: dict[Order, Timing] = {
        "tff": Timing(sequence, max(splits[0]), repeat, lead),
        "bff": Timing(-sequence, max(splits[1]), -repeat, -lead),
    }
    # Where things move far, as in a news ticker, each field is as unlike every other.
    is_alike = (energies.max(0) < _ALIKE * energies.min(0)) & (change > _BRISK) & (comb > _COMBED / 2)
    is_whole = energies[2:4].min(0) - energies[:2].max(0) > change / 3
    in_rows = np.bincount(np.flatnonzero(moves) // after.columns, is_alike - weights * is_whole, minlength=1)
    combed = in_rows.max() / max(after.columns, _SAMPLES // _BLOCK)
    return Evidence(1 - _ABSTAINING / voters, wholeness, combed, torn, float(change.sum()) / len(moves), timings)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their mean product in each block."""
    return np.einsum("...s,...s->...", first, second) / _BLOCK**2

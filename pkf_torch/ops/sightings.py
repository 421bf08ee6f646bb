"""The one rule by which anything that was not observed is filled: sightings of it count by their precision."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor


class Sighting(NamedTuple):
    """What another frame, moved along the motion, or the pixels around say of each pixel of a picture."""

    pixels: Tensor
    precision: Tensor  # of one channel: 1 / the variance of the error, or 0 where it says nothing


def fused(sightings: Iterable[Sighting]) -> Sighting:
    """The estimate of least error from them all. At each pixel, one of them must say something."""
    first, *others = sightings
    total = first.pixels * first.precision
    precision = first.precision
    for other in others:
        total = total.addcmul(other.pixels, other.precision)
        precision = precision + other.precision
    return Sighting(total / precision, precision)

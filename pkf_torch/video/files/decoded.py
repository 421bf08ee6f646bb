"""A frame as its decoder gave it, before its samples are turned into a picture."""

from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.colour import BT601, retagged
from pkf_torch.video.files.formats import PLANAR, bit_depth, filtered, samples_of
from pkf_torch.video.files.interlacing import flagged


class Decoded(NamedTuple):
    """Its other fields are those of the `Frame` that it becomes."""

    coded: av.VideoFrame
    order: Order | None = None
    pts: int = 0
    duration: int = 1
    number: int = 0
    made_from: tuple[int, ...] = ()
    pixel_aspect: Fraction | None = None
    captions: bytes = b""

    @property
    def form(self) -> tuple[int, int, str]:
        """Its height, width and pixel format, which may change within a folder or a pipe."""
        return self.coded.height, self.coded.width, self.coded.format.name

    def luma(self) -> np.ndarray:
        """(height, width), on the scale of 8 bits. It may be a view of the samples."""
        coded = self.coded
        if not PLANAR.fullmatch(coded.format.name) or coded.planes[0].line_size < 0:
            with retagged(coded, BT601):
                coded = VideoReformatter().reformat(coded, format="gray", threads=1)
        samples, spare_bits = samples_of(coded.planes[0], coded.format), bit_depth(coded.format) - 8
        return samples * np.float32(2**-spare_bits) if spare_bits else samples

    def with_order(self, order: Order | None) -> "Decoded":
        """The flag also says whether each field has chroma of its own."""
        is_flagged_so = self.coded.interlaced_frame == (order is not None)
        return self._replace(coded=self.coded if is_flagged_so else flagged(self.coded, order), order=order)

    def woven(self, other: "Decoded", parity: int) -> "Decoded":
        """A progressive frame of its rows, but for those of this parity, which are the other's."""
        (coded,), (donor,) = (filtered(each.coded, ("copy", ""), ("setfield", "prog")) for each in (self, other))
        for planes in zip(coded.planes, donor.planes, strict=True):
            rows, given = (np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1) for plane in planes)
            rows[parity::2] = given[parity::2]
        return self._replace(coded=coded, order=None)

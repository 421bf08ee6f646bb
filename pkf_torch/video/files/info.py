"""What a video is, apart from its pictures."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import av
import torch
from torch import Tensor

from pkf_torch.ops.imaging import resize
from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.colour import UNSPECIFIED, Colour, guessed_matrix
from pkf_torch.video.files.formats import RGB_FORMATS, bit_depth, is_grey, is_rgb
from pkf_torch.video.files.pixels import excess_of
from pkf_torch.video.files.quantising import Origin
from pkf_torch.video.files.side_data import SideData

PICTURE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".dpx", ".tga", ".exr", ".jp2", ".jxl", ".sgi"),
    *(".avif", ".heic", ".heif", ".pbm", ".pgm", ".ppm"),
)
USUAL_RATE = Fraction(30)


class Frame(NamedTuple):
    """A picture, (3 or 4, height, width), and its time and duration in units of the video's time base."""

    picture: Tensor
    pts: int = 0
    duration: int = 1
    number: int = 0  # in the source, from 0
    origin: Origin | None = None
    guide: Tensor | None = None  # the same moment of another video
    hidden: Tensor | None = None  # (height, width): the pixels that count as not observed
    invented: bool = False  # whether its picture is only a stand-in
    interpolated: bool = False  # whether it was made between two others, for a new rate
    is_repeat: bool = False  # whether it was found to show the last frame's picture again
    dithered: bool = False  # whether it is to be, if it is written in 8 bits
    excess: Tensor | None = None  # what lay outside [0, 1] in an origin that it has lost
    order: Order | None = None  # of its fields, if it is interlaced
    pixel_aspect: Fraction | None = None  # if it is known for this frame
    captions: bytes = b""
    made_from: tuple[int, ...] = ()  # the source's frames, if its `number` counts a film's instead

    @property
    def sources(self) -> tuple[int, ...]:
        return self.made_from or (self.number,)

    def without_origin(self) -> "Frame":
        """The frame, for when its pixels are to move. Only its highlights and shadows outside [0, 1] are kept."""
        return self if self.origin is None else self._replace(origin=None, excess=excess_of(self.origin))

    def with_colours(self, colours: Tensor) -> "Frame":
        """The same frame with other colours, or grey, and with its alpha at their size."""
        picture = colours.to(self.picture.device).expand(3, -1, -1)
        alpha = self.picture[3:]
        if not len(alpha):
            return self._replace(picture=picture)
        if alpha.shape[1:] != picture.shape[1:]:
            alpha = resize(alpha[None], picture.shape[1:])[0]
        return self._replace(picture=torch.cat([picture, alpha]))


class Span(NamedTuple):
    """A stretch of the timeline, in seconds."""

    start: Fraction = Fraction(0)
    stop: Fraction | None = None

    def holds(self, seconds: Fraction) -> bool:
        """What lies before 0 belongs to a span that starts there."""
        return (seconds >= self.start or not self.start) and (self.stop is None or seconds < self.stop)


WHOLE = Span()
# Matroska rounds times to milliseconds, which must not move a frame across the edge of a span.
ROUNDING = Fraction(1, 1000)


@dataclass(frozen=True)
class VideoInfo:
    width: int
    height: int
    rate: Fraction = Fraction(30)
    time_base: Fraction = Fraction(1, 30)
    pixels: str = "rgb24"
    colour: Colour = field(default_factory=Colour)
    codec: str = ""
    suffix: str = ""  # of the file that it comes from
    alpha: bool = False
    is_opaque: bool = False  # whether its alpha is thought to be unused
    pixel_aspect: Fraction = Fraction(1)
    side_data: SideData = SideData()
    field_order: int = 0  # as FFmpeg numbers it, if the frames are left interlaced

    @property
    def period(self) -> int:
        """A frame's usual duration, in units of the time base."""
        return max(round(1 / (self.rate * self.time_base)), 1)

    @property
    def is_grey(self) -> bool:
        return is_grey(av.VideoFormat(self.pixels))

    @property
    def is_rgb(self) -> bool:
        return is_rgb(av.VideoFormat(self.pixels))

    def upright(self, picture: Tensor) -> Tensor:
        """A stored picture, turned and mirrored as a player shows it."""
        if self.side_data.display_matrix is None:
            return picture
        a, b, _, c, d = self.side_data.display_matrix[:5]
        if abs(b) > abs(a):
            picture, a, d = picture.mT, c, b
        return picture.flip([axis for axis, sign in ((-1, a), (-2, d)) if sign < 0])

    def as_stored(self, picture: Tensor) -> Tensor:
        """Undoes `upright`. Every turn and mirroring comes full circle in four."""
        return self.upright(self.upright(self.upright(picture)))

    @property
    def is_on_its_side(self) -> bool:
        return self.upright(torch.empty(1, 2, device="meta")).shape == (2, 1)

    @property
    def shown_size(self) -> tuple[int, ...]:
        """The height and width at which a player shows the video."""
        width = max(round(self.width * self.pixel_aspect), 1)
        return self.upright(torch.empty(self.height, width, device="meta")).shape

    def shown(self, picture: Tensor, size: tuple[int, ...] | None = None) -> Tensor:
        """A stored picture's colours, upright, and at `size` or with square pixels."""
        picture, size = self.upright(picture[:3]), size or self.shown_size
        return picture if picture.shape[1:] == size else resize(picture[None], size)[0]

    def resized(self, height: int, width: int) -> "VideoInfo":
        """Players guess an untagged video's colours from its size, so a new size may need the tag."""
        colour = self.colour
        if colour.tag == UNSPECIFIED and guessed_matrix(width, height) != colour.matrix:
            colour = replace(colour, tagged=None)
        return replace(self, height=height, width=width, colour=colour)

    def turned_upright(self) -> "VideoInfo":
        height, width = self.upright(torch.empty(self.height, self.width, device="meta")).shape
        aspect = 1 / self.pixel_aspect if self.is_on_its_side else self.pixel_aspect
        side_data = replace(self.side_data, display_matrix=None)
        return replace(self, width=width, height=height, pixel_aspect=aspect, side_data=side_data)

    def in_rgb(self) -> "VideoInfo":
        """The same video, as if it had been stored in RGB of its own depth."""
        deep = bit_depth(av.VideoFormat(self.pixels)) > 8
        return replace(self, pixels=RGB_FORMATS[deep][self.alpha])

"""Reading video files, pipes, GIFs and folders of frames, one frame at a time."""

import itertools
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
import torch
from av.video.reformatter import ColorRange, VideoReformatter

from pkf_torch.errors import InputError
from pkf_torch.runtime.transfers import CPU
from pkf_torch.storage import PathLike
from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.formats import has_alpha, planar_form
from pkf_torch.video.files.info import ROUNDING, USUAL_RATE, Frame, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, Deinterlace, FieldOrder, deinterlaced
from pkf_torch.video.files.opening import is_pipe, name_of, refuse_new_size
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin
from pkf_torch.video.files.side_data import captions_of, side_data_of
from pkf_torch.video.files.stills import Stills, are_stills
from pkf_torch.video.files.survey import Survey
from pkf_torch.video.files.timeline import FrameClock

_CAPTIONED_CODECS = ("h264", "hevc", "mpeg2video", "libdav1d")
_MOST_THREADS = 8
_NO_SURVEY = Survey()

Numbered = tuple[int, av.VideoFrame]


class VideoReader:
    """Yields each `Frame` once, on a timeline that starts at 0.

    Args:
        folder_rate: The frame rate of a folder of frames.
        follow_numbers: Whether the numbers in a folder's names give its frames' times, so that they may skip.
        deinterlace: What becomes of interlaced frames. It may be set until the first frame is read.
        field_order: Taken in place of the frames' own flags.
        start, lead: Frames that come more than `lead` frames before `start`, in seconds, may be left out.
        survey: What is known of later frames.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        folder_rate: Fraction | None = None,
        follow_numbers: bool = False,
        deinterlace: Deinterlace = "frame",
        field_order: FieldOrder = "auto",
        start: Fraction = Fraction(0),
        lead: int = 0,
        survey: Survey = _NO_SURVEY,
    ) -> None:
        self.path = Path(path)
        self.source: Stills | Demuxer
        if are_stills(self.path):
            self.source = Stills(self.path, folder_rate or USUAL_RATE, follow_numbers=follow_numbers)
        elif folder_rate is not None and (self.path.exists() or is_pipe(self.path)):
            raise InputError(f"--rate applies only to a folder of frames, and {path} has its own: leave it out.")
        else:
            self.source = Demuxer(self.path)
        self.demuxer = self.source if isinstance(self.source, Demuxer) else None
        self.deinterlace = deinterlace
        # Where the pictures are made. It may be set until the first frame is read.
        self.device = CPU
        self._given_order = field_order
        self._clock = FrameClock(self.source.rate, self.source.time_base)
        try:
            self._open(max(start - lead / self.source.rate, Fraction(0)), survey)
        except BaseException:
            self.close()
            raise

    def _open(self, skip: Fraction, survey: Survey) -> None:
        # With fewer than four cores, they would only take turns with the filters.
        threads = min(torch.get_num_threads() // 2, _MOST_THREADS)
        if self.demuxer is not None and threads > 1 and survey.suits_frame_threads and survey.pixel_aspect:
            self.demuxer.use_frame_threads(threads, survey.pixel_aspect)
        decoded = self._of_one_size(self.source.frames(skip), survey)
        numbered = next(decoded, None)
        if numbered is None:
            cause = "ends before --start" if skip else "has no frame that can be decoded: it is damaged, or not a video"
            raise InputError(f"{name_of(self.path)} {cause}.")
        first = planar_form(numbered[1])
        self.stored = VideoInfo(
            width=first.width,
            height=first.height,
            rate=self.source.rate,
            time_base=self._clock.time_base,
            pixels=first.format.name,
            colour=Colour.of(first),
            codec=self.source.codec,
            suffix=self.path.suffix.lower(),
            alpha=has_alpha(first.format),
            # Every GIF claims an alpha plane.
            is_opaque=self.source.codec == "gif"
            and bool(VideoReformatter().reformat(first, format="rgba").to_ndarray()[..., 3].all()),
            pixel_aspect=survey.pixel_aspect or self.source.pixel_aspect,
            side_data=self.source.completed(side_data_of(numbered[1])),
        )
        if isinstance(self.source, Stills) and (pixels := self.source.pixels):
            colour = replace(self.stored.colour, range=int(ColorRange.JPEG))
            self.stored = replace(self.stored, pixels=pixels, alpha=has_alpha(av.VideoFormat(pixels)), colour=colour)
        self.field_order = self._order_of(numbered[1]) or (survey.field_order if self._given_order == "auto" else None)
        self._unread = self._described(itertools.chain([numbered], decoded))
        self._ahead: deque[Decoded] = deque()

    def _of_one_size(self, frames: Iterator[Numbered], survey: Survey) -> Iterator[Numbered]:
        """Frames of another size on either side of a span would only have warmed the filters up."""
        for index, frame in frames:
            seconds = (frame.pts or 0) * self.source.time_base + ROUNDING
            if survey.size in (None, (frame.width, frame.height)) or survey.span.holds(seconds):
                yield index, frame
            elif seconds > survey.span.start:
                return

    @property
    def info(self) -> VideoInfo:
        return self.info_if(self.deinterlace)

    @property
    def pictures_per_frame(self) -> int:
        return round(self.info.rate / self.source.rate)

    @property
    def count(self) -> int | None:
        """How many frames it is thought to have."""
        return self.source.count and round(self.source.count * self.info.rate / self.source.rate)

    def info_if(self, deinterlace: Deinterlace) -> VideoInfo:
        """What the video is once it has been deinterlaced in this way."""
        if self.field_order is not None and deinterlace == "field":
            return replace(self.stored, rate=2 * self.stored.rate)
        return replace(self.stored, field_order=FIELD_ORDERS[self.field_order if deinterlace == "off" else None])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.demuxer is not None:
            self.demuxer.close()

    def ahead(self) -> Iterator[Decoded]:
        """The first frames, which are then held until they are read. It works on a pipe too."""
        yield from list(self._ahead)
        for decoded in self._unread:
            self._ahead.append(decoded)
            yield decoded

    def revise(
        self, change: Callable[[Iterator[Decoded]], Iterator[Decoded]], stored: VideoInfo, field_order: Order | None
    ) -> None:
        """Before any frame is read: give what `change` makes of them, which the other two describe."""
        self._unread, self._ahead = change(self._rest()), deque()
        self.stored, self.field_order = stored, field_order

    def _rest(self) -> Iterator[Decoded]:
        ahead = self._ahead
        return itertools.chain((ahead.popleft() for _ in range(len(ahead))), self._unread)

    def __iter__(self) -> Iterator[Frame]:
        if self.demuxer is not None:
            self.demuxer.let_others_go()
        frames = _lasting_until_the_next(self._frames(self._rest()))
        if self.deinterlace == "off":
            return frames
        pairs = ((frame, frame.picture) for frame in frames)
        pairs_done = deinterlaced(pairs, each_field=self.deinterlace == "field", period=self.stored.period)
        return (frame._replace(picture=picture) for frame, picture in pairs_done)

    def _described(self, frames: Iterator[Numbered]) -> Iterator[Decoded]:
        info = self.stored
        has_icc_profile = info.side_data.icc_profile is not None
        for index, coded in frames:
            pts, duration = self._clock.times(coded)
            captions = captions_of(coded, has_icc_profile=has_icc_profile) if info.codec in _CAPTIONED_CODECS else b""
            aspect = self.source.pixel_aspect
            yield Decoded(coded, self._order_of(coded), pts, duration, index, pixel_aspect=aspect, captions=captions)

    def _frames(self, frames: Iterator[Decoded]) -> Iterator[Frame]:
        info = self.stored
        converter = Converter(self.device, info.colour.siting)
        has_warned = False
        for decoded in frames:
            if decoded.order is not None and self.deinterlace != "off" and not has_warned:
                has_warned = True
                name, unit = name_of(self.path), self.deinterlace
                warnings.warn(f"{name} is interlaced: it gives one picture for each {unit}.", stacklevel=2)
            facts = decoded._asdict()
            coded = planar_form(facts.pop("coded"))
            picture = converter.to_tensor(coded, alpha=info.alpha)
            origin: Origin | None = Origin(coded, picture, info.colour.siting)
            # Each of a folder's pictures says which way is up.
            own = info.side_data if self.demuxer else side_data_of(decoded.coded)
            if own.display_matrix != info.side_data.display_matrix:
                picture, origin = info.as_stored(replace(info, side_data=own).upright(picture)).contiguous(), None
            refuse_new_size(self.path, f"frame {decoded.number}", (info.width, info.height), picture.mT.shape[1:])
            yield Frame(picture, origin=origin, **facts)

    def _order_of(self, frame: av.VideoFrame) -> Order | None:
        if self._given_order != "auto":
            return None if self._given_order == "progressive" else self._given_order
        return None if self.demuxer is None else self.demuxer.order_of(frame)


def _lasting_until_the_next(frames: Iterable[Frame]) -> Iterator[Frame]:
    """A player holds a frame until the next is due, whatever duration the file gives it."""
    for frame, following in itertools.pairwise(itertools.chain(frames, [None])):
        assert frame is not None
        yield frame if following is None else frame._replace(duration=following.pts - frame.pts)

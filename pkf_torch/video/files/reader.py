"""Reading video files, pipes, GIFs and folders of frames, one frame at a time."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
from av.video.reformatter import VideoReformatter

from pkf_torch.errors import InputError
from pkf_torch.runtime.transfers import CPU
from pkf_torch.storage import PathLike
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.formats import has_alpha, is_grey, planar_form
from pkf_torch.video.files.info import USUAL_RATE, Frame, Order, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, Deinterlace, FieldOrder, deinterlaced, order_of
from pkf_torch.video.files.opening import is_pipe, name_of, refuse_new_size
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin
from pkf_torch.video.files.side_data import captions_of, side_data_of
from pkf_torch.video.files.stills import Stills, are_stills
from pkf_torch.video.files.survey import Survey
from pkf_torch.video.files.timeline import FrameClock

_CAPTIONED_CODECS = ("h264", "hevc", "mpeg2video", "libdav1d")
_NO_SURVEY = Survey()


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
        decoded = self.source.frames(skip)
        numbered = next(decoded, None)
        if numbered is None:
            cause = "ends before --start" if skip else "has no frame that can be decoded: it is damaged, or not a video"
            raise InputError(f"{name_of(self.path)} {cause}.")
        first = planar_form(numbered[1])
        side_data = side_data_of(numbered[1])
        self._stored = VideoInfo(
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
            side_data=self.source.completed(side_data),
        )
        if isinstance(self.source, Stills) and self.source.has_colour and is_grey(first.format):
            self._stored = self._stored.in_rgb()
        self.field_order = self._order_of(numbered[1]) or (survey.field_order if self._given_order == "auto" else None)
        self._decoded = itertools.chain([numbered], decoded)

    @property
    def info(self) -> VideoInfo:
        return self.info_if(self.deinterlace)

    @property
    def pictures_per_frame(self) -> int:
        return round(self.info.rate / self.source.rate)

    @property
    def count(self) -> int | None:
        """How many frames it is thought to have."""
        return self.source.count and self.source.count * self.pictures_per_frame

    def info_if(self, deinterlace: Deinterlace) -> VideoInfo:
        """What the video is once it has been deinterlaced in this way."""
        if self.field_order is not None and deinterlace == "field":
            return replace(self._stored, rate=2 * self._stored.rate)
        return replace(self._stored, field_order=FIELD_ORDERS[self.field_order if deinterlace == "off" else None])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.demuxer is not None:
            self.demuxer.close()

    def __iter__(self) -> Iterator[Frame]:
        if self.demuxer is not None:
            self.demuxer.let_others_go()
        frames = _lasting_until_the_next(self._frames())
        if self.deinterlace == "off":
            return frames
        pairs = ((frame, frame.picture) for frame in frames)
        pairs_done = deinterlaced(pairs, each_field=self.deinterlace == "field", period=self._stored.period)
        return (frame._replace(picture=picture) for frame, picture in pairs_done)

    def _frames(self) -> Iterator[Frame]:
        info = self._stored
        converter = Converter(self.device, info.colour.siting)
        has_icc_profile = info.side_data.icc_profile is not None
        has_warned = False
        for index, decoded in self._decoded:
            refuse_new_size(self.path, f"frame {index}", (info.width, info.height), (decoded.width, decoded.height))
            order = self._order_of(decoded)
            if order is not None and self.deinterlace != "off" and not has_warned:
                has_warned = True
                warnings.warn(
                    f"{name_of(self.path)} is interlaced: it gives one picture for each {self.deinterlace}.",
                    stacklevel=2,
                )
            pts, duration = self._clock.times(decoded)
            coded = planar_form(decoded)
            picture = converter.to_tensor(coded, alpha=info.alpha)
            captions = captions_of(decoded, has_icc_profile=has_icc_profile) if info.codec in _CAPTIONED_CODECS else b""
            yield Frame(
                picture,
                pts,
                duration,
                index,
                Origin(coded, picture, info.colour.siting),
                order=order,
                pixel_aspect=self.source.pixel_aspect,
                captions=captions,
            )

    def _order_of(self, frame: av.VideoFrame) -> Order | None:
        if self._given_order != "auto":
            return None if self._given_order == "progressive" else self._given_order
        # A PNG that loads in several passes calls itself interlaced.
        is_picture = self.demuxer is None or self.demuxer.container.format.name in ("png_pipe", "apng", "image2")
        return None if is_picture else order_of(frame)


def _lasting_until_the_next(frames: Iterable[Frame]) -> Iterator[Frame]:
    """A player holds a frame until the next is due, whatever duration the file gives it."""
    for frame, following in itertools.pairwise(itertools.chain(frames, [None])):
        assert frame is not None
        yield frame if following is None else frame._replace(duration=following.pts - frame.pts)


def in_step(readers: Sequence[VideoReader]) -> Iterator[Sequence[Frame]]:
    """Their frames, paired by their order, until one ends."""
    for index, frames in enumerate(itertools.zip_longest(*readers)):
        ended = [reader.path for reader, frame in zip(readers, frames, strict=True) if frame is None]
        if ended:
            warnings.warn(f"{ended[0]} ends after {index} frames, so only those are used.", stacklevel=2)
            return
        yield frames


def match_rates(readers: Sequence[VideoReader]) -> None:
    """Have interlaced videos give a picture for each field, unless another has only one for each of their frames."""
    progressive_rates = [reader.source.rate for reader in readers if reader.field_order is None]
    for reader in readers:
        if all(rate > 1.5 * reader.source.rate for rate in progressive_rates):
            reader.deinterlace = "field"

"""Reading video files, pipes, GIFs and folders of frames, one frame at a time."""

import itertools
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Self

import av

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.formats import has_alpha, is_grey, planar_form
from pkf_torch.video.files.graphs import filter_graph
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, order_of, through_bwdif
from pkf_torch.video.files.opening import PIPE, is_pipe, refuse_new_size
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin
from pkf_torch.video.files.stills import Stills, has_pages
from pkf_torch.video.files.timeline import FrameClock

_USUAL_RATE = Fraction(30)
_Numbered = Iterator[tuple[int, av.VideoFrame]]


class VideoReader:
    """Yields each `Frame` once, on a timeline that starts at 0.

    Frames that come more than `lead` frames before `start`, in seconds, may be left out.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        folder_rate: Fraction | None = None,
        deinterlace: bool = True,
        start: Fraction = Fraction(0),
        lead: int = 0,
    ) -> None:
        self.path = Path(path)
        are_stills = self.path != PIPE and (self.path.is_dir() or has_pages(self.path))
        if folder_rate is not None and not are_stills and (self.path.exists() or is_pipe(self.path)):
            raise InputError(f"--rate applies only to a folder of frames, and {path} has its own: leave it out.")
        self.source = (Stills if are_stills else Demuxer)(self.path, folder_rate or _USUAL_RATE)
        self.demuxer = self.source if isinstance(self.source, Demuxer) else None
        self.count = self.source.count
        self._has_turned = False
        self._clock = FrameClock(self.source.rate, self.source.time_base)
        try:
            self._open(max(start - lead / self.source.rate, Fraction(0)), deinterlace=deinterlace)
        except BaseException:
            self.close()
            raise

    def _open(self, skip: Fraction, *, deinterlace: bool) -> None:
        decoded = self.source.frames(skip)
        numbered = next(decoded, None)
        if numbered is None:
            cause = "ends before --start" if skip else "has no frame that can be decoded: it is damaged, or not a video"
            raise InputError(f"{self.path} {cause}.")
        first = planar_form(numbered[1])
        stream = None if self.demuxer is None else self.demuxer.stream
        self.has_icc_profile, matrix = _side_data(numbered[1])
        self.field_order = order_of(numbered[1])
        self.info = VideoInfo(
            width=first.width,
            height=first.height,
            rate=self.source.rate,
            time_base=self._clock.time_base,
            pixels=first.format.name,
            colour=Colour.of(first),
            codec="" if stream is None else stream.codec_context.name,
            alpha=has_alpha(first.format),
            pixel_aspect=Fraction(stream.sample_aspect_ratio or 1) if stream is not None else Fraction(1),
            display_matrix=matrix,
            field_order=0 if deinterlace else FIELD_ORDERS[self.field_order],
        )
        if isinstance(self.source, Stills) and self.source.has_colour and is_grey(first.format):
            self.info = self.info.in_rgb()
        self._decoded = self._of_one_size(itertools.chain([numbered], decoded))
        if numbered[1].interlaced_frame and deinterlace:
            warnings.warn(f"{self.path} is interlaced: it is deinterlaced, at the same frame rate.", stacklevel=3)
            frames = (frame for _, frame in self._decoded)
            self._decoded = enumerate(through_bwdif(frames, self.source.time_base, "mode=send_frame"), numbered[0])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.demuxer is not None:
            self.demuxer.container.close()

    def __iter__(self) -> Iterator[Frame]:
        if self.demuxer is not None:
            self.demuxer.let_others_go()
        converter = Converter()
        for index, decoded in self._decoded:
            pts, duration = self._clock.times(decoded)
            frame = planar_form(decoded)
            picture = converter.to_tensor(frame, alpha=self.info.alpha)
            yield Frame(picture, pts, duration, index, Origin(frame, picture))

    def _of_one_size(self, numbered: _Numbered) -> _Numbered:
        for index, frame in numbered:
            refuse_new_size(
                self.path, f"frame {index}", (self.info.width, self.info.height), (frame.width, frame.height)
            )
            if frame.interlaced_frame and self.field_order is None and not self._has_turned:
                self._has_turned = True
                warnings.warn(
                    f"{self.path} turns interlaced at frame {index}: to have it deinterlaced, "
                    f"restore it with --field-order {order_of(frame)}.",
                    stacklevel=2,
                )
            yield index, frame


def in_step(readers: Sequence[VideoReader]) -> Iterator[Sequence[Frame]]:
    """Their frames, paired by their order, until one ends."""
    for index, frames in enumerate(itertools.zip_longest(*readers)):
        ended = [reader.path for reader, frame in zip(readers, frames, strict=True) if frame is None]
        if ended:
            warnings.warn(f"{ended[0]} ends after {index} frames, so only those are used.", stacklevel=2)
            return
        yield frames


def _side_data(frame: av.VideoFrame) -> tuple[bool, tuple[int, ...] | None]:
    """Whether it has an ICC profile, and its display matrix.

    PyAV frees a profile's name twice if a frame's side data is so much as listed, so a filter takes that off first.
    """
    selecting, deleting = (
        filter_graph(frame, Fraction(1), [("sidedata", f"mode={mode}:type=ICC_PROFILE")])
        for mode in ("select", "delete")
    )
    for graph in (selecting, deleting):
        graph.vpush(frame)
    matrix = deleting.vpull().side_data.get("DISPLAYMATRIX")
    has_profile = False
    with suppress(av.BlockingIOError):
        has_profile = selecting.vpull() is not None
    return has_profile, None if matrix is None else struct.unpack("9i", bytes(matrix))

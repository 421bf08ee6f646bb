"""Video files as tensors: whole short clips, or a frame at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from typing import get_args

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_scaled
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.checks import as_count
from pkf_torch.storage import PathLike
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.interlacing import Deinterlace
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import Write, open_writer

# 8 GB of float32.
MOST_VALUES = 2**31


def read_video(
    path: PathLike,
    *,
    frames: int | None = None,
    transform: Callable[[Tensor], Tensor] | None = None,
    progress: bool = False,
) -> Tensor:
    """The first `frames` frames of a file or folder, upright: (time, 3, height, width), in [0, 1].

    `transform` is applied to each frame as it is read.
    """
    pictures: list[Tensor] = []
    frames = None if frames is None else as_count("frames", frames, 1)
    with VideoReader(path) as reader:
        total = min((count for count in (frames, reader.count) if count), default=None)
        wanted = itertools.islice(reader, frames)
        for frame in progress_bar(wanted, "reading", shown=progress, total=total, unit="frame"):
            picture = reader.info.upright(frame.picture[:3])
            pictures.append(picture if transform is None else transform(picture))
            if max(total or 0, len(pictures)) * pictures[0].nbytes > 4 * MOST_VALUES:
                raise InputError(f"{path} would take more than 8 GB in memory: ask for fewer frames.")
    return torch.stack(pictures)


def stream_video(path: PathLike, *, deinterlace: Deinterlace = "frame") -> Iterator[Tensor]:
    """The frames of a file, a folder or a pipe, one at a time and upright: each (3, height, width), in [0, 1].

    Memory does not grow with the video's length. It is opened at the call, and closed after its last frame or once the
    iterator is dropped.

    Args:
        path: what `pkf restore` takes. "-" is the standard input.
        deinterlace: whether interlaced video gives a picture for each "frame" or each "field", or is left so: "off".
    """
    if deinterlace not in get_args(Deinterlace):
        raise InputError(f"deinterlace is {deinterlace!r}: pass 'frame', 'field' or 'off'.")
    return _pictures(VideoReader(path, deinterlace=deinterlace))


def _pictures(reader: VideoReader) -> Iterator[Tensor]:
    with reader:
        yield from (reader.info.upright(frame.picture[:3]) for frame in reader)


def write_video(
    path: PathLike,
    frames: Iterable[Tensor],
    *,
    rate: Fraction | int = 30,
    codec: str | None = None,
    crf: float | None = None,
    lossless: bool = False,
    overwrite: bool = False,
) -> None:
    """Write frames, each (3, height, width) in [0, 1], as a video file, a GIF or a folder of pictures.

    `codec` and `crf`, the quality, are those of `pkf restore`.
    """
    with picture_writer(path, Fraction(rate), Encoding(codec, crf, lossless), overwrite=overwrite) as put:
        for picture in frames:
            put(picture)


@contextmanager
def picture_writer(
    path: PathLike, rate: Fraction, encoding: Encoding, *, overwrite: bool, colour: Colour | None = None
) -> Iterator[Callable[[Tensor], None]]:
    """Yield a function that writes pictures at an even rate. The first sets the size."""
    if not 0.01 <= rate <= 1000:
        raise InputError(f"rate is {rate}: pass 0.01 to 1000 frames a second.")
    rate = rate.limit_denominator(1001)
    write: Write | None = None
    shape = torch.Size()
    indices = itertools.count()

    def put(picture: Tensor) -> None:
        nonlocal write, shape
        index = next(indices)
        if picture.ndim != 3 or len(picture) != 3 or not picture.is_floating_point():
            raise InputError(f"frame {index} is not floats of shape (3, height, width).")
        picture = picture.detach().float()
        if not picture.sum().isfinite():
            raise InputError(f"frame {index} has values that are not finite.")
        check_scaled(picture)
        if write is None:
            info = VideoInfo(picture.shape[2], picture.shape[1], rate, 1 / rate, colour=colour or Colour())
            write, shape = stack.enter_context(open_writer(path, info, encoding, overwrite=overwrite)), picture.shape
        if picture.shape != shape:
            raise InputError(f"frame {index} has shape {tuple(picture.shape)}, and the first {tuple(shape)}.")
        write(Frame(picture, index))

    with ExitStack() as stack:
        yield put
        if write is None:
            raise InputError(f"there are no frames to write to {path}.")

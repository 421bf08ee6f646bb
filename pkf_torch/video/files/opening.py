"""Opening a file or a pipe with FFmpeg, and refusing what is no video."""

import io
import itertools
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.files.timeline import is_timed

PIPE = Path("-")
# FFmpeg draws text files as pictures of a terminal.
_UNREAD = dict.fromkeys(("ansi", "bintext", "xbin", "idf"), "is text, not a video") | {
    "exr": "is OpenEXR, whose linear light has no white: convert it to 16-bit PNG or TIFF"
}
_STDIN = 0
_HEAD_BYTES = 4096
# Each pipe that is to be read again, and a copy of what has come through it.
_RECORDINGS: ContextVar[dict[Path, tuple[io.FileIO, IO[bytes]]]] = ContextVar("recordings")


def is_pipe(path: Path) -> bool:
    return path == PIPE or path.is_fifo() or path.is_char_device()


def name_of(path: Path) -> str:
    return "what was piped in" if path == PIPE else str(path)


@contextmanager
def replaying_pipes() -> Iterator[None]:
    """Meanwhile, a pipe that is opened again gives its bytes from the first."""
    token = _RECORDINGS.set({})
    try:
        yield
    finally:
        for file in itertools.chain(*_RECORDINGS.get().values()):
            file.close()
        _RECORDINGS.reset(token)


class Pipe:
    """Reads a pipe for FFmpeg, which does not tell how much came."""

    def __init__(self, path: Path) -> None:
        if path == PIPE and sys.stdin.isatty():
            raise InputError("the input is -, but nothing is piped in: pipe video in, or name a file.")
        recordings = _RECORDINGS.get(None)
        self._copy: IO[bytes] | None = None
        if recordings and path in recordings:
            self._file, self._copy = recordings[path]
            self._copy.seek(0)
        else:
            self._file = io.FileIO(_STDIN, closefd=False) if path == PIPE else io.FileIO(path)
            if recordings is not None:
                self._file, self._copy = recordings[path] = self._file, tempfile.TemporaryFile()  # noqa: SIM115
        self.name = path.name
        self.size = 0
        self._head = b""
        self._was_interrupted = False

    def read(self, count: int) -> bytes:
        try:
            data = b"" if self._was_interrupted else self._next(count)
        except KeyboardInterrupt:
            # It could not pass through FFmpeg.
            self._was_interrupted = True
            return b""
        self._head += data[: _HEAD_BYTES - len(self._head)]
        self.size += len(data)
        return data

    def _next(self, count: int) -> bytes:
        if self._copy is None:
            return self._file.read(count)
        if not (data := self._copy.read(count)):
            self._copy.write(data := self._file.read(count))
        return data

    def close(self) -> None:
        if self._copy is None:
            self._file.close()

    def raise_if_interrupted(self) -> None:
        if self._was_interrupted:
            raise KeyboardInterrupt

    def has_index_last(self) -> bool:
        """Whether it is an MP4 or QuickTime file whose frames come before the index that finds them."""
        place = 0
        while self._head[place + 4 : place + 8] in (b"ftyp", b"free", b"wide", b"skip", b"uuid"):
            place += max(int.from_bytes(self._head[place : place + 4]), 8)
        return self._head[place + 4 : place + 8] == b"mdat"


def open_container(path: Path, pipe: Pipe | None = None) -> InputContainer:
    if path != PIPE and not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not is_pipe(path) and path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty.")
    try:
        # The prefix and the option keep ":" and "%" in a name from meaning anything to FFmpeg.
        source: Any = pipe or f"file:{path}"
        return av.open(source, "r", container_options={"pattern_type": "none"}, metadata_errors="replace")
    except av.FFmpegError as error:
        raise InputError(f"{name_of(path)} is not a video, or is damaged or cut short ({error.strerror}).") from error
    finally:
        if pipe is not None:
            pipe.raise_if_interrupted()


def video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    """The one that a player shows: the default, unless that is as short as a thumbnail or an animation's still."""
    streams = [stream for stream in container.streams.video if is_timed(stream)]
    longest = max(map(frames_in, streams), default=0)
    streams = [stream for stream in streams if 4 * frames_in(stream) >= longest]
    streams.sort(key=lambda stream: -stream.width if stream.codec_context else 0)
    stream = max(streams, key=lambda each: bool(each.disposition & Disposition.default), default=None)
    if stream is None:
        raise InputError(f"{path} has {'only audio, and ' if container.streams.audio else ''}no video stream.")
    if stream.codec_context is None:
        raise InputError(f"{path} uses a video codec that cannot be decoded here.")
    if stream.codec_context.name in _UNREAD:
        raise InputError(f"{name_of(path)} {_UNREAD[stream.codec_context.name]}.")
    if is_pipe(path) and (is_tiled(container) or container.format.name == "tiff_pipe"):
        raise InputError(f"{name_of(path)} is a kind of picture that cannot be read through a pipe: name the file.")
    check_size(str(path), stream.width, stream.height)
    return stream


def frames_in(stream: Stream) -> int:
    """As far as its header tells, or else 0. Matroska has only a tag of the duration."""
    clock = re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", tags_of(stream).get("duration", ""))
    seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else 0
    return stream.frames or round(seconds * (getattr(stream, "average_rate", 0) or 0))


def tags_of(part: Stream | InputContainer) -> dict[str, str]:
    return {key.lower(): value for key, value in part.metadata.items()}


def is_tiled(container: InputContainer) -> bool:
    return any(stream.disposition & Disposition.dependent and stream.frames == 1 for stream in container.streams.video)


def crop_of(stream: av.VideoStream) -> list[tuple[str, str]]:
    """The filters for the crop that the container asks for, if any. PyAV has it only in FFmpeg's description."""
    container: Any = stream.container
    level = av.logging.get_level()
    av.logging.set_level(av.logging.INFO)
    try:
        parts = re.split(r"^ +Stream #0:(\d+)", container.dumps_format(), flags=re.MULTILINE)
    finally:
        av.logging.set_level(level)
    description = dict(zip(parts[1::2], parts[2::2], strict=True)).get(str(stream.index), "")
    found = re.search(r"^ +Frame Cropping: (\d+)/(\d+)/(\d+)/(\d+)$", description, re.MULTILINE | re.IGNORECASE)
    left, right, top, bottom = map(int, found.groups()) if found else (0, 0, 0, 0)
    crop = [("crop", f"iw-{left + right}:ih-{top + bottom}:{left}:{top}:exact=1"), ("copy", "")]
    return crop if found and left + right < stream.width and top + bottom < stream.height else []


def refuse_new_size(path: Path, place: str, first: tuple[int, int], now: tuple[int, ...]) -> None:
    if now != first:
        raise InputError(
            f"{path} changes size at {place}, from {first[0]}×{first[1]} to {now[0]}×{now[1]}: "
            "take each part by itself, as with --start and --duration, or scale it to one size."
        )

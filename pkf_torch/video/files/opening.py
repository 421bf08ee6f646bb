"""Opening a file or a pipe with FFmpeg, and refusing what is no video."""

import io
import sys
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.files.timeline import is_timed

PIPE = Path("-")
# FFmpeg draws text files as pictures of a terminal.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
_STDIN = 0
_HEAD_BYTES = 4096


def is_pipe(path: Path) -> bool:
    return path == PIPE or path.is_fifo() or path.is_char_device()


def name_of(path: Path) -> str:
    return "what was piped in" if path == PIPE else str(path)


class Pipe:
    """Reads a pipe for FFmpeg, which does not tell how much came."""

    def __init__(self, path: Path) -> None:
        if path == PIPE and sys.stdin.isatty():
            raise InputError("the input is -, but nothing is piped in: pipe video in, or name a file.")
        self._file = io.FileIO(_STDIN, closefd=False) if path == PIPE else io.FileIO(path)
        self.name = path.name
        self.size = 0
        self._head = b""
        self._was_interrupted = False

    def read(self, count: int) -> bytes:
        try:
            data = b"" if self._was_interrupted else self._file.read(count)
        except KeyboardInterrupt:
            # It could not pass through FFmpeg.
            self._was_interrupted = True
            return b""
        self._head += data[: _HEAD_BYTES - len(self._head)]
        self.size += len(data)
        return data

    def close(self) -> None:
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
    streams = [stream for stream in container.streams.video if is_timed(stream)]
    if not streams:
        raise InputError(f"{path} has {'only audio, and ' if container.streams.audio else ''}no video stream.")
    if streams[0].codec_context is None:
        raise InputError(f"{path} uses a video codec that cannot be decoded here.")
    if streams[0].codec_context.name in _TEXT_CODECS:
        raise InputError(f"{path} is text, not a video.")
    check_size(str(path), streams[0].width, streams[0].height)
    return streams[0]


def refuse_new_size(path: Path, place: str, first: tuple[int, int], now: tuple[int, int]) -> None:
    if now != first:
        raise InputError(
            f"{path} changes size at {place}, from {first[0]}×{first[1]} to {now[0]}×{now[1]}: "
            "split it there, or scale it to one size."
        )

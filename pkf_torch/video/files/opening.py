"""Opening a file or a pipe with FFmpeg, and refusing what is no video."""

import sys
from pathlib import Path

import av
from av.container import InputContainer

from pkf_torch.errors import InputError
from pkf_torch.video.files.timeline import is_timed
from pkf_torch.video.ops.frames import check_size

PIPE = Path("-")
# FFmpeg draws text files as pictures of a terminal.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")


def is_pipe(path: Path) -> bool:
    return path == PIPE or path.is_fifo() or path.is_char_device()


def open_container(path: Path) -> InputContainer:
    if path == PIPE and sys.stdin.isatty():
        raise InputError("the input is -, but nothing is piped in: pipe video in, or name a file.")
    if path != PIPE and not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not is_pipe(path) and path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty.")
    try:
        # The prefix and the option keep ":" and "%" in a name from meaning anything to FFmpeg.
        name = "pipe:0" if path == PIPE else f"file:{path}"
        return av.open(name, "r", container_options={"pattern_type": "none"}, metadata_errors="replace")
    except av.FFmpegError as error:
        what = "what was piped in" if path == PIPE else path
        raise InputError(f"{what} is not a video, or is damaged or cut short ({error.strerror}).") from error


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

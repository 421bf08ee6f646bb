"""Telling that a file stops before its end, where FFmpeg's readers stop in silence."""

import mmap
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pkf_torch.errors import CutShortWarning
from pkf_torch.video.files import matroska
from pkf_torch.video.files.opening import name_of


def report_cut(path: Path) -> None:
    warnings.warn(f"{name_of(path)} is cut short: only what decodes is used.", CutShortWarning, stacklevel=2)


def is_whole(path: Path, kind: str) -> bool:
    """Whether the structure of a file, in the format that FFmpeg names `kind`, leads to its end."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data, suppress(IndexError):
        return kind not in _CHECKS or _CHECKS[kind](data)
    return False


def has_hole(path: Path, kind: str) -> bool:
    """Whether a stretch of the file is lost, which FFmpeg would not tell of in this format."""
    if kind not in _HOLES:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data, suppress(IndexError):
        return _HOLES[kind](data)
    return True


def _is_whole_gif(data: mmap.mmap) -> bool:
    def palette(flags: int) -> int:
        return 3 << (flags & 7) + 1 if flags & 128 else 0

    place = 13 + palette(data[10])
    while data[place] in b"!,":
        place += 2 if data[place] == ord("!") else 11 + palette(data[place + 9])
        while data[place]:
            place += data[place] + 1
        place += 1
    return data[place] == ord(";")


def _is_whole_jpeg(data: mmap.mmap) -> bool:
    """Whether an end follows its header, in which a thumbnail has one of its own. Other pictures pass."""
    if data[:2] != b"\xff\xd8":
        return True
    place = 2
    while data[place] == 0xFF and data[place + 1] not in (0xDA, 0xFF):
        place += 2 + int.from_bytes(data[place + 2 : place + 4])
    return data.find(b"\xff\xd9", place) >= 0


def _is_whole_ogg(data: mmap.mmap) -> bool:
    """Its last page must be all there, and have the flag 4, which ends a stream."""
    page = data.rfind(b"OggS\0")
    body = page + 27 + data[page + 26]
    return bool(data[page + 5] & 4) and body + sum(data[page + 27 : body]) <= len(data)


_CHECKS: dict[str, Callable[[mmap.mmap], bool]] = {
    "gif": _is_whole_gif,
    "image2": _is_whole_jpeg,
    "jpeg_pipe": _is_whole_jpeg,
    "ogg": _is_whole_ogg,
    "dv": lambda data: not len(data) % 24_000,
    "matroska,webm": matroska.is_whole,
    # One that was written to a pipe leaves its size open.
    "avi": lambda data: data[4:8] == b"\xff" * 4 or int.from_bytes(data[4:8], "little") <= len(data),
    # The last packet starts with a marker. Some are followed by 16 bytes that correct errors.
    "mpegts": lambda data: b"G"[0] in (data[-188], data[-204]),
}
_HOLES: dict[str, Callable[[mmap.mmap], bool]] = {
    "matroska,webm": matroska.has_hole,
    # It has a marker every 188 bytes.
    "mpegts": lambda data: data.find(bytes(400)) >= 0,
}

"""What PyAV cannot do with Matroska and WebM: see damage, and set the picture's shape and HDR's mastering data.

For those, the video's title is padded. Once the file is written, the track's entry is rebuilt at the same length.
"""

import mmap
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from av.stream import Stream

from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.files.side_data import SideData

_PADDING = "\x7f" * 400
_OPEN_SIZES = [2 ** (7 * length) - 1 for length in range(1, 9)]
# The elements' identifiers.
_SEGMENT = 0x18538067
_CLUSTER = 0x1F43B675
_TRACKS = 0x1654AE6B
_TRACK_ENTRY = 0xAE
_CRC = 0xBF
_VOID = 0xEC
_NAME = 0x536E
_VIDEO = 0xE0
_DISPLAY_WIDTH = 0x54B0
_DISPLAY_UNIT = 0x54B2
_DISPLAY_HEIGHT = 0x54BA
_COLOUR = 0x55B0
_MAX_CLL = 0x55BC  # MaxFALL is the next
_MASTERING = 0x55D0  # its ten numbers are the next
_BLOCKS = (0xA3, 0xA0, 0xAF)
# The file's header, what else a segment may hold, and what else a cluster may.
_OUTLINE = {0x1A45DFA3, _SEGMENT, _CLUSTER, _TRACKS, _VOID, _CRC, *_BLOCKS}
_OUTLINE |= {0x114D9B74, 0x1549A966, 0x1C53BB6B, 0x1941A469, 0x1043A770, 0x1254C367}
_OUTLINE |= {0xE7, 0x5854, 0xA7, 0xAB}


class _Element(NamedTuple):
    """Its identifier, and where its contents start and stop."""

    identifier: int
    start: int
    stop: int

    @property
    def is_open(self) -> bool:
        """A live recording leaves open the sizes of its segment and clusters."""
        return self.identifier in (_SEGMENT, _CLUSTER) and self.stop - self.start in _OPEN_SIZES


def make_room(stream: Stream) -> None:
    stream.metadata["title"] = stream.metadata.get("title", "") + _PADDING


def complete_header(path: Path, info: VideoInfo, *, with_aspect: bool) -> None:
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        segment = next(part for part in _elements(data, 0, len(data)) if part.identifier == _SEGMENT)
        tracks = next(part for part in _elements(data, segment.start, len(data)) if part.identifier == _TRACKS)
        parts = list(_elements(data, tracks.start, tracks.stop))
        for entry in parts:
            if entry.identifier == _TRACK_ENTRY and _PADDING.encode() in (old := data[entry.start : entry.stop]):
                data[entry.start : entry.stop] = _completed(old, info, with_aspect=with_aspect)
        if parts[0].identifier == _CRC:
            data[parts[0].start : parts[0].stop] = struct.pack("<I", zlib.crc32(data[parts[0].stop : tracks.stop]))


def is_whole(data: mmap.mmap) -> bool:
    """Whether its last element is all there."""
    place = 0
    while place < len(data):
        part = next(_elements(data, place, len(data)))
        if part.identifier == _SEGMENT and not part.is_open:
            return part.stop <= len(data)
        place = part.start if part.is_open else part.stop
    return place == len(data)


def has_hole(data: mmap.mmap) -> bool:
    """Whether anything but its own elements lies in its segment. A demuxer steps over that in silence."""
    place = 0
    stop = cluster_stop = len(data)
    while place < stop:
        part = next(_elements(data, place, stop))
        if part.identifier not in _OUTLINE or (part.identifier in _BLOCKS and part.stop > cluster_stop):
            return True
        if part.identifier == _SEGMENT and not part.is_open:
            stop = min(part.stop, stop)
        if part.identifier == _CLUSTER:
            cluster_stop = stop if part.is_open else part.stop
        place = part.start if part.identifier in (_SEGMENT, _CLUSTER) else part.stop
    return False


def _completed(entry: bytes, info: VideoInfo, *, with_aspect: bool) -> bytes:
    fields = _fields(entry)
    name = fields.pop(_NAME).removesuffix(_PADDING.encode())
    if name:
        fields[_NAME] = name
    video = _fields(fields[_VIDEO])
    if with_aspect:
        # For 3D the muxer has written the size of one view.
        width = int.from_bytes(video.get(_DISPLAY_WIDTH, b"")) or info.width
        height = int.from_bytes(video.get(_DISPLAY_HEIGHT, b"")) or info.height
        video.pop(_DISPLAY_UNIT, None)
        size = _display_size(width * info.pixel_aspect / height, height)
        video[_DISPLAY_WIDTH], video[_DISPLAY_HEIGHT] = (side.to_bytes(4) for side in size)
    if hdr := _hdr_fields(info.side_data):
        video[_COLOUR] = _joined(_fields(video.get(_COLOUR, b"")) | hdr)
    fields[_VIDEO] = _joined(video)
    spare = len(entry) - len(_joined(fields | {_VOID: b""}))
    return _joined(fields | {_VOID: bytes(spare)})


def _display_size(shape: Fraction, height: int) -> tuple[int, int]:
    """Whole numbers near the picture's own size, in exactly this ratio if they can be."""
    shape = shape.limit_denominator(2 * height)
    times = max(round(height / shape.denominator), 1)
    return max(shape.numerator, 1) * times, shape.denominator * times


def _hdr_fields(side_data: SideData) -> dict[int, bytes]:
    fields = {_MAX_CLL + index: level.to_bytes(4) for index, level in enumerate(side_data.light_level or ())}
    if (display := side_data.mastering) is not None:
        numbers = (*display.red, *display.green, *display.blue, *display.white, *display[4:])
        packed = {_MASTERING + index: struct.pack(">d", number) for index, number in enumerate(numbers, 1)}
        fields[_MASTERING] = _joined(packed)
    return fields


def _elements(data: bytes | mmap.mmap, place: int, stop: int) -> Iterator[_Element]:
    """An identifier and a size each tell their own length by their leading zeros."""
    while place < stop:
        size_start = place + 9 - data[place].bit_length()
        size_length = 9 - data[size_start].bit_length()
        start = size_start + size_length
        size = int.from_bytes(data[size_start:start]) - (1 << 7 * size_length)
        yield _Element(int.from_bytes(data[place:size_start]), start, start + size)
        place = start + size


def _fields(data: bytes) -> dict[int, bytes]:
    return {part.identifier: data[part.start : part.stop] for part in _elements(data, 0, len(data))}


def _joined(fields: dict[int, bytes]) -> bytes:
    return b"".join(
        identifier.to_bytes(-(-identifier.bit_length() // 8)) + (1 << 21 | len(contents)).to_bytes(3) + contents
        for identifier, contents in fields.items()
    )

"""Where packets go when the output holds nothing but the video: pictures, the pages of a TIFF, and YUV4MPEG2."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from zlib import compress

import av
import tifffile
from PIL.PngImagePlugin import putchunk

from pkf_torch.errors import InputError
from pkf_torch.video.files.coding import configure, new_context
from pkf_torch.video.files.opening import PIPE
from pkf_torch.video.files.target import Target

_STDOUT = 1
# A PNG's signature and its first chunk.
_PNG_HEAD = 33
# An ordinary TIFF holds 4 GB. Half leaves room for a count of frames that was too low.
_MOST_TIFF_BYTES = 2**31


class PacketSink(NamedTuple):
    """An encoder, and where its packets go."""

    context: Any
    put: Callable[[av.Packet], None]


@contextmanager
def folder_sink(draft: Path, target: Target) -> Iterator[PacketSink]:
    count = 0
    draft.mkdir()

    def put(packet: av.Packet) -> None:
        nonlocal count
        count += 1
        name = target.names[packet.pts or 0] if target.names else f"{count:06}{target.suffix}"
        _write_picture(draft / name, packet, target)

    yield PacketSink(new_context(target), put)


@contextmanager
def picture_sink(draft: Path, target: Target) -> Iterator[PacketSink]:
    def put(packet: av.Packet) -> None:
        if draft.exists():
            raise InputError(f"a {target.suffix} holds one frame, and there are more: name a folder or a video file.")
        _write_picture(draft, packet, target)

    yield PacketSink(new_context(target), put)


@contextmanager
def pages_sink(draft: Path, target: Target, expected_pages: int) -> Iterator[PacketSink]:
    info = target.stored
    page_bytes = info.width * info.height * av.VideoFormat(target.encoder.pixels).bits_per_pixel // 8
    with tifffile.TiffWriter(draft, bigtiff=expected_pages * page_bytes > _MOST_TIFF_BYTES) as file:
        yield PacketSink(new_context(target), lambda packet: _write_page(file, packet, target))


@contextmanager
def yuv4mpeg_sink(draft: Path, target: Target) -> Iterator[PacketSink]:
    """The format has no timestamps, so a picture is repeated for as long as it is held."""
    header = _yuv4mpeg_header(target)
    count = 0
    last: av.Packet | None = None

    def write_until(end: int, packet: av.Packet) -> None:
        nonlocal count
        while count < end:
            file.writelines([b"FRAME\n", memoryview(packet)])
            count += 1

    def put(packet: av.Packet) -> None:
        nonlocal count, last
        if last is None and packet.pts == 1:
            # The sound's priming often puts a video's start off by this much, and that is no hold.
            count = 1
        write_until(packet.pts or 0, packet if last is None else last)
        write_until(count + 1, packet)
        file.flush()
        last = packet

    with open(_STDOUT if draft == PIPE else draft, "wb", closefd=draft != PIPE) as file:
        file.write(header)
        yield PacketSink(new_context(target), put)
        if last is not None:
            write_until((last.pts or 0) + (last.duration or 0), last)


def _yuv4mpeg_header(target: Target) -> bytes:
    header = io.BytesIO()
    # More than 8 bits is FFmpeg's own extension.
    with av.open(header, "w", format="yuv4mpegpipe", container_options={"strict": "unofficial"}) as output:
        stream = output.add_stream("rawvideo", rate=target.stored.rate)
        configure(stream.codec_context, target)
        output.start_encoding()
    # PyAV cannot tell a muxer the shape of a pixel.
    aspect = target.stored.pixel_aspect
    return header.getvalue().replace(b" A0:0", f" A{aspect.numerator}:{aspect.denominator}".encode())


def _write_picture(path: Path, packet: av.Packet, target: Target) -> None:
    if target.encoder.name == "tiff":
        with tifffile.TiffWriter(path) as pages:
            _write_page(pages, packet, target)
        return
    data = bytes(packet)
    with path.open("wb") as file:
        file.write(data[:_PNG_HEAD])
        if target.icc_profile:
            putchunk(file, b"iCCP", b"ICC profile\0\0" + compress(target.icc_profile))
        file.write(data[_PNG_HEAD:])


def _write_page(file: tifffile.TiffWriter, packet: av.Packet, target: Target) -> None:
    """FFmpeg's TIFF has one page and no profile, so its samples are written again."""
    samples = tifffile.imread(io.BytesIO(packet))
    channels = 1 if samples.ndim == 2 else samples.shape[2]
    aspect = target.stored.pixel_aspect
    file.write(
        samples,
        photometric="rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha"] if channels in (2, 4) else None,
        compression="zlib",
        resolution=(72 * aspect.denominator, 72 * aspect.numerator),
        iccprofile=target.icc_profile,
        metadata=None,
    )

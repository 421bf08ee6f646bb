"""Coded packets: keeping them in a file, and carrying side data by an encoder's parameters or by added messages."""

import re
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av

from pkf_torch.video.files.side_data import MasteringDisplay, SideData

# The layouts of 3D that H.264 can name, by its own numbers.
FRAME_PACKINGS = {
    "checkerboard_lr": 0,
    "col_interleaved_lr": 1,
    "row_interleaved_lr": 2,
    "left_right": 3,
    "top_bottom": 4,
    "block_lr": 5,
}
# Each encoder's option for its own parameters, and their names for the mastering display and the light level.
HDR_PARAMETERS = {
    "h264": ("x264-params", "mastering-display", "cll"),
    "hevc": ("x265-params", "master-display", "max-cll"),
    "av1": ("svtav1-params", "mastering-display", "content-light"),
}
# The header of a unit that holds messages, and the start of a unit that holds part of a picture.
CAPTION_UNITS = {
    "h264": (b"\x06", re.compile(rb"\0?\0\0\x01[\x01\x21\x41\x61\x05\x25\x45\x65]")),
    "hevc": (b"\x4e\x01", re.compile(rb"\0?\0\0\x01[\x00-\x3f]")),
}
_MOST_CAPTION_BYTES = 3 * 31
# Before each stored packet's bytes: their number, its two times and its duration, and whether it is a key frame.
_HEAD = struct.Struct("<qqqq?")


def with_side_data(options: dict[str, str], codec: str, side_data: SideData) -> dict[str, str]:
    """An encoder's options, with those that make it write this side data."""
    if codec not in HDR_PARAMETERS:
        return options
    option, mastering, light_level = HDR_PARAMETERS[codec]
    parameters = [options[option]] if option in options else []
    if side_data.mastering is not None:
        parameters.append(f"{mastering}={_mastering_text(side_data.mastering, whole=codec != 'av1')}")
    if side_data.light_level is not None:
        parameters.append(f"{light_level}={','.join(map(str, side_data.light_level))}")
    if codec == "h264" and side_data.stereo_mode in FRAME_PACKINGS:
        parameters.append(f"frame-packing={FRAME_PACKINGS[side_data.stereo_mode]}")
    return options | {option: ":".join(parameters)} if parameters else options


def _mastering_text(display: MasteringDisplay, *, whole: bool) -> str:
    """x264 and x265 take whole numbers of ST 2086's units."""

    def pair(values: tuple[float, float], units: int) -> str:
        return ",".join(str(round(value * units)) if whole else f"{value:.5f}" for value in values)

    points = {"G": display.green, "B": display.blue, "R": display.red, "WP": display.white}
    colours = "".join(f"{name}({pair(point, 50_000)})" for name, point in points.items())
    return f"{colours}L({pair((display.max_luminance, display.min_luminance), 10_000)})"


def with_captions(packet: av.Packet, captions: bytes, codec: str) -> av.Packet:
    """The packet with ATSC A/53 captions before its picture. PyAV cannot hand side data to an encoder."""
    header, picture_start = CAPTION_UNITS[codec]
    units = b""
    for start in range(0, len(captions), _MOST_CAPTION_BYTES):
        part = captions[start : start + _MOST_CAPTION_BYTES]
        payload = b"\xb5\x00\x31GA94\x03" + bytes([0x40 | len(part) // 3, 0xFF]) + part + b"\xff"
        message = bytes([4, len(payload)]) + payload + b"\x80"
        # Nothing inside a unit may look like the start of one.
        units += b"\0\0\0\x01" + header + re.sub(rb"\0\0(?=[\0-\x03])", b"\0\0\x03", message)
    data = bytes(packet)
    picture = picture_start.search(data)
    assert picture is not None
    return packet_of(data[: picture.start()] + units + data[picture.start() :], like=packet)


def packet_of(data: bytes, *, like: av.Packet) -> av.Packet:
    packet = av.Packet(len(data))
    packet.update(data)
    packet.pts, packet.dts, packet.duration = like.pts, like.dts, like.duration
    packet.time_base = like.time_base
    packet.is_keyframe = like.is_keyframe
    return packet


def store_packets(file: BinaryIO, packets: Iterator[av.Packet]) -> None:
    for packet in packets:
        dts = packet.pts if packet.dts is None else packet.dts
        file.write(_HEAD.pack(packet.size, packet.pts, dts, packet.duration or 0, packet.is_keyframe))
        file.write(bytes(packet))


def stored_packets(path: Path, time_base: Fraction) -> Iterator[av.Packet]:
    with path.open("rb") as file:
        while head := file.read(_HEAD.size):
            size, pts, dts, duration, is_key = _HEAD.unpack(head)
            packet = av.Packet(size)
            packet.update(file.read(size))
            packet.pts, packet.dts, packet.duration = pts, dts, duration
            packet.is_keyframe = is_key
            packet.time_base = time_base
            yield packet

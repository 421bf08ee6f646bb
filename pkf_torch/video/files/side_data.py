"""What a frame says besides its picture: rotation, an ICC profile, HDR's mastering data, and the layout of 3D."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import av
from av.sidedata.sidedata import SideDataContainer

from pkf_torch.video.files.formats import filtered

# Matroska's names for FFmpeg's types of stereo, with the left view first and with the right.
_STEREO_MODES = {
    1: ("left_right", "right_left"),
    2: ("top_bottom", "bottom_top"),
    3: ("block_lr", "block_rl"),
    4: ("checkerboard_lr", "checkerboard_rl"),
    6: ("row_interleaved_lr", "row_interleaved_rl"),
    7: ("col_interleaved_lr", "col_interleaved_rl"),
}
_UNWRITABLE = {
    "DOVI_METADATA": "the Dolby Vision data",
    "DYNAMIC_HDR_PLUS": "the HDR10+ data",
    "DYNAMIC_HDR_VIVID": "the HDR Vivid data",
    "SPHERICAL": "the 360° projection",
}

Chromaticity = tuple[float, float]


class MasteringDisplay(NamedTuple):
    """The display that HDR was graded on, as SMPTE ST 2086 describes it. Luminance is in cd/m²."""

    red: Chromaticity
    green: Chromaticity
    blue: Chromaticity
    white: Chromaticity
    max_luminance: float
    min_luminance: float


@dataclass(frozen=True)
class SideData:
    """`light_level` is MaxCLL and MaxFALL. `unwritable` names what PyAV has no way to write.

    PyAV cannot read an `icc_profile` either, so a video's is empty, and a picture's comes from its header.
    """

    display_matrix: tuple[int, ...] | None = None
    icc_profile: bytes | None = None
    mastering: MasteringDisplay | None = None
    light_level: tuple[int, ...] | None = None
    stereo_mode: str | None = None
    unwritable: tuple[str, ...] = ()


def side_data_of(frame: av.VideoFrame) -> SideData:
    # PyAV frees a profile's name twice if a frame's side data is so much as listed, so a filter takes that off first.
    with_profile, without = (filtered(frame, ("sidedata", f"{mode}:ICC_PROFILE")) for mode in ("select", "delete"))
    found = {kind.name: bytes(data) for kind, data in SideDataContainer(without[0]).items()}  # type: ignore[call-arg]

    def unpacked(name: str, layout: str) -> tuple[int, ...] | None:
        return struct.unpack_from(layout, found[name]) if name in found else None

    stereo_type, stereo_flags = unpacked("STEREO3D", "2i") or (0, 0)
    return SideData(
        display_matrix=unpacked("DISPLAYMATRIX", "9i"),
        icc_profile=b"" if with_profile else None,
        mastering=_mastering(unpacked("MASTERING_DISPLAY_METADATA", "22i")),
        light_level=unpacked("CONTENT_LIGHT_LEVEL", "2I"),
        stereo_mode=_STEREO_MODES[stereo_type][stereo_flags & 1] if stereo_type in _STEREO_MODES else None,
        unwritable=tuple(words for name, words in _UNWRITABLE.items() if name in found),
    )


def captions_of(frame: av.VideoFrame, *, has_icc_profile: bool) -> bytes:
    """Its closed captions, three bytes to a pair of characters, as ATSC A/53 has them."""
    if has_icc_profile:
        frame = filtered(frame, ("sidedata", "delete:ICC_PROFILE"))[0]
    # `frame.side_data` would tie the frame into a cycle, and keep its memory until the collector runs.
    return bytes(SideDataContainer(frame).get("A53_CC", b""))  # type: ignore[call-arg]


def _mastering(numbers: tuple[int, ...] | None) -> MasteringDisplay | None:
    """From ten fractions, and two flags that say whether the colours and the luminances are given."""
    if numbers is None or not all(numbers[20:]) or not all(numbers[1:20:2]):
        return None
    values = [top / bottom for top, bottom in zip(numbers[0:20:2], numbers[1:20:2], strict=True)]
    red, green, blue, white = zip(values[0:8:2], values[1:8:2], strict=True)
    return MasteringDisplay(red, green, blue, white, max_luminance=values[9], min_luminance=values[8])

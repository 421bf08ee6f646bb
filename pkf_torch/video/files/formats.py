"""What FFmpeg's pixel formats hold, and how to make frames, filter them and reach their samples."""

import re
from contextlib import suppress

import av
import av.filter
import numpy as np
from av.video.reformatter import ColorRange, VideoReformatter

PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gray)(\d+le)?")
# Packed RGB of 8 and of 16 bits, without and with alpha.
RGB_FORMATS = (("rgb24", "rgba"), ("rgb48le", "rgba64le"))
GREY_FORMATS = ("gray", "gray16le")
# For each of EXIF's orientations: whether a picture is transposed to be shown, and the axes that are then mirrored.
_ORIENTATIONS = {2: (0, [1]), 3: (0, [0, 1]), 4: (0, [0]), 5: (1, []), 6: (1, [1]), 7: (1, [0, 1]), 8: (1, [0])}


def frame_of(samples: np.ndarray, orientation: int = 1) -> av.VideoFrame:
    """An upright frame of (height, width, channels) in 8 or 16 bits: grey or RGB, and perhaps alpha."""
    is_transposed, mirrored = _ORIENTATIONS.get(orientation, (0, []))
    samples = np.flip(samples.swapaxes(0, is_transposed), tuple(mirrored))
    channels, is_deep = samples.shape[2], samples.itemsize > 1
    if channels == 1:
        return av.VideoFrame.from_ndarray(np.ascontiguousarray(samples[..., 0]), GREY_FORMATS[is_deep])
    samples = samples[..., [0, 0, 0, 1]] if channels == 2 else samples
    return av.VideoFrame.from_ndarray(np.ascontiguousarray(samples), RGB_FORMATS[is_deep][channels != 3])


def planar_form(frame: av.VideoFrame) -> av.VideoFrame:
    """YUV or grey that is packed or big-endian, with the same samples in plain planes."""
    pixels = frame.format
    if is_rgb(pixels) or PLANAR.fullmatch(pixels.name) or len(pixels.components) == 2 or "xyz" in pixels.name:
        return frame
    return VideoReformatter().reformat(frame, format=planar_name(pixels))


def planar_name(pixels: av.VideoFormat) -> str:
    """Of the format that holds the same YUV or grey samples in plain planes."""
    depth = next((bits for bits in (8, 10, 12) if bit_depth(pixels) <= bits), 16)
    sampling = {(4, 4): "444", (2, 4): "422", (2, 2): "420", (1, 4): "411"}
    family = f"yuv{'a' * has_alpha(pixels)}{sampling.get((pixels.chroma_width(4), pixels.chroma_height(4)), '444')}p"
    return ("gray" if is_grey(pixels) else family) + (f"{depth}le" if depth > 8 else "")


def bit_depth(pixels: av.VideoFormat) -> int:
    return max(8, *(component.bits for component in pixels.components))


def is_rgb(pixels: av.VideoFormat) -> bool:
    return pixels.is_rgb or pixels.has_palette


def has_alpha(pixels: av.VideoFormat) -> bool:
    return pixels.has_palette or len(pixels.components) in (2, 4)


def is_grey(pixels: av.VideoFormat) -> bool:
    return not pixels.has_palette and len(pixels.components) <= 2


def is_full_range(pixels: av.VideoFormat, colour_range: int) -> bool:
    """Grey is, unless it says otherwise, and YUV only if it says so."""
    if is_grey(pixels):
        return colour_range != ColorRange.MPEG
    return is_rgb(pixels) or colour_range == ColorRange.JPEG or pixels.name.startswith("yuvj")


def levels_of(bits: int, is_full: bool) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    """For luma and both chroma planes: the sample that stands for 0, and how many levels make 1."""
    unit, most = 2 ** (bits - 8), 2**bits - 1
    if is_full:
        return (0, 128 * unit, 128 * unit), (most, most, most)
    return (16 * unit, 128 * unit, 128 * unit), (219 * unit, 224 * unit, 224 * unit)


def samples_of(plane: av.video.plane.VideoPlane, pixels: av.VideoFormat) -> np.ndarray:
    """A view of a planar frame's plane."""
    kind = np.uint8 if bit_depth(pixels) == 8 else np.uint16
    return np.frombuffer(memoryview(plane), kind).reshape(plane.height, -1)[:, : plane.width]


def filtered(frame: av.VideoFrame, *filters: tuple[str, str]) -> list[av.VideoFrame]:
    """What a chain of filters, each a name and its settings, makes of one frame: one, or none."""
    if not filters:
        return [frame]
    graph = av.filter.Graph()
    source = graph.add(
        "buffer",
        f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base={frame.time_base or 1}"
        f":colorspace={int(frame.colorspace)}:range={int(frame.color_range)}",
    )
    graph.link_nodes(source, *(graph.add(*filter) for filter in filters), graph.add("buffersink")).configure()
    graph.vpush(frame)
    with suppress(av.BlockingIOError, av.EOFError):
        return [graph.vpull()]
    return []

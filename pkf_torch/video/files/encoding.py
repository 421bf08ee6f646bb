"""Choosing a codec and a pixel format that keep what the source has."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import av
from av.video.reformatter import ColorRange

from pkf_torch.errors import InputError
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.formats import bit_depth, has_alpha, is_grey, is_rgb
from pkf_torch.video.files.info import VideoInfo

CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".gif": "gif",
    ".y4m": "yuv4mpegpipe",
}
PICTURE_CODECS = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".dpx": "dpx"}
# These types of file hold one codec.
_ONLY_CODEC = PICTURE_CODECS | {".gif": "gif", ".y4m": "rawvideo"}
CODECS = {
    "h264": "libx264",
    "hevc": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
    "ffv1": "ffv1",
    "png": "png",
    "tiff": "tiff",
    "dpx": "dpx",
}
# The default and the worst constant rate factor.
_RATE_FACTORS = {"h264": (14, 51), "hevc": (15, 51), "vp9": (17, 63), "av1": (19, 63)}
_OPTIONS = {
    "hevc": {"x265-params": "log-level=none"},
    "vp9": {"b": "0", "cpu-used": "4", "row-mt": "1"},
    "gif": {"gifflags": "0"},
    "mjpeg": {"qmin": "1", "qmax": "1"},
}
_LOSSLESS_OPTIONS = {
    "h264": {"qp": "0"},
    "hevc": {"x265-params": "log-level=none:lossless=1"},
    "vp9": {"lossless": "1"},
}
_ALWAYS_LOSSLESS = ("ffv1", "png", "tiff", "dpx", "v210", "rawvideo")
_PIPE_FORMATS = [
    f"{family}{depth}" for family in ("gray", "yuv420p", "yuv422p", "yuv444p") for depth in ("", "10le", "12le", "16le")
]
# x265 corrupts memory on smaller frames.
_LEAST_HEVC = 64
# The formats to choose among: planar ones, and the packed RGB that some encoders insist on.
_FAMILIES = ("yuv4", "yuva4", "gray", "gbrp", "gbrap", "bgr0", "bgra", "rgb24", "rgba", "rgb48", "pal8")


@dataclass(frozen=True)
class Encoding:
    """What the user asked of the encoder. `speed` is an x264 preset."""

    codec: str | None = None
    crf: float | None = None
    lossless: bool = False
    speed: str = "faster"


class EncoderSettings(NamedTuple):
    name: str
    pixels: str
    colour: Colour
    options: dict[str, str]


def choose_encoder(suffix: str, info: VideoInfo, wanted: Encoding) -> EncoderSettings:
    codec = _choose_codec(suffix, info, wanted)
    # AVI has no timestamps by which to put reordered frames back.
    options = _options(codec, wanted) | ({"bf": "0"} if suffix == ".avi" else {})
    source = av.VideoFormat(info.pixels)
    is_exact = wanted.lossless or codec in _ALWAYS_LOSSLESS
    exact_rgb = is_rgb(source) and is_exact
    name = "libx264rgb" if codec == "h264" and exact_rgb and bit_depth(source) == 8 else CODECS.get(codec, codec)
    if name not in av.codecs_available:
        raise InputError(f"this build of PyAV has no {codec} encoder: choose another with --codec.")
    pixels = _choose_pixels(name, info, exact_rgb=exact_rgb, exact_grey=is_exact)
    if bit_depth(pixels) < bit_depth(source):
        warnings.warn(
            f"{codec} in {suffix} holds {bit_depth(pixels)} bits, and the source has {bit_depth(source)}: "
            "write .mkv with --lossless to keep them all.",
            stacklevel=2,
        )
    elif wanted.lossless and not is_grey(source) and _layout(pixels) != _layout(source):
        warnings.warn(
            f"{codec} in {suffix} cannot hold {source.name}, which becomes {pixels.name}: "
            "write .mkv with --codec ffv1 to keep every sample.",
            stacklevel=2,
        )
    return EncoderSettings(name, pixels.name, _tags(source, pixels, info.colour, codec), options)


def _choose_codec(suffix: str, info: VideoInfo, wanted: Encoding) -> str:
    if suffix in _ONLY_CODEC:
        if wanted.codec not in (None, _ONLY_CODEC[suffix]):
            raise InputError(f"{suffix} cannot hold {wanted.codec}: leave out --codec, or write a video file.")
        return _ONLY_CODEC[suffix]
    if wanted.codec is not None:
        if wanted.codec not in CODECS:
            raise InputError(f"the codec {wanted.codec!r} is unknown: choose among {', '.join(CODECS)}.")
        if wanted.codec == "hevc" and min(info.width, info.height) < _LEAST_HEVC:
            raise InputError(f"hevc needs frames of {_LEAST_HEVC} pixels a side or more: choose another --codec.")
        return wanted.codec
    depth = bit_depth(av.VideoFormat(info.pixels))
    if suffix == ".webm":
        return "vp9"
    needs_exact = wanted.lossless or (wanted.crf is None and (info.alpha or depth > 12))
    # Not every player finds the shape of a pixel in FFV1, so H.264 is used for that where it can be.
    suits_ffv1 = suffix in (".mkv", ".avi") and (info.pixel_aspect == 1 or info.alpha or depth > 10)
    if needs_exact and (suits_ffv1 or (info.codec == "ffv1" and suffix in (".mkv", ".avi", ".mp4"))):
        return "ffv1"
    is_studio = info.codec == "v210" or (info.codec == "prores" and wanted.lossless)
    if suffix == ".mov" and is_studio and info.pixels == "yuv422p10le" and wanted.crf is None and not info.width % 2:
        return "v210"
    # FFmpeg reads H.264 in AVI one frame late, so a camera's own codec is kept.
    if suffix == ".avi" and info.codec == "mjpeg" and wanted.crf is None and not wanted.lossless:
        return "mjpeg"
    if suffix == ".mov" and info.codec in ("prores", "dnxhd") and not wanted.lossless and wanted.crf is None:
        return "prores"
    if suffix == ".mov" and needs_exact and (info.alpha or depth > 12):
        return "png"
    return "hevc" if depth > 8 and suffix != ".avi" and min(info.width, info.height) >= _LEAST_HEVC else "h264"


def _options(codec: str, wanted: Encoding) -> dict[str, str]:
    options = _OPTIONS.get(codec, {}) | ({"preset": wanted.speed} if codec in ("h264", "hevc") else {})
    if wanted.crf is not None and (wanted.lossless or codec not in _RATE_FACTORS):
        raise InputError(f"--crf does not apply to {'lossless' if wanted.lossless else codec} output: leave it out.")
    if wanted.lossless and codec not in _ALWAYS_LOSSLESS:
        if codec not in _LOSSLESS_OPTIONS:
            raise InputError(f"{codec} cannot be lossless: write .mkv or a folder of frames, without --codec.")
        return options | _LOSSLESS_OPTIONS[codec]
    if codec in _RATE_FACTORS:
        default, worst = _RATE_FACTORS[codec]
        crf = default if wanted.crf is None else wanted.crf
        if not 0 <= crf <= worst:
            raise InputError(f"--crf is {crf:g}: for {codec}, pass 0 (best) to {worst}.")
        # SVT-AV1 takes 0 to mean that none was given.
        options["crf"] = str(max(round(crf), int(codec == "av1")))
    return options


def _subsampling(pixels: av.VideoFormat) -> tuple[int, int]:
    return 4 // pixels.chroma_width(4), 4 // pixels.chroma_height(4)


def _layout(pixels: av.VideoFormat) -> tuple[int, ...]:
    return (is_rgb(pixels), *_subsampling(pixels))


def _choose_pixels(encoder: str, info: VideoInfo, *, exact_rgb: bool, exact_grey: bool) -> av.VideoFormat:
    if encoder == "gif":
        return av.VideoFormat("pal8")
    source = av.VideoFormat(info.pixels)
    grey = is_grey(source) and exact_grey
    # Sources without a subsampling of their own get the one that every player knows.
    sampling = (1, 1) if exact_rgb or grey else (2, 2) if is_rgb(source) or is_grey(source) else _subsampling(source)

    def shortfall(pixels: av.VideoFormat) -> tuple[int, ...]:
        across, down = _subsampling(pixels)
        misfit = encoder in ("libx264", "libx265") and bool(info.width % across or info.height % down)
        return (
            misfit or (is_grey(pixels) and not grey),
            has_alpha(pixels) != info.alpha,
            max(bit_depth(source) - bit_depth(pixels), 0),
            (is_rgb(pixels) != exact_rgb) + (is_grey(pixels) != grey) + pixels.has_palette,
            across > sampling[0] or down > sampling[1],
            bit_depth(pixels),
            -across * down,
            pixels.name.startswith("yuvj") and encoder != "mjpeg",
            pixels.is_big_endian,
        )

    offered = av.Codec(encoder, "w").video_formats or map(av.VideoFormat, [*_PIPE_FORMATS, "yuv411p"])
    # x265 lists formats with alpha that it may not be built for.
    usable = (pixels for pixels in offered if not (encoder == "libx265" and has_alpha(pixels)))
    return min((pixels for pixels in usable if pixels.name.startswith(_FAMILIES)), key=shortfall)


def _tags(source: av.VideoFormat, target: av.VideoFormat, colour: Colour, codec: str) -> Colour:
    if is_rgb(target):
        return replace(colour, matrix=Colour.matrix, tagged=0, range=int(ColorRange.JPEG))
    if is_grey(target):
        # A picture file has no way to say that its grey is of limited range.
        return colour if codec not in PICTURE_CODECS.values() else replace(colour, range=int(ColorRange.JPEG))
    if is_rgb(source) or is_grey(source):
        # YUV4MPEG2 has no tag for the matrix, and FFmpeg takes what has none for BT.601.
        return replace(colour, matrix=5 if codec == "rawvideo" else Colour.matrix, tagged=None, range=Colour.range)
    return replace(colour, range=int(ColorRange.JPEG)) if source.name.startswith("yuvj") else colour

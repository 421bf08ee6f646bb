"""Choosing a codec and a pixel format that keep what the source has."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import av
from av.video.reformatter import ColorRange

from pkf_torch.errors import InputError
from pkf_torch.video.files.bitstream import with_side_data
from pkf_torch.video.files.colour import BT709, MATRICES, MATRIX_NAMES, Colour, guessed_matrix
from pkf_torch.video.files.formats import bit_depth, has_alpha, is_full_range, is_grey, is_rgb
from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.files.other_encoders import check_opens, is_encoder, is_lossless, quality_options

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
MP4_SUFFIXES = (".mp4", ".m4v")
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
    # It is compressed as it is written.
    "tiff": {"compression_algo": "raw"},
    "mjpeg": {"qmin": "1", "qmax": "1", "strict": "unofficial"},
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
# These are coded by fields, and FFmpeg's encoders for the rest cannot mark a frame as interlaced unless they are exact.
FIELD_CODECS = ("h264", "prores", "mpeg2video", "mpeg4")
# Phones, browsers and televisions decode no more.
_PLAYABLE_BITS = 10
# x265 corrupts memory on smaller frames.
_LEAST_HEVC = 64
# The formats to choose among: planar ones, and the packed RGB that some encoders insist on.
_FAMILIES = ("yuv4", "yuva4", "gray", "gbrp", "gbrap", "bgr0", "bgra", "rgb24", "rgba", "rgb48", "pal8")
_RARE_FAMILIES = ("nv12", "p010le", "uyvy422", "bgr24", "argb", "yuvj")


@dataclass(frozen=True)
class Encoding:
    """What the user asked of the encoder. `speed` is an x264 preset."""

    codec: str | None = None
    crf: float | None = None
    lossless: bool = False
    speed: str = "faster"
    strip_metadata: bool = False

    def __post_init__(self) -> None:
        own_names = {encoder: codec for codec, encoder in CODECS.items()}
        object.__setattr__(self, "codec", own_names.get(self.codec or "", self.codec))


class EncoderSettings(NamedTuple):
    """`codec` is the user's name for what the encoder `name` writes."""

    codec: str
    name: str
    pixels: str
    colour: Colour
    options: dict[str, str]
    is_lossless: bool  # whether the user asked for that


def can_stay_interlaced(suffix: str, wanted: Encoding) -> bool:
    return suffix not in (".webm", ".gif") and (wanted.codec in (None, *FIELD_CODECS) or _is_exact(wanted.codec))


def _is_exact(codec: str | None) -> bool:
    return codec in _ALWAYS_LOSSLESS or (codec not in CODECS and codec != "gif" and is_lossless(codec or ""))


def choose_encoder(suffix: str, info: VideoInfo, wanted: Encoding) -> EncoderSettings:
    codec = _choose_codec(suffix, info, wanted)
    if info.field_order and not can_stay_interlaced(suffix, wanted):
        raise InputError(
            f"{codec} cannot be flagged as interlaced, so players would show it combed: "
            "leave out --deinterlace off, or write H.264, ProRes or FFV1."
        )
    is_other = wanted.codec not in (None, *CODECS, *_OPTIONS)
    if is_other and not (wanted.lossless or _is_exact(codec)):
        options = quality_options(codec, info, wanted.crf)
    else:
        options = with_side_data(_options(codec, wanted), codec, info.side_data)
    if suffix == ".avi":
        # AVI has no timestamps by which to put reordered frames back.
        options["bf"] = "0"
    source = av.VideoFormat(info.pixels)
    is_exact = wanted.lossless or _is_exact(codec)
    in_rgb = (is_rgb(source) and is_exact) or (codec in PICTURE_CODECS.values() and not is_grey(source))
    name = "libx264rgb" if codec == "h264" and in_rgb and bit_depth(source) == 8 else CODECS.get(codec, codec)
    if name not in av.codecs_available:
        raise InputError(f"this build of PyAV has no {codec} encoder: choose another with --codec.")
    pixels = _choose_pixels(name, info, exact_rgb=in_rgb, exact_grey=is_exact)
    # An MP4 is for ordinary players, unless the source was one already and shows that the user's can do more.
    if suffix in MP4_SUFFIXES and info.suffix not in MP4_SUFFIXES and codec in _RATE_FACTORS and not is_exact:
        pixels = _playable_pixels(name, info, pixels)
    else:
        _name_lost_samples(source, pixels, f"{codec} in {suffix}", lossless=wanted.lossless)
    if is_other:
        check_opens(name, info, pixels.name, options)
    colour = _tags(info, pixels, codec, suffix)
    return EncoderSettings(codec, name, pixels.name, colour, options, wanted.lossless)


def _playable_pixels(encoder: str, info: VideoInfo, best: av.VideoFormat) -> av.VideoFormat:
    source = av.VideoFormat(info.pixels)
    playable = f"yuv420p{_PLAYABLE_BITS}le" if bit_depth(source) > 8 else "yuv420p"
    pixels = _choose_pixels(encoder, replace(info, pixels=playable), exact_rgb=False, exact_grey=False)
    if _subsampling(pixels) != (2, 2) and not pixels.is_rgb:
        warnings.warn(
            f"{info.width}×{info.height} is an odd size, so it is written as {pixels.name}, which some players refuse: "
            "write .webm, or crop it.",
            stacklevel=3,
        )
    elif pixels.name != best.name or bit_depth(pixels) < bit_depth(source):
        warnings.warn(
            f"{source.name} becomes {pixels.name}, which ordinary players open: "
            "write .mkv or .mov, or pass --lossless, to keep more.",
            stacklevel=3,
        )
    return pixels


def _name_lost_samples(source: av.VideoFormat, pixels: av.VideoFormat, holder: str, *, lossless: bool) -> None:
    if bit_depth(pixels) < bit_depth(source):
        warnings.warn(
            f"{holder} holds {bit_depth(pixels)} bits, and the source has {bit_depth(source)}: "
            "write .mkv with --lossless to keep them all.",
            stacklevel=3,
        )
    elif lossless and not is_grey(source) and _layout(pixels) != _layout(source):
        warnings.warn(
            f"{holder} cannot hold {source.name}, which becomes {pixels.name}: "
            "write .mkv with --codec ffv1 to keep every sample.",
            stacklevel=3,
        )


def _choose_codec(suffix: str, info: VideoInfo, wanted: Encoding) -> str:
    if suffix in _ONLY_CODEC:
        if wanted.codec not in (None, _ONLY_CODEC[suffix]):
            raise InputError(f"{suffix} cannot hold {wanted.codec}: leave out --codec, or write a video file.")
        return _ONLY_CODEC[suffix]
    if wanted.codec is None:
        return _default_codec(suffix, info, wanted)
    if wanted.codec not in CODECS and not is_encoder(wanted.codec):
        raise InputError(
            f"the codec {wanted.codec!r} is unknown: choose among {', '.join(CODECS)}, "
            "or name a video encoder that PyAV's FFmpeg has, such as h264_nvenc."
        )
    if wanted.codec == "rawvideo" and suffix not in (".mkv", ".avi"):
        raise InputError(f"rawvideo in {suffix} could not be read again: write .y4m, .mkv or .avi.")
    if wanted.codec == "hevc" and min(info.width, info.height) < _LEAST_HEVC:
        raise InputError(f"hevc needs frames of {_LEAST_HEVC} pixels a side or more: choose another --codec.")
    return wanted.codec


def _default_codec(suffix: str, info: VideoInfo, wanted: Encoding) -> str:
    depth = bit_depth(av.VideoFormat(info.pixels))
    if suffix == ".webm":
        # PyAV's VP9 has only 8 bits, and its AV1 has no alpha.
        return "av1" if depth > 8 and not (info.alpha or wanted.lossless) else "vp9"
    if wanted.crf is not None:
        return "vp9" if suffix == ".mkv" and info.alpha else _lossy_codec(suffix, info)
    exceeds_h264 = info.alpha or depth > 10
    needs_exact = wanted.lossless or info.alpha or depth > 12
    # FFV1 leaves its range and its matrix to the container, and only Matroska is sure to hold them.
    suits_ffv1 = {
        ".mkv": needs_exact,
        ".avi": exceeds_h264
        or (needs_exact and _needs_no_tags(info) and (info.pixel_aspect == 1 or info.codec == "ffv1")),
        ".mp4": wanted.lossless and info.codec == "ffv1" and (exceeds_h264 or _needs_no_tags(info)),
    }
    if suits_ffv1.get(suffix):
        return "ffv1"
    is_studio = info.codec == "v210" or (info.codec == "prores" and wanted.lossless)
    if suffix == ".mov" and is_studio and info.pixels == "yuv422p10le" and not info.width % 2:
        return "v210"
    # FFmpeg reads H.264 in AVI one frame late, so a camera's own codec is kept.
    if suffix == ".avi" and info.codec == "mjpeg" and not wanted.lossless and not info.field_order:
        return "mjpeg"
    if suffix == ".mov" and info.codec in ("prores", "dnxhd") and not wanted.lossless:
        return "prores"
    if suffix == ".mov" and (info.alpha or depth > 12):
        return "png"
    return _lossy_codec(suffix, info)


def _lossy_codec(suffix: str, info: VideoInfo) -> str:
    suits_hevc = suffix != ".avi" and min(info.width, info.height) >= _LEAST_HEVC and not info.field_order
    return "hevc" if suits_hevc and bit_depth(av.VideoFormat(info.pixels)) > 8 else "h264"


def _needs_no_tags(info: VideoInfo) -> bool:
    """Whether a player that is told nothing would guess its range and its matrix."""
    pixels = av.VideoFormat(info.pixels)
    is_full = is_full_range(pixels, info.colour.range)
    if is_rgb(pixels) or is_grey(pixels):
        return is_full
    return not is_full and _has_guessed_matrix(info)


def _has_guessed_matrix(info: VideoInfo) -> bool:
    return MATRICES.get(info.colour.matrix) == MATRICES[guessed_matrix(info.width, info.height)]


def _options(codec: str, wanted: Encoding) -> dict[str, str]:
    options = _OPTIONS.get(codec, {}) | ({"preset": wanted.speed} if codec in ("h264", "hevc") else {})
    if wanted.crf is not None and (wanted.lossless or codec not in _RATE_FACTORS):
        raise InputError(f"--crf does not apply to {'lossless' if wanted.lossless else codec} output: leave it out.")
    if wanted.lossless and not _is_exact(codec):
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
            pixels.is_big_endian,
            pixels.name.startswith(_RARE_FAMILIES),
        )

    offered = av.Codec(encoder, "w").video_formats or map(av.VideoFormat, [*_PIPE_FORMATS, "yuv411p"])
    # x265 lists formats with alpha that it may not be built for.
    usable = (pixels for pixels in offered if not (encoder == "libx265" and has_alpha(pixels)))
    if known := [pixels for pixels in usable if pixels.name.startswith(_FAMILIES + _RARE_FAMILIES)]:
        return min(known, key=shortfall)
    raise InputError(f"{encoder} takes no format of pixels that can be written here: choose another --codec.")


def _tags(info: VideoInfo, target: av.VideoFormat, codec: str, suffix: str) -> Colour:
    """The colours to write. Where a tag cannot be stored, they are converted to what a player will guess."""
    source, colour = av.VideoFormat(info.pixels), info.colour
    guess = guessed_matrix(info.width, info.height)
    holds_range = codec in (*_RATE_FACTORS, "mjpeg", "rawvideo") or (codec, suffix) == ("ffv1", ".mkv")
    holds_matrix = codec != "rawvideo" and (suffix != ".avi" or codec in (*_RATE_FACTORS, "mjpeg", "prores"))
    if is_rgb(target):
        return replace(colour, matrix=Colour.matrix, tagged=0, range=int(ColorRange.JPEG))
    if is_grey(target):
        return colour if holds_range else replace(colour, range=int(ColorRange.JPEG))
    if is_rgb(source) or is_grey(source):
        return replace(colour, matrix=Colour.matrix if holds_matrix else guess, tagged=None, range=Colour.range)
    if codec == "dnxhd":
        # Its decoders know no other.
        colour = replace(colour, matrix=BT709, tagged=None)
    elif not holds_matrix and not _has_guessed_matrix(info):
        if codec == "rawvideo":
            # The program that reads it is given the source's tags, so its samples must be the source's.
            name = MATRIX_NAMES[colour.matrix]
            warnings.warn(f"{suffix} cannot say that its colour matrix is {name}: tell what reads it.", stacklevel=3)
        else:
            colour = replace(colour, matrix=guess, tagged=None)
    if not is_full_range(source, colour.range):
        return colour
    return replace(colour, range=int(ColorRange.JPEG if holds_range else ColorRange.MPEG))

"""Reading still pictures. One library reads each kind: tifffile, pillow-heif, Pillow, or FFmpeg for the rest."""

import json
import math
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
import pillow_heif
import torch
from PIL import ExifTags, Image, ImageSequence
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffFileError, TiffPage

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size, is_unscaled
from pkf_torch.video.files.endings import is_whole
from pkf_torch.video.files.formats import frame_of
from pkf_torch.video.files.opening import is_tiled, open_container, video_stream

# The libraries report a damaged file in all of these ways.
BAD_PICTURE = (
    *(OSError, ValueError, TypeError, SyntaxError, EOFError, LookupError, RuntimeError, ArithmeticError, struct.error),
    *(Image.DecompressionBombError, av.FFmpegError),
)
_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "F")
# How many samples of colour a pixel has, in each kind of TIFF that is read.
_TIFF_COLOURS = {"MINISWHITE": 1, "MINISBLACK": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
_STACKED_AXES = ("time", "depth", "channel", "frames", "slices", "channels")


class Header(NamedTuple):
    """What a picture says without being decoded. `read` gives its pages, and raises EOFError if it is cut short."""

    read: Callable[[Path], Iterator[av.VideoFrame]]
    size: tuple[int, int] | None = None
    is_grey: bool = False
    is_deep: bool = False
    has_alpha: bool = False
    coding: str = ""  # the same for pictures that decode to the same format
    icc_profile: bytes | None = None
    pages: int = 1
    pixel_aspect: Fraction = Fraction(1)


def header_of(path: Path) -> Header:
    """A picture that only FFmpeg knows, such as DPX, and what is no picture, have an empty one."""
    with suppress(*BAD_PICTURE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")
        with suppress(TiffFileError), TiffFile(path) as file:
            return _tiff_header(file)
        if pillow_heif.get_file_mimetype(path) in ("image/heic", "image/heif"):
            heif = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
            form = heif.mode in _GREY_MODES, heif.info["bit_depth"] > 8, heif.has_alpha
            return Header(_by_heif, heif.size, *form, "HEIF", heif.info.get("icc_profile"))
        with Image.open(path) as image:
            return _pillow_header(path, image)
    return Header(by_ffmpeg)


def by_ffmpeg(path: Path) -> Iterator[av.VideoFrame]:
    with open_container(path) as container:
        yield from container.decode(video_stream(container, path))
        if not is_whole(path, container.format.name):
            raise EOFError


def _by_heif(path: Path) -> Iterator[av.VideoFrame]:
    heif = pillow_heif.open_heif(path, convert_hdr_to_8bit=False)
    yield frame_of(np.atleast_3d(np.asarray(heif))[:, : heif.size[0]])


def _pillow_header(path: Path, image: Any) -> Header:
    """FFmpeg gives a picture's own samples at their depth, but not WebP's animation, or AVIF's tiles and alpha."""
    # The further pictures in a camera's JPEG are previews.
    pages = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    is_pillows = image.format == "WEBP" and pages > 1
    if image.format == "AVIF":
        with open_container(path) as container:
            is_pillows = image.has_transparency_data or is_tiled(container)
    is_deep = any(sign in str(tile.args) for tile in image.tile for sign in (";16", "65535"))
    form = image.mode in _GREY_MODES, is_deep, image.has_transparency_data
    coding = f"{image.format} {image.mode} {getattr(image, 'layer', '')}"
    return Header(
        _by_pillow if is_pillows else by_ffmpeg, image.size, *form, coding, image.info.get("icc_profile"), pages
    )


def _by_pillow(path: Path) -> Iterator[av.VideoFrame]:
    with Image.open(path) as image:
        for page in ImageSequence.Iterator(image):
            samples = np.array(page.convert("RGBA" if page.has_transparency_data else "RGB"))
            frame = frame_of(samples, page.getexif().get(ExifTags.Base.Orientation, 1))
            frame.duration = int(page.info.get("duration") or 0)
            yield frame


def _tiff_header(file: TiffFile) -> Header:
    pages, count = _tiff_pages(file)
    page = pages[0]
    # FFmpeg writes YUV that is not JPEG, which tifffile does not read.
    is_ffmpegs = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG and count == 1
    is_grey = page.photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
    form = is_grey, page.bitspersample > 8, _has_alpha(page), f"TIFF {page.photometric} {page.subsampling}"
    across, down = page.resolution if all(page.resolution) else (1, 1)
    rest = page.iccprofile, count, Fraction(down / across).limit_denominator(1000)
    return Header(by_ffmpeg if is_ffmpegs else _by_tifffile, (page.imagewidth, page.imagelength), *form, *rest)


def _tiff_pages(file: TiffFile) -> tuple[list[TiffPage], int]:
    """Those that are not thumbnails, and how many pictures the file says that it has."""
    pages: list[TiffPage] = []
    # The tags of a file that is cut short may stop halfway.
    with suppress(*BAD_PICTURE):
        pages.extend(entry.aspage() for entry in file.pages)
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages * (not pages[0].subifds)
    widest = max(page.imagewidth for page in pages)
    large = [page for page in pages if 2 * page.imagewidth > widest]
    # Not every program marks its thumbnail.
    pages = large if len(large) == len(pages) - 1 else pages
    shape = json.loads(pages[0].shaped_description or "{}").get("shape", ())
    return pages, max(len(pages), (file.imagej_metadata or {}).get("images", 1), math.prod(shape) // pages[0].size)


def _by_tifffile(path: Path) -> Iterator[av.VideoFrame]:
    with TiffFile(path) as file:
        pages, count = _tiff_pages(file)
        first, handle = pages[0], file.filehandle
        sizes = file.series[0].sizes if file.is_ome else file.imagej_metadata or first.sizes
        axes = [axis for axis in _STACKED_AXES if sizes.get(axis, 1) > 1]
        if len(axes) > 1 or first.imagedepth > 1:
            raise InputError(f"{path} is a stack over {' and '.join(axes)}: save one series of frames from it.")
        if count > len(pages) and first.is_final:
            # A long stack's pictures follow each other under the first one's tags.
            for index in range(count):
                handle.seek(first.dataoffsets[0] + index * first.nbytes)
                samples = handle.read_array(np.dtype(first.dtype).newbyteorder(file.byteorder), first.size)
                yield _tiff_frame(path, first, samples.reshape(first.shape))
            return
        for page in pages:
            check_size(str(path), page.imagewidth, page.imagelength)
            if page.dataoffsets[-1] + page.databytecounts[-1] > handle.size:
                raise EOFError
            yield _tiff_frame(path, page, page.asarray())
        handle.seek(file.pages.next_page_offset or 0)
        if count > len(pages) or handle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise EOFError


def _has_alpha(page: TiffPage) -> bool:
    return any(page.extrasamples[:1]) or (page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4)


def _tiff_frame(path: Path, page: TiffPage, samples: np.ndarray) -> av.VideoFrame:
    kind = PHOTOMETRIC(page.photometric).name
    if kind not in _TIFF_COLOURS or (kind == "YCBCR" and page.compression != COMPRESSION.JPEG):
        raise InputError(f"{path} has its colours as {kind}: save it as RGB or grey.")
    samples = np.moveaxis(samples, 0, -1) if page.axes.startswith("S") else np.atleast_3d(samples)
    shares = _shares(path, samples[..., : _TIFF_COLOURS[kind] + _has_alpha(page)], page.bitspersample)
    colours, alpha = np.split(shares, [_TIFF_COLOURS[kind]], 2)
    if kind == "PALETTE":
        palette = np.asarray(page.colormap).T
        colours = (palette >> 8 * (palette.max() > 255).item())[samples[..., 0].astype(int)] / 255
    elif kind == "SEPARATED":
        colours = (1 - colours[..., :3]) * (1 - colours[..., 3:])
    elif kind == "MINISWHITE":
        colours = 1 - colours
    if page.extrasamples[:1] == (EXTRASAMPLE.ASSOCALPHA,):
        colours = (colours / alpha.clip(1e-6)).clip(0, 1)
    whole = np.uint16 if page.bitspersample > 8 else np.uint8
    samples = (np.concatenate([colours, alpha], 2) * np.iinfo(whole).max).round().astype(whole)
    return frame_of(samples, page.tags.valueof("Orientation", 1))


def _shares(path: Path, samples: np.ndarray, bits: int) -> np.ndarray:
    """Samples in [0, 1]. Where a file does not say what is black and what is white, that is not guessed."""
    is_float = samples.dtype.kind == "f"
    shares = np.nan_to_num(samples.astype(np.float32)) / (1 if is_float else 2**bits - 1)
    if is_unscaled(torch.from_numpy(shares).movedim(2, 0)) if is_float else (bits > 16 or samples.min() < 0):
        raise InputError(
            f"{path} has {samples.dtype} samples from {np.nanmin(samples):g} to {np.nanmax(samples):g}, so its black "
            "and white are unknown: save it as unsigned integers of 8 or 16 bits, or as floats from 0 to 1."
        )
    return shares.clip(0, 1)

"""Reading the pages of a TIFF or an animated WebP, of which FFmpeg decodes only the first."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
import tifffile
from PIL import Image, ImageSequence

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.files.formats import RGB_FORMATS

# Pillow and tifffile report a damaged file in all of these ways.
BAD_PICTURE = (
    *(OSError, ValueError, TypeError, SyntaxError, EOFError, LookupError, RuntimeError, struct.error),
    Image.DecompressionBombError,
)
_TIFF_SUFFIXES = (".tif", ".tiff")
_USUAL_MILLISECONDS = 100


class Page(NamedTuple):
    frame: av.VideoFrame
    milliseconds: int = _USUAL_MILLISECONDS
    icc_profile: bytes | None = None


def page_count(path: Path) -> int:
    """It is 1 for what is no such picture."""
    with suppress(*BAD_PICTURE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix.lower() in _TIFF_SUFFIXES and path.is_file():
            with tifffile.TiffFile(path) as file:
                return len(file.pages) or 1
        if path.suffix.lower() == ".webp" and path.is_file():
            with Image.open(path) as image:
                return getattr(image, "n_frames", 1)
    return 1


def pages_of(path: Path) -> Iterator[Page]:
    count = 0
    try:
        for page in _deep_pages(path) if _is_deep(path) else _plain_pages(path):
            yield page
            count += 1
    except InputError:
        raise
    except BAD_PICTURE as error:
        if not count:
            raise InputError(f"{path} is damaged, or not a picture.") from error
        warnings.warn(f"{path} is damaged or cut short: the {count} frames that decode are used.", stacklevel=2)


def _is_deep(path: Path) -> bool:
    if path.suffix.lower() not in _TIFF_SUFFIXES:
        return False
    with tifffile.TiffFile(path) as file:
        return file.pages.first.bitspersample > 8


def _plain_pages(path: Path) -> Iterator[Page]:
    with Image.open(path) as image:
        for page in ImageSequence.Iterator(image):
            check_size(str(path), *page.size)
            mode, pixels = ("RGBA", "rgba") if page.has_transparency_data else ("RGB", "rgb24")
            frame = av.VideoFrame.from_ndarray(np.array(page.convert(mode)), pixels)
            yield Page(frame, int(page.info.get("duration") or _USUAL_MILLISECONDS), page.info.get("icc_profile"))


def _deep_pages(path: Path) -> Iterator[Page]:
    """Pillow would keep 8 of their bits."""
    with tifffile.TiffFile(path) as file:
        for page in (entry.aspage() for entry in file.pages):
            check_size(str(path), page.imagewidth, page.imagelength)
            samples = np.ascontiguousarray((_shares_of(page) * 65535).round().astype(np.uint16))
            if samples.shape[2] == 1:
                frame = av.VideoFrame.from_ndarray(samples[..., 0], "gray16le")
            else:
                frame = av.VideoFrame.from_ndarray(samples, RGB_FORMATS[1][samples.shape[2] == 4])
            yield Page(frame, icc_profile=page.iccprofile)


def _shares_of(page: tifffile.TiffPage) -> np.ndarray:
    """Grey, RGB or RGBA in [0, 1]: (height, width, channels)."""
    samples = np.moveaxis(page.asarray(), 0, -1) if page.axes.startswith("S") else np.atleast_3d(page.asarray())
    white = 1 if samples.dtype.kind == "f" else 2**page.bitspersample - 1
    shares = np.nan_to_num(samples / white).clip(0, 1)
    if page.photometric == tifffile.PHOTOMETRIC.SEPARATED:
        return (1 - shares[..., :3]) * (1 - shares[..., 3:4])
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        shares[..., 0] = 1 - shares[..., 0]
    return shares[..., [0, 0, 0, 1]] if shares.shape[2] == 2 else shares[..., :4]

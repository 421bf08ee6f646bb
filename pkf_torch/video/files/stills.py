"""Frames that come from pictures: a folder of them, the pages of a TIFF, or an animated WebP."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from PIL import Image, ImageSequence

from pkf_torch.errors import InputError
from pkf_torch.video.files.info import PICTURE_SUFFIXES
from pkf_torch.video.files.opening import open_container, refuse_new_size, video_stream
from pkf_torch.video.ops.frames import check_size

_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "F")
_TIFF_BITS = 258
_MILLISECONDS = Fraction(1, 1000)


class Header(NamedTuple):
    size: tuple[int, int]
    is_grey: bool
    pages: int


def header_of(path: Path) -> Header | None:
    """What Pillow can tell without decoding. It does not know DPX."""
    with suppress(OSError, ValueError, Image.DecompressionBombError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(path) as image:
            return Header(image.size, image.mode in _GREY_MODES, getattr(image, "n_frames", 1))
    return None


def has_pages(path: Path) -> bool:
    header = header_of(path) if path.suffix.lower() in (".tif", ".tiff", ".webp") and path.is_file() else None
    return header is not None and header.pages > 1


class Stills:
    """Each frame's `pts` counts in `time_base`. `files` are a folder's, in order."""

    def __init__(self, path: Path, rate: Fraction) -> None:
        self._path = path
        self.files = _frame_files(path) if path.is_dir() else []
        headers = [(file, header) for file in self.files or [path] if (header := header_of(file))]
        for file, header in headers:
            check_size(str(file), *header.size)
            refuse_new_size(path, file.name, headers[0][1].size, header.size)
        # A black or a title frame is often saved as grey.
        self.has_colour = not all(header.is_grey for _, header in headers)
        self.count = len(self.files) or headers[0][1].pages
        self._is_animation = not self.files and path.suffix.lower() == ".webp"
        self.time_base = _MILLISECONDS if self._is_animation else 1 / rate
        self.rate = 1 / (next(self._pages()).duration * _MILLISECONDS) if self._is_animation else rate

    def frames(self, skipped_seconds: Fraction) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame and its index. Those in the first seconds may be left out."""
        if not self.files:
            yield from enumerate(self._pages())
        for index in range(min(int(skipped_seconds * self.rate), len(self.files)), len(self.files)):
            frame = _decoded(self.files[index])
            frame.pts, frame.duration = index, 1
            yield index, frame

    def _pages(self) -> Iterator[av.VideoFrame]:
        """FFmpeg cannot decode these."""
        time = 0
        with Image.open(self._path) as image:
            if not image.mode.startswith("I;16") and max(getattr(image, "tag_v2", {}).get(_TIFF_BITS, [8])) > 8:
                warnings.warn(f"the pages of {self._path} are read in 8 bits: save them as single files.", stacklevel=2)
            for page in ImageSequence.Iterator(image):
                if page.mode.startswith("I;16"):
                    frame = av.VideoFrame.from_ndarray(np.array(page).astype(np.uint16), "gray16le")
                else:
                    mode, pixels = ("RGBA", "rgba") if page.has_transparency_data else ("RGB", "rgb24")
                    frame = av.VideoFrame.from_ndarray(np.array(page.convert(mode)), pixels)
                frame.pts = time
                frame.duration = int(page.info.get("duration") or 100) if self._is_animation else 1
                time += frame.duration
                yield frame


def _frame_files(folder: Path) -> list[Path]:
    """A folder's pictures, with 2.png before 10.png."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in PICTURE_SUFFIXES and path.name[0] != "."]
    if not files:
        raise InputError(f"the folder {folder} has no pictures ({', '.join(PICTURE_SUFFIXES)}).")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(32), path.name.lower()))


def _decoded(path: Path) -> av.VideoFrame:
    with open_container(path) as container:
        stream = video_stream(container, path)
        try:
            return next(container.decode(stream))
        except (av.FFmpegError, StopIteration) as error:
            raise InputError(f"{path} is damaged, or not a picture.") from error

"""Frames that come from pictures: a folder of them, the pages of a TIFF, or an animated WebP."""

import bisect
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
from PIL import Image

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.files.info import PICTURE_SUFFIXES
from pkf_torch.video.files.opening import PIPE, open_container, refuse_new_size, video_stream
from pkf_torch.video.files.pages import BAD_PICTURE, page_count, pages_of
from pkf_torch.video.files.side_data import SideData

_GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16B", "F")
_MILLISECONDS = Fraction(1, 1000)


class Header(NamedTuple):
    size: tuple[int, int]
    is_grey: bool
    icc_profile: bytes | None


def header_of(path: Path) -> Header | None:
    """What Pillow can tell without decoding. It does not know DPX."""
    with suppress(*BAD_PICTURE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(path) as image:
            return Header(image.size, image.mode in _GREY_MODES, image.info.get("icc_profile"))
    return None


def are_stills(path: Path) -> bool:
    """Whether it is a folder, or a picture of several pages."""
    return path != PIPE and (path.is_dir() or page_count(path) > 1)


class Stills:
    """Each frame's `pts` counts in `time_base`. `files` are a folder's, in order."""

    codec = ""
    pixel_aspect = Fraction(1)

    def __init__(self, path: Path, rate: Fraction, *, follow_numbers: bool) -> None:
        self._path = path
        self.files = _frame_files(path) if path.is_dir() else []
        headers = [(file, header) for file in self.files if (header := header_of(file))]
        for file, header in headers:
            check_size(str(file), *header.size)
            refuse_new_size(path, file.name, headers[0][1].size, header.size)
        # A black or a title frame is often saved as grey.
        self.has_colour = not all(header.is_grey for _, header in headers)
        first_page = None if self.files else next(pages_of(path))
        profiles = [header.icc_profile for _, header in headers] if first_page is None else [first_page.icc_profile]
        self._profiles = list(dict.fromkeys(filter(None, profiles)))
        self.count = len(self.files) or page_count(path)
        self._times = _times_in_names(self.files) if follow_numbers else list(range(len(self.files)))
        if not follow_numbers and self._times != _times_in_names(self.files):
            warnings.warn(f"the numbers in {path} skip some frames: --fill-missing would invent them.", stacklevel=2)
        self._is_animation = not self.files and path.suffix.lower() == ".webp"
        self.time_base = _MILLISECONDS if self._is_animation else 1 / rate
        self.rate = 1 / (first_page.milliseconds * _MILLISECONDS) if first_page and self._is_animation else rate

    def completed(self, side_data: SideData) -> SideData:
        """A frame's side data, with the profile that only Pillow reads."""
        if len(self._profiles) > 1:
            warnings.warn(f"the pictures in {self._path} have several ICC profiles: all get the first.", stacklevel=2)
        return replace(side_data, icc_profile=self._profiles[0]) if self._profiles else side_data

    def frames(self, skipped_seconds: Fraction) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame and its index. Those in the first seconds may be left out."""
        if not self.files:
            yield from enumerate(self._pages())
        first = max(bisect.bisect_right(self._times, skipped_seconds * self.rate) - 1, 0)
        for index in range(first, len(self.files)):
            frame = _decoded(self.files[index])
            frame.pts, frame.duration = self._times[index], 1
            yield index, frame

    def _pages(self) -> Iterator[av.VideoFrame]:
        time = 0
        for frame, duration, _ in pages_of(self._path):
            frame.pts, frame.duration = time, duration if self._is_animation else 1
            time += frame.duration
            yield frame


def _times_in_names(files: list[Path]) -> list[int]:
    """Each file's time in frames, by the last number in its name. Without such numbers, they follow each other."""
    matches = [re.fullmatch(r"(.*?)(\d+)(\D*)", file.stem) for file in files]
    numbers = [int(match[2]) for match in matches if match]
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    is_series = len(numbers) == len(files) and len({(match[1], match[3]) for match in matches if match}) == 1
    if not is_series or min(steps, default=0) < 1:
        return list(range(len(files)))
    return [(number - numbers[0]) // math.gcd(*steps) for number in numbers]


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

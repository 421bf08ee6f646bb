"""Frames that come from pictures: a folder of them, or the pages of one."""

import bisect
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.files.endings import report_cut
from pkf_torch.video.files.formats import GREY_FORMATS, RGB_FORMATS
from pkf_torch.video.files.info import PICTURE_SUFFIXES
from pkf_torch.video.files.opening import PIPE, refuse_new_size
from pkf_torch.video.files.pages import BAD_PICTURE, Header, by_ffmpeg, header_of
from pkf_torch.video.files.side_data import SideData

_MILLISECOND = Fraction(1, 1000)
_USUAL_MILLISECONDS = 100


def are_stills(path: Path) -> bool:
    """Whether it is a folder, or a picture that is not FFmpeg's to read."""
    return path != PIPE and (path.is_dir() or (path.is_file() and header_of(path).read is not by_ffmpeg))


class Stills:
    """Each frame's `pts` counts in `time_base`. `files` are a folder's, in order.

    `pixels` is a format that holds them all, if they differ: a black or a title frame is often saved with less.
    """

    codec = ""

    def __init__(self, path: Path, rate: Fraction, *, follow_numbers: bool) -> None:
        self._path = path
        self.files = _frame_files(path) if path.is_dir() else []
        self._headers = headers = [header_of(file) for file in self.files or [path]]
        first_size = next((header.size for header in headers if header.size), (0, 0))
        for file, header in zip(self.files or [path], headers, strict=True):
            size = header.size or first_size
            check_size(str(file), *size)
            # Whether one that lies on its side is to be turned shows when it is decoded.
            refuse_new_size(path, file.name, first_size, first_size if size == first_size[::-1] else size)
            if header.pages > 1 and self.files:
                raise InputError(f"{file} holds {header.pages} pictures, so it is not one frame: name it alone.")
        self.pixels = _widest(headers)
        self.pixel_aspect = headers[0].pixel_aspect
        self.count = len(self.files) or headers[0].pages
        self._times = _times_in_names(self.files) if follow_numbers else list(range(len(self.files)))
        if not follow_numbers and self._times != _times_in_names(self.files):
            warnings.warn(f"the numbers in {path} skip some frames: --fill-missing would invent them.", stacklevel=2)
        self._is_animation = self.count > 1 and headers[0].coding.startswith(("WEBP", "AVIF")) and not self.files
        self.time_base = _MILLISECOND if self._is_animation else 1 / rate
        self.rate = 1 / (next(self._pages()).duration * _MILLISECOND) if self._is_animation else rate

    def completed(self, side_data: SideData) -> SideData:
        """A frame's side data, with the profile that only the headers have."""
        profiles = list(dict.fromkeys(header.icc_profile for header in self._headers if header.icc_profile))
        if len(profiles) > 1:
            warnings.warn(f"the pictures in {self._path} have several ICC profiles: all get the first.", stacklevel=2)
        return replace(side_data, icc_profile=profiles[0]) if profiles else side_data

    def frames(self, skipped_seconds: Fraction) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame and its index. Those in the first seconds may be left out."""
        if not self.files:
            yield from enumerate(self._pages())
        first = max(bisect.bisect_right(self._times, skipped_seconds * self.rate) - 1, 0)
        for index in range(first, len(self.files)):
            is_last = 0 < index == self.count - 1
            for frame in _decoded(self.files[index], self._headers[index], may_be_lost=is_last):
                frame.pts, frame.duration = self._times[index], 1
                yield index, frame

    def _pages(self) -> Iterator[av.VideoFrame]:
        time = 0
        for frame in _decoded(self._path, self._headers[0], may_be_lost=False):
            frame.pts, frame.duration = time, (frame.duration or _USUAL_MILLISECONDS) if self._is_animation else 1
            time += frame.duration
            yield frame


def _widest(headers: list[Header]) -> str | None:
    if len({(header.is_grey, header.is_deep, header.has_alpha, header.coding) for header in headers}) == 1:
        return None
    # What has no header may be deep.
    is_deep = any(header.is_deep or not header.size for header in headers)
    has_alpha = any(header.has_alpha for header in headers)
    is_grey = all(header.is_grey for header in headers) and not has_alpha
    return GREY_FORMATS[is_deep] if is_grey else RGB_FORMATS[is_deep][has_alpha]


def _decoded(path: Path, header: Header, *, may_be_lost: bool) -> Iterator[av.VideoFrame]:
    """Its pages, as far as they decode. One that gives none is refused, unless it `may_be_lost`."""
    count = 0
    try:
        for frame in header.read(path):
            yield frame
            count += 1
        if not count:
            raise EOFError
    except BAD_PICTURE as error:
        if isinstance(error, PermissionError) or (isinstance(error, InputError) and not error.__cause__):
            raise
        if not (count or may_be_lost):
            raise InputError(f"{path} is damaged or cut short, or is not a picture.") from error
        report_cut(path)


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

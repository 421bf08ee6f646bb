"""Reading what `--mask` hides in each frame."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.reader import VideoReader

# A box is (x, y, width, height).
Mask = PathLike | tuple[int, ...]


def with_masks(frames: Iterable[Frame], masks: Sequence[Mask], info: VideoInfo) -> Iterator[Frame]:
    """The frames, each with the union of its masks as `hidden`.

    A mask lies on the upright frame. It is a box, or is white where pixels are missing: one picture for all the frames,
    or a video or a folder with a picture for each.
    """
    fixed = info.upright(torch.zeros(info.height, info.width, dtype=torch.bool))
    size = f"{fixed.shape[1]}×{fixed.shape[0]}"
    with ExitStack() as stack:
        moving = []
        for mask in masks:
            if isinstance(mask, tuple):
                pictures = _box(mask, fixed)
            else:
                pictures = _pictures(stack.enter_context(VideoReader(mask)))
            head = list(itertools.islice(pictures, 2))
            if head[0].shape != fixed.shape:
                rows, columns = head[0].shape
                raise InputError(f"the mask is {columns}×{rows}, but the frames are {size}: resize it.")
            if len(head) > 1:
                moving.append(_Moving(mask, itertools.chain(head, pictures)))
                continue
            if not head[0].any():
                remedy = "a box must lie inside them" if isinstance(mask, tuple) else "a picture must have white in it"
                raise InputError(f"the mask {mask} covers nothing of the {size} frames: {remedy}.")
            fixed = fixed | head[0]
        if fixed.all():
            raise InputError(f"the mask covers the whole of the {size} frames, so nothing is left to fill it from.")
        for frame in frames:
            hidden = fixed
            for each in moving:
                hidden = hidden | each.at(frame.number)
            yield frame._replace(hidden=info.as_stored(hidden)) if masks else frame


class _Moving:
    """Pairs a mask's pictures with the source's frames by their numbers."""

    def __init__(self, name: Mask, pictures: Iterator[Tensor]) -> None:
        self._name = name
        self._pictures: Iterator[Tensor] = pictures
        self._picture = next(pictures)
        self._number = 0

    def at(self, number: int) -> Tensor:
        while self._number < number:
            self._number += 1
            picture = next(self._pictures, None)
            if picture is None:
                warnings.warn(
                    f"the mask {self._name} ends after {self._number} frames, and hides no more.", stacklevel=2
                )
                picture = torch.zeros_like(self._picture)
                self._pictures = itertools.repeat(picture)
            self._picture = picture
        return self._picture


def _box(box: tuple[int, ...], like: Tensor) -> Iterator[Tensor]:
    left, top, width, height = box
    picture = torch.zeros_like(like)
    picture[top : top + height, left : left + width] = True
    yield picture


def _pictures(reader: VideoReader) -> Iterator[Tensor]:
    return (reader.info.upright(frame.picture[:3].mean(0) > 0.5) for frame in reader)

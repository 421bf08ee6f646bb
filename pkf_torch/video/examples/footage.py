"""Clean stills and clips in folders, decoded when they are first drawn."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import as_bytes
from pkf_torch.ops.imaging import downsample
from pkf_torch.runtime.transfers import CPU

STILL_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp")
CLIP_SUFFIXES = (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpg", ".ts", ".webm", ".y4m")
# What is kept decoded.
_KEPT_STILLS = 256
_KEPT_CLIPS = 40
_MOST_FRAMES = 1800
_MOST_CLIP_BYTES = 2**28
_MOST_LINES = 540


class Decoded(Sequence[Tensor]):
    """What `read` makes of each file."""

    def __init__(self, paths: Sequence[Path], read: Callable[[Path], Tensor]) -> None:
        self.paths = paths
        self._read = read

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        # Examples are made with another default device.
        with CPU:
            return self._read(self.paths[index])


def footage_in(folders: Iterable[Path]) -> tuple[Decoded, Decoded]:
    """The stills and the clips at any depth, in 8 bits."""
    paths = []
    for folder in folders:
        found = [
            path for path in sorted(folder.rglob("[!.]*")) if path.suffix.lower() in STILL_SUFFIXES + CLIP_SUFFIXES
        ]
        if not found:
            raise InputError(f"{folder} is no folder of stills or clips: pass one with such files as .png or .mp4.")
        paths += found
    stills = [path for path in paths if path.suffix.lower() in STILL_SUFFIXES]
    clips = [path for path in paths if path.suffix.lower() in CLIP_SUFFIXES]
    return Decoded(stills, _read_still), Decoded(clips, _read_clip)


@functools.lru_cache(_KEPT_STILLS)
def _read_still(path: Path) -> Tensor:
    from pkf_torch.video.clips import read_video

    return as_bytes(read_video(path)[0, :3].expand(3, -1, -1))


@functools.lru_cache(_KEPT_CLIPS)
def _read_clip(path: Path) -> Tensor:
    """Its first frames, at half the size or less, where little of its codec's error is left."""
    from pkf_torch.video.files.reader import VideoReader

    frames: list[Tensor] = []
    with VideoReader(path) as reader:
        reduction = max(2, -(-min(reader.info.height, reader.info.width) // _MOST_LINES))
        for frame in itertools.islice(reader, _MOST_FRAMES):
            frames.append(as_bytes(downsample(frame.picture[None, :3], reduction)))
            if len(frames) * frames[0].nbytes > _MOST_CLIP_BYTES:
                break
    return torch.cat(frames)

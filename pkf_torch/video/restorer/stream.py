"""Restoring a file, a frame at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import av
import torch
from torch import Tensor

from pkf_torch.storage import PathLike
from pkf_torch.video.files.clips import write_frames
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.pixels import is_grey
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.panels import grid
from pkf_torch.video.restorer.layer import Restorer

PREVIEW_SECONDS = 3


@dataclass
class Summary:
    """The frames restored, and their noise levels on the 0-255 scale."""

    frames: int = 0
    mean_level: float = 0.0
    least_level: float = math.inf
    most_level: float = 0.0

    def add(self, level: float) -> None:
        self.frames += 1
        self.mean_level += (level - self.mean_level) / self.frames
        self.least_level, self.most_level = min(self.least_level, level), max(self.most_level, level)


class _Restored(NamedTuple):
    before: Tensor
    after: Frame


@torch.inference_mode()
def _restored(
    restorer: Restorer, reader: VideoReader, summary: Summary, most: int | None = None
) -> Iterator[_Restored]:
    channels = 1 if is_grey(av.VideoFormat(reader.info.pixels)) else 3
    device, state = restorer.network.opponent.device, restorer.initial_state()
    for frame in reader.with_progress("restoring", most):
        colours, state = restorer.step(frame.picture[:channels].to(device), state)
        summary.add(255 * float(restorer.noise_level(state)))
        colours = colours.cpu().expand(3, -1, -1)
        picture = torch.cat([colours, frame.picture[3:]]) if reader.info.alpha else colours
        yield _Restored(frame.picture, frame._replace(picture=picture))


def restore_file(
    restorer: Restorer, reader: VideoReader, path: PathLike, encoding: Encoding, *, overwrite: bool
) -> Summary:
    """Write the restored video, with all else that the source has."""
    summary = Summary()
    with open_writer(path, reader.info, encoding, source=reader, overwrite=overwrite) as write:
        for _, frame in _restored(restorer, reader, summary):
            write(frame)
    return summary


def preview_file(
    restorer: Restorer, reader: VideoReader, path: PathLike, encoding: Encoding, *, overwrite: bool
) -> Summary:
    """Write the first seconds, with the source beside the result."""
    summary, info = Summary(), reader.info
    labels = ["input", f"restored, realism {restorer.realism:g}"]
    pairs = _restored(restorer, reader, summary, math.ceil(PREVIEW_SECONDS * info.rate))
    frames = (grid([info.shown(before), info.shown(after.picture)], labels, 2) for before, after in pairs)
    write_frames(path, frames, info.rate, encoding, overwrite=overwrite)
    return summary

"""Restoring a file, a frame at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import av
import torch
from torch import Tensor

from pkf_torch.storage import PathLike
from pkf_torch.video.files.clips import write_frames
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame, check_size
from pkf_torch.video.files.overlap import overlapped
from pkf_torch.video.files.pixels import is_grey
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.gaps import Gaps
from pkf_torch.video.imaging import resize
from pkf_torch.video.panels import grid
from pkf_torch.video.restorer.layer import Restorer

PREVIEW_SECONDS = 3


@dataclass
class Summary:
    """The frames written, the runs of them that were invented, and the noise levels on the 0-255 scale."""

    frames: int = 0
    invented: list[range] = field(default_factory=list)
    measured: int = 0
    mean_level: float = 0.0
    least_level: float = math.inf
    most_level: float = 0.0

    def add(self, level: float, *, invented: bool) -> None:
        if invented:
            goes_on = self.invented and self.invented[-1].stop == self.frames
            self.invented.append(range(self.invented.pop().start if goes_on else self.frames, self.frames + 1))
        self.frames += 1
        if not invented:
            self.measured += 1
            self.mean_level += (level - self.mean_level) / self.measured
            self.least_level, self.most_level = min(self.least_level, level), max(self.most_level, level)


@dataclass
class Restoration:
    """One pass of a restorer over a source. `mask`, (height, width), marks pixels to fill in."""

    restorer: Restorer
    reader: VideoReader
    gaps: Gaps = field(default_factory=Gaps)
    mask: Tensor | None = None
    seed: int = 0
    summary: Summary = field(default_factory=Summary)

    def write(self, path: PathLike, encoding: Encoding, *, overwrite: bool) -> None:
        """Write the restored video, with all else that the source has."""
        info, scale = self.reader.info, self.restorer.scale
        check_size("the output", info.width * scale, info.height * scale)
        large = info.resized(info.height * scale, info.width * scale)
        with (
            open_writer(path, large, encoding, source=self.reader, overwrite=overwrite) as write,
            overlapped(
                self.reader.with_progress("restoring"),
                write,
                pixels=large.width * large.height,
                threads=self._threads(),
            ) as (frames, write_behind),
        ):
            for _, frame in self._frames(frames):
                write_behind(frame)

    def preview(self, path: PathLike, encoding: Encoding, *, overwrite: bool) -> None:
        """Write the first seconds, with the source beside the result."""
        info, labels = self.reader.info, ["input", f"restored, realism {self.restorer.realism:g}"]
        size = tuple(side * self.restorer.scale for side in info.shown_size)
        pairs = self._frames(self.reader.with_progress("restoring", math.ceil(PREVIEW_SECONDS * info.rate)))
        frames = (
            grid([info.shown(before, size), info.shown(after.picture, size)], labels, 2) for before, after in pairs
        )
        write_frames(path, frames, info.rate, encoding, overwrite=overwrite)

    def _threads(self) -> int:
        """Threads that share a core with decoding hold up the rest, so one is left out where it can be spared."""
        threads = torch.get_num_threads()
        is_light = self.restorer.preset == "fast" and self.restorer.scale == 1
        return threads - (threads >= (2 if is_light else 4))

    @torch.inference_mode()
    def _frames(self, frames: Iterable[Frame]) -> Iterator[tuple[Tensor, Frame]]:
        """Each source picture, and its restored frame."""
        restorer, info = self.restorer, self.reader.info
        channels = 1 if is_grey(av.VideoFormat(info.pixels)) else 3
        device, state = restorer.network.opponent.device, restorer.initial_state()
        generator = torch.Generator(device).manual_seed(self.seed)
        for frame, invented in self.gaps.mark(frames, info):
            seen = (
                frame.picture[:channels]
                if self.mask is None
                else frame.picture[:channels].masked_fill(self.mask, math.nan)
            )
            colours, state = restorer.step(
                (seen * math.nan if invented else seen).to(device), state, generator=generator
            )
            self.summary.add(255 * float(restorer.noise_level(state)), invented=invented)
            picture, alpha = colours.cpu().expand(3, -1, -1), frame.picture[3:]
            if info.alpha:
                picture = torch.cat(
                    [picture, alpha if restorer.scale == 1 else resize(alpha[None], picture.shape[1:])[0]]
                )
            yield frame.picture, frame._replace(picture=picture)

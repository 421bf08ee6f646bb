"""Filtering the two fields of interlaced frames as two videos."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.video.stages.picture import Findings, Picture
from pkf_torch.video.stages.stage import Chain, Stage


class FieldState(NamedTuple):
    inner: Any
    height: int


class Fields(Stage[FieldState]):
    """Each field follows the one that lies on the same lines, so still detail is where it was."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain.tuning)
        self.chain = chain
        self.lag = chain.lag
        self.draws_noise = chain.draws_noise
        self.expects_gaps = chain.expects_gaps
        self.is_repeatable = chain.is_repeatable

    def findings(self, memory: FieldState | None) -> Findings | None:
        return self.chain.findings(None if memory is None else memory.inner)

    def tally(self, memory: FieldState) -> Tensor | None:
        return self.chain.tally(memory.inner)

    def describe(self) -> str:
        return f"{self.chain.describe()}, by fields"

    def advance(self, picture: Picture, memory: FieldState | None) -> tuple[Picture | None, FieldState]:
        height = picture.pixels.shape[2]
        restart = None if picture.restart is None else picture.restart.repeat(2)
        done, inner = self.chain.advance(_changed(picture, _split)._replace(restart=restart), memory and memory.inner)
        return None if done is None else _woven(done, height), FieldState(inner, height)

    def finish(self, memory: FieldState | None) -> Iterator[Picture]:
        if memory is not None:
            yield from (_woven(done, memory.height) for done in self.chain.finish(memory.inner))


def _changed(picture: Picture, change: Callable[[Tensor], Tensor]) -> Picture:
    absent, noise = (None if part is None else change(part) for part in (picture.absent, picture.given.noise))
    given = picture.given._replace(noise=noise)
    return Picture(change(picture.pixels), absent, given=given, denoising=picture.denoising)


def _split(pictures: Tensor) -> Tensor:
    """All the top fields, then all the bottom ones."""
    if pictures.shape[2] % 2:
        pictures = torch.cat([pictures, pictures[:, :, -2:-1] if pictures.shape[2] > 1 else pictures], 2)
    return torch.cat([pictures[:, :, 0::2], pictures[:, :, 1::2]])


def _woven(fields: Picture, height: int) -> Picture:
    return _changed(fields, lambda part: torch.stack(part.chunk(2), 3).flatten(2, 3)[:, :, :height])

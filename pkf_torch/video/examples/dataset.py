"""Numbered examples, which may be kept in a folder."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

import torch

from pkf_torch.errors import InputError
from pkf_torch.runtime.transfers import CPU, upload
from pkf_torch.storage import open_model, save_model
from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.examples.damage import Damager
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.examples.synthetic import ClipMaker


@dataclass
class Examples:
    """`count` clean clips of `length` frames and `side` pixels, each with a damaged copy, in half precision.

    Each depends only on the seed, its index and the kind of device. With a `store`, it is made once and read from
    there afterwards, which needs neither the footage nor PyAV.
    """

    maker: ClipMaker
    damager: Damager
    count: int
    length: int
    side: int
    seed: int = 0
    store: Path | None = None
    device: torch.device = CPU

    def __post_init__(self) -> None:
        if self.store is not None and not (self.maker.stills or self.maker.clips):
            for path in (self._path(self.store, index) for index in range(self.count)):
                if not path.exists():
                    raise InputError(f"{path} is missing: pass the footage, or the count and sizes that were stored.")

    def get(self, index: int, codec_workers: Executor | None = None) -> Clips:
        path = None if self.store is None else self._path(self.store, index)
        if path is not None and path.exists():
            with open_model(path, "example", finite=False) as (tensors, _):
                stored = Clips(**{"reduced": tensors["clean"]} | tensors)
            return Clips(*(upload(part, self.device) for part in stored))
        made = self._make(index, codec_workers)
        if path is not None:
            tensors = {name: part for name, part in made._asdict().items() if name != "reduced" or made.scale > 1}
            save_model(path, "example", tensors, {})
        return made

    def _path(self, store: Path, index: int) -> Path:
        return store / f"{self.seed}-{self.length}x{self.side}-{index}.example"

    def _make(self, index: int, codec_workers: Executor | None) -> Clips:
        sampler = Sampler(self.seed, index, device=self.device, codec_workers=codec_workers)
        with self.device:
            made = self.damager(sampler, self.maker.clip(sampler, self.length, self.side))
        # Half precision is finer than eight bits.
        clean = made.clean.half()
        reduced = clean if made.scale == 1 else made.reduced.half()
        return made._replace(clean=clean, reduced=reduced, damaged=made.damaged.half())


def shuffled(count: int, *seed: int) -> Iterator[int]:
    """Without end, and each index once before any comes again."""
    for epoch in itertools.count() if count else ():
        yield from Sampler(*seed, epoch).numbers.permutation(count).tolist()


def batched(examples: Sequence[Clips]) -> Clips:
    return Clips(*(torch.stack(parts, 1) for parts in zip(*examples, strict=True)))


def in_single_precision(clips: Clips) -> Clips:
    return clips._replace(clean=clips.clean.float(), reduced=clips.reduced.float(), damaged=clips.damaged.float())

"""Training examples as a `Dataset`, which may keep them in a folder."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.utils.data import DataLoader, Dataset

from pkf_torch.errors import InputError
from pkf_torch.storage import open_model, save_model
from pkf_torch.video.training.damage import Clips, Damager
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.synthetic import ClipMaker


@dataclass
class Examples(Dataset[Clips]):
    """`count` clean clips of `length` frames and `crop` pixels a side, each with a damaged copy.

    Each depends only on the seed and its index. With a `store`, it is made once and read from there afterwards, which
    needs neither the footage nor PyAV.
    """

    maker: ClipMaker
    damager: Damager
    count: int
    length: int
    crop: int
    seed: int = 0
    store: Path | None = None

    def __post_init__(self) -> None:
        if self.store is not None and not (self.maker.stills or self.maker.clips):
            for path in (self._path(self.store, index) for index in range(self.count)):
                if not path.exists():
                    raise InputError(f"{path} is missing: pass the footage, or the count and sizes that were stored.")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Clips:
        if self.store is None:
            return self._make(index)
        path = self._path(self.store, index)
        if not path.exists():
            made = self._make(index)
            # Half precision is finer than eight bits.
            save_model(
                path, "example", made._replace(clean=made.clean.half(), damaged=made.damaged.half())._asdict(), {}
            )
        with open_model(path, "example", finite=False) as (tensors, _):
            return Clips(**tensors)

    def _path(self, store: Path, index: int) -> Path:
        return store / f"{self.seed}-{self.length}x{self.crop}-{index}.safetensors"

    def _make(self, index: int) -> Clips:
        sampler = Sampler(self.seed, index)
        return self.damager(sampler, self.maker.clip(sampler, self.length, self.crop))


def batches(
    examples: Examples, batch: int, device: torch.device, *, order: Iterable[int] | None = None, workers: int = 0
) -> Iterator[Clips]:
    """Batches on the device, with time first. With no `order`, each example comes once."""
    loader = DataLoader(
        examples,
        batch,
        sampler=order,
        num_workers=workers,
        # A forked worker would wait for ever on the threads that FFmpeg had in its parent.
        multiprocessing_context="spawn" if workers else None,
        collate_fn=_collate,
        pin_memory=device.type == "cuda",
        # The loader draws a seed, which must not move the caller's random stream.
        generator=torch.Generator(),
    )
    for clips in loader:
        moved = Clips(*(part.to(device, non_blocking=True) for part in clips))
        yield moved._replace(clean=moved.clean.float(), damaged=moved.damaged.float())


def shuffled(count: int, *seed: int) -> Iterator[int]:
    """Without end, and each index once before any comes again."""
    for epoch in itertools.count() if count else ():
        yield from Sampler(*seed, epoch).numbers.permutation(count).tolist()


def _collate(clips: Sequence[Clips]) -> Clips:
    return Clips(*(torch.stack(parts, 1) for parts in zip(*clips, strict=True)))

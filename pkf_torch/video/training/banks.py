"""Training on a bank of examples, for the parts that need no gradient through time. That is many times as quick."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pkf_torch.learning.trainer import train
from pkf_torch.progress import progress_bar
from pkf_torch.video.training.sampler import Sampler

Example = Sequence[Tensor]


@torch.no_grad()
def fill_bank(draw: Callable[[Sampler], list[Example]], count: int, *seed: int, progress: bool) -> list[Example]:
    """At least `count` examples."""
    bank: list[Example] = []
    draws = itertools.count()
    with progress_bar(None, "drawing", shown=progress, total=count) as bar:
        while len(bank) < count:
            examples = draw(Sampler(*seed, next(draws)))
            bank += examples
            bar.update(len(examples))
    return bank


def examples_of(*batches: Tensor) -> list[Example]:
    """One for each item, in half precision, which is finer than eight bits and halves the memory."""
    return list(zip(*(batch.half() for batch in batches), strict=True))


def train_on_bank(
    module: nn.Module, bank: Sequence[Example], loss: Callable[..., Tensor], *, batch: int, seed: int, **options: Any
) -> None:
    """`loss` takes a batch of each part. Pictures are turned and mirrored at random."""

    def batch_loss(step: int) -> Tensor:
        sampler = Sampler(seed, 2, step)
        chosen = [bank[sampler.index(0, len(bank))] for _ in range(batch)]
        parts = [torch.stack(parts).float() for parts in zip(*chosen, strict=True)]
        return loss(*_turned(sampler, parts))

    train(module.train().requires_grad_(), batch_loss, **options)


def _turned(sampler: Sampler, parts: list[Tensor]) -> list[Tensor]:
    axes = [axis for axis in (-1, -2) if sampler.chance(0.5)]
    transposed = sampler.chance(0.5)
    return [(part.mT if transposed else part).flip(axes).contiguous() if part.ndim > 3 else part for part in parts]


@contextmanager
def quick_convolutions(module: nn.Module) -> Iterator[None]:
    """In bfloat16, where the hardware has it. They see only detail; whole pictures would lose too many digits."""
    device = next(module.parameters()).device
    # Older versions of torch do not tell.
    processor: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
    has_it = (
        torch.cuda.is_bf16_supported()
        if device.type == "cuda"
        else device.type == "cpu" and processor.get("avx512_bf16")
    )
    layers = [layer for layer in module.modules() if has_it and isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)]
    for layer in layers:
        layer.forward = torch.autocast(device.type, torch.bfloat16)(layer.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward

"""Fitting a restorer to a user's own pairs of damaged and clean clips."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from pkf_torch.errors import InputError
from pkf_torch.learning.trainer import train
from pkf_torch.ops.frames import as_floats
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.examples.dataset import shuffled
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.models.objective import log_errors
from pkf_torch.video.restorer import Restorer

Pair = tuple[Tensor, Tensor]
Loss = Callable[[Tensor, Tensor], Tensor]

_BATCH = 6
_FRAMES = 4
_CROP = 64
# Crops come from this many of the pairs that were last read.
_POOL = 8
_SMALLEST = 16
# Crops start on this grid, which keeps a codec's blocks where they are in whole frames.
_GRID = 16


class _Crops:
    """Draws batches of small pieces of the pairs: (batch, time, channels, height, width)."""

    def __init__(self, pairs: Iterable[Pair] | Dataset[Pair], scale: int, like: Tensor, seed: int) -> None:
        self.scale = scale
        self.like = like
        self.source = _checked(_read(pairs, seed), scale)
        # What cannot be read again is kept, and a list is in memory already.
        self.pairs: deque[Pair] = deque(maxlen=None if isinstance(pairs, Iterator | list | tuple) else _POOL)
        self.pairs.extend(self.source if isinstance(pairs, list | tuple) else ())

    def draw(self, sampler: Sampler) -> Pair:
        self.pairs.extend(itertools.islice(self.source, 1))
        if not self.pairs:
            raise InputError("there are no pairs to train on.")
        frames = min(_FRAMES, *(len(damaged) for damaged, _ in self.pairs))
        side = min(_CROP, *(min(damaged.shape[2:]) for damaged, _ in self.pairs))
        sizes = {index: float(damaged.numel()) for index, (damaged, _) in enumerate(self.pairs)}
        crops = []
        for _ in range(_BATCH):
            damaged, clean = self.pairs[sampler.choice(sizes)]
            first = sampler.index(0, len(damaged) - frames + 1)
            top, left = (_GRID * sampler.index(0, (length - side) // _GRID + 1) for length in damaged.shape[2:])
            pieces = [
                clip[first : first + frames].narrow(2, top * scale, side * scale).narrow(3, left * scale, side * scale)
                for clip, scale in ((damaged, 1), (clean, self.scale))
            ]
            crops.append([as_floats(piece).to(self.like).expand(-1, 3, -1, -1) for piece in pieces])
        damaged, clean = (torch.stack(parts) for parts in zip(*crops, strict=True))
        return damaged, clean


def finetune(
    restorer: Restorer,
    pairs: Iterable[Pair] | Dataset[Pair],
    loss: Loss | None = None,
    steps: int = 500,
    *,
    learning_rate: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Restorer:
    """A copy of the restorer, trained on pairs of (damaged, clean) clips, each (time, 3, height, width).

    It trains the picture of least error. Realism keeps its weights, and works on that picture.

    Args:
        restorer: where to start from. Its `sigma`, `scale` and `blur` apply.
        pairs: a list, a `Dataset`, a `DataLoader` or any iterable. All but a list are read one pair to a step. The
            clean clips are the restorer's `scale` times as large.
        loss: takes the output at realism 0 and the clean crops, each (batch, time, 3, height, width). The default is
            the log of the squared error.
        steps: how many to take.
        learning_rate: Adam's, at its highest. None takes 3e-5 for the best preset, and 5e-4 for the others.
        seed: chooses the crops.
        progress: show a bar.
    """
    like = restorer.get_buffer("_like")
    crops = _Crops(pairs, restorer.scale, like, seed)
    steps = as_count("steps", steps, 1)
    tuned = copy.deepcopy(restorer)
    # It leaves out the stages that crops cannot train.
    with torch.random.fork_rng(devices=[]):
        trainee = Restorer(
            preset=tuned.config, realism=0, sigma=tuned.sigma, scale=tuned.scale, blur=tuned.blur, missing="planned"
        )
    trainee.to(like).model.load_state_dict(tuned.model.state_dict())
    recipe = trainee.model.recipe()

    def error(step: int) -> Tensor:
        damaged, clean = crops.draw(Sampler(seed, 0, step))
        output = trainee(damaged)
        value = (
            log_errors(output.transpose(0, 1), clean.transpose(0, 1)).mean() if loss is None else loss(output, clean)
        )
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise InputError("loss must return one number, as a tensor that depends on the output.")
        if recipe.side_loss is None or tuned.scale > 1 or tuned.blur or tuned.sigma is not None:
            return value
        return value + recipe.side_loss(trainee.model, damaged.transpose(0, 1), clean.transpose(0, 1))

    train(trainee, error, steps=steps, learning_rate=learning_rate or recipe.tuning_rate, progress=progress)
    tuned.model.load_state_dict(trainee.model.state_dict())
    return tuned.requires_grad_(False).eval()


def _read(pairs: Any, seed: int) -> Iterator[Any]:
    """A list or an iterator once, and anything else again and again."""
    if isinstance(pairs, Iterator | list | tuple):
        yield from pairs
    elif isinstance(pairs, Dataset) and not isinstance(pairs, IterableDataset):
        yield from (pairs[index] for index in shuffled(len(pairs), seed))  # type: ignore[arg-type]
    else:
        is_empty = False
        while not is_empty:
            is_empty = True
            for pair in pairs:
                is_empty = False
                yield pair


def _checked(pairs: Iterable[Any], scale: int) -> Iterator[Pair]:
    for index, pair in enumerate(pairs):
        if isinstance(pair, Tensor) or len(pair) != 2:
            raise InputError(f"pair {index} is not two clips: pass a list of (damaged, clean).")
        damaged, clean = (torch.as_tensor(clip).detach() for clip in pair)
        # A DataLoader gives batches of pairs.
        is_batch = damaged.ndim == clean.ndim == 5 and len(damaged) == len(clean)
        for one in zip(damaged, clean, strict=True) if is_batch else [(damaged, clean)]:
            _check(index, one, scale)
            yield one


def _check(index: int, pair: Pair, scale: int) -> None:
    damaged, clean = pair
    shape = tuple(damaged.shape)
    if damaged.ndim != 4 or shape[1] not in (1, 3) or not shape[0] or min(shape[2:]) < _SMALLEST:
        raise InputError(f"pair {index} has shape {shape}: pass (time, 3, height, width), {_SMALLEST} a side or more.")
    wanted = (*shape[:2], shape[2] * scale, shape[3] * scale)
    if clean.shape != wanted:
        raise InputError(
            f"the clean clip of pair {index} has shape {tuple(clean.shape)}: at scale {scale}, pass {wanted}."
        )
    if not all(as_floats(frame).isfinite().all() for clip in (damaged, clean) for frame in clip):
        raise InputError(f"pair {index} has values that are not finite.")

"""Fitting a restorer to a user's own pairs of damaged and clean clips."""

import copy
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.trainer import train
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.ops.frames import as_floats
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.training.losses import band_loss, log_error, realism_loss
from pkf_torch.video.training.phases import open_phase
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.streams import NOISE_WEIGHT, SIZE

Loss = Callable[[Tensor, Tensor], Tensor]

_BATCH = 6
_FRAMES = 4
_SMALLEST = 16
# Crops start on this grid, which keeps a codec's blocks where they are in whole frames.
_GRID = 16
_REALISM_SHARE = 0.3


class _Crops(NamedTuple):
    """Draws batches of small pieces of the pairs: (batch, time, channels, height, width)."""

    pairs: list[tuple[Tensor, Tensor]]
    scale: int
    like: Tensor

    def draw(self, sampler: Sampler) -> tuple[Tensor, Tensor]:
        frames = min(_FRAMES, *(len(damaged) for damaged, _ in self.pairs))
        side = min(SIZE, *(min(damaged.shape[2:]) for damaged, _ in self.pairs))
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
    pairs: Iterable[tuple[Tensor, Tensor]],
    loss: Loss | None = None,
    steps: int = 500,
    *,
    learning_rate: float = 5e-4,
    seed: int = 0,
    progress: bool = False,
) -> Restorer:
    """A copy of the restorer, trained on pairs of (damaged, clean) clips, each (time, 3, height, width).

    The clean clips are the restorer's `scale` times as large. `loss(output, clean)` is given batches of small crops,
    (batch, time, 3, height, width), at realism 0; the default is the log of the squared error. Realism is then fitted
    again, for three tenths as many steps, so that 1 gives the clean clips' detail.
    """
    crops = _Crops(_checked(pairs, restorer.scale), restorer.scale, restorer.network.opponent)
    steps = as_count("steps", steps, 1)
    tuned = copy.deepcopy(restorer)
    # It shares the weights, and leaves out the stages that crops cannot train.
    with torch.random.fork_rng(devices=[]):
        trainee = Restorer(sigma=tuned.sigma, scale=tuned.scale, blur=tuned.blur, missing="planned")
    trainee.smoother = None
    trainee.network = network = tuned.network
    trainee.upscaler = tuned.upscaler.requires_grad_(tuned.scale > 1)

    def error(step: int) -> Tensor:
        damaged, clean = crops.draw(Sampler(seed, 0, step))
        output = trainee(damaged)
        value = log_error(output.transpose(0, 1), clean.transpose(0, 1)) if loss is None else loss(output, clean)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise InputError("loss must return one number, as a tensor that depends on the output.")
        if tuned.scale > 1 or tuned.blur or tuned.sigma is not None:
            return value
        # Damage that the estimator overlooks would give the rest almost no gradient.
        state = None
        for seen, truth in zip(damaged.unbind(1), clean.unbind(1), strict=True):
            profile, state = network.noise(seen, state)
            value = value + NOISE_WEIGHT * band_loss(network.noise, profile, truth, seen)[0] / damaged.shape[1]
        return value

    def unrealness(step: int) -> Tensor:
        damaged, clean = crops.draw(Sampler(seed, 1, step))
        output, clean = trainee(damaged).transpose(0, 1), clean.transpose(0, 1)
        return log_error(output, clean) + realism_loss(output, clean)

    open_phase(network, "kalman")
    trainee.realism = 0
    train(trainee, error, steps=steps, learning_rate=learning_rate, progress=progress)
    open_phase(network, "perceptual")
    trainee.upscaler.requires_grad_(False)
    trainee.realism = 1
    train(trainee, unrealness, steps=round(_REALISM_SHARE * steps), learning_rate=5 * learning_rate, progress=progress)
    return tuned.requires_grad_(False).eval()


def _checked(pairs: Iterable[tuple[Tensor, Tensor]], scale: int) -> list[tuple[Tensor, Tensor]]:
    checked = []
    for index, pair in enumerate(pairs):
        if isinstance(pair, Tensor) or len(pair) != 2:
            raise InputError(f"pair {index} is not two clips: pass a list of (damaged, clean).")
        damaged, clean = (torch.as_tensor(clip).detach() for clip in pair)
        shape = tuple(damaged.shape)
        if damaged.ndim != 4 or shape[1] not in (1, 3) or not shape[0] or min(shape[2:]) < _SMALLEST:
            raise InputError(
                f"pair {index} has shape {shape}: pass (time, 3, height, width), {_SMALLEST} a side or more."
            )
        wanted = (*shape[:2], shape[2] * scale, shape[3] * scale)
        if clean.shape != wanted:
            raise InputError(
                f"the clean clip of pair {index} has shape {tuple(clean.shape)}: at scale {scale}, pass {wanted}."
            )
        if not all(as_floats(frame).isfinite().all() for clip in (damaged, clean) for frame in clip):
            raise InputError(f"pair {index} has values that are not finite.")
        checked.append((damaged, clean))
    if not checked:
        raise InputError("there are no pairs to train on.")
    return checked

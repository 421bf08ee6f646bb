"""Training one part of a restorer at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from pkf_torch.learning.trainer import train
from pkf_torch.runtime.workers import rank
from pkf_torch.video.restorer import Restorer, parts_of
from pkf_torch.video.training import objectives
from pkf_torch.video.training.damage import Clips
from pkf_torch.video.training.examples import Examples, batches, shuffled
from pkf_torch.video.training.objectives import Outcome
from pkf_torch.video.training.precision import mixed_precision
from pkf_torch.video.training.streams import stream_loss

# A validation score is the mean, plus this share of the mean of the worst tenth.
_WORST_WEIGHT = 0.25


class Phase(NamedTuple):
    objective: Callable[[Restorer, Clips, Any], Outcome]
    # The start of the names of the weights that it trains, and whether they are realism's or the others.
    trains: str
    is_realism: bool = False
    # How many times smaller its damaged clips are.
    scale: int = 1
    # That a step takes.
    frames: int = 3


_real_upscaler = functools.partial(objectives.upscaler, realism=1)
PHASES = {
    "damage": Phase(objectives.damage, "network.noise."),
    "kalman": Phase(objectives.kalman, "network."),
    "perceptual": Phase(objectives.perceptual, "network.", is_realism=True),
    "smoother": Phase(objectives.smoother, "smoother.", frames=4),
    "enlarge-2": Phase(objectives.upscaler, "upscaler.by2.", scale=2),
    "enlarge-4": Phase(objectives.upscaler, "upscaler.by4.", scale=4),
    "perceptual-2": Phase(_real_upscaler, "upscaler.by2.", is_realism=True, scale=2),
    "perceptual-4": Phase(_real_upscaler, "upscaler.by4.", is_realism=True, scale=4),
}


def open_phase(restorer: Restorer, phase: Phase) -> None:
    """Let only the weights that this phase trains take gradients."""
    for name, parameter in restorer.train().named_parameters():
        parameter.requires_grad_(name.startswith(phase.trains) and (".perceptual." in name) == phase.is_realism)


def train_phase(
    restorer: Restorer,
    phase: Phase,
    examples: Examples,
    validation: Examples | None = None,
    *,
    batch: int,
    workers: int = 0,
    **options: Any,
) -> list[float]:
    """Returns the validation scores, of which the lowest chooses the weights. `options` are `learning.train`'s."""
    open_phase(restorer, phase)
    device = restorer.network.opponent.device
    objective = functools.partial(phase.objective, restorer)
    held_out = [] if validation is None else list(batches(validation, batch, device, workers=workers))

    def source(step: int) -> Iterator[Clips]:
        order = shuffled(len(examples), examples.seed, rank(), step)
        return batches(examples, batch, device, order=order, workers=workers)

    def validate() -> float:
        scores = torch.cat([objective(clips, None).scores for clips in held_out])
        worst = scores.topk(-(-len(scores) // 10)).values
        return float(scores.mean() + _WORST_WEIGHT * worst.mean())

    loss = stream_loss(objective, source, phase.frames, examples.seed, rank())
    with mixed_precision(restorer):
        return train(parts_of(restorer), loss, validate=validate if held_out else None, **options)

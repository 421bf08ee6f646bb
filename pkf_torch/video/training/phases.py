"""Training one part of a restorer at a time."""

import functools
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import nn

from pkf_torch.learning.trainer import train
from pkf_torch.runtime.workers import rank
from pkf_torch.video.restorer import Restorer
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
    # The part that it trains, and whether realism's weights in that or the others.
    part: Callable[[Restorer], nn.Module]
    is_realism: bool = False
    # How many times smaller its damaged clips are.
    scale: int = 1
    # That a step takes.
    frames: int = 3


_single_frame = functools.partial(objectives.upscaler, alone=True)
_real_single_frame = functools.partial(_single_frame, realism=1)
PHASES = {
    "damage": Phase(objectives.damage, attrgetter("network.noise")),
    "kalman": Phase(objectives.kalman, attrgetter("network")),
    "perceptual": Phase(objectives.perceptual, attrgetter("network"), is_realism=True),
    "smoother": Phase(objectives.smoother, attrgetter("smoother"), frames=4),
    "single-frame": Phase(_single_frame, objectives.single_frame_part, scale=2),
    "perceptual-single-frame": Phase(_real_single_frame, objectives.single_frame_part, is_realism=True, scale=2),
    "enlarge-2": Phase(objectives.upscaler, attrgetter("upscaler.by2"), scale=2),
    "enlarge-4": Phase(objectives.upscaler, attrgetter("upscaler.by4"), scale=4),
}


def is_perceptual(name: str) -> bool:
    """Whether a weight of this name serves realism alone."""
    return "perceptual" in name.split(".")


def open_phase(restorer: Restorer, phase: Phase) -> dict[str, nn.Parameter]:
    """Let only the weights that this phase trains take gradients, and return those."""
    restorer.train().requires_grad_(False)
    for name, parameter in phase.part(restorer).named_parameters():
        parameter.requires_grad_(is_perceptual(name) == phase.is_realism)
    return {name: parameter for name, parameter in restorer.named_parameters() if parameter.requires_grad}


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
    # A checkpoint holds only these, so that it cannot undo what another phase has learned since.
    trained = nn.ParameterDict({name.replace(".", ":"): value for name, value in open_phase(restorer, phase).items()})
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
        return train(trained, loss, validate=validate if held_out else None, **options)

"""Training one part of a restorer at a time."""

import functools
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import nn

from pkf_torch.learning.trainer import train
from pkf_torch.runtime.workers import rank
from pkf_torch.video.models.config import ModelConfig
from pkf_torch.video.models.freezing import include_in_training
from pkf_torch.video.models.spectral.stages.enlarge import MOST_AHEAD
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.training import objectives
from pkf_torch.video.training.damage import REALISM_MIX, Clips, Damager, damage
from pkf_torch.video.training.examples import Examples, batches, shuffled
from pkf_torch.video.training.objectives import Outcome
from pkf_torch.video.training.precision import mixed_precision
from pkf_torch.video.training.realism import realism
from pkf_torch.video.training.reduction import reduced
from pkf_torch.video.training.streams import stream_loss

# A validation score is the mean, plus this share of the mean of the worst tenth.
_WORST_WEIGHT = 0.25


class ExampleSet(NamedTuple):
    """How a phase's examples are made."""

    name: str
    damager: Damager
    # The side of the clean crops, and the share of shots in which sharp things only move.
    crop: int
    rigid_share: float
    # How many times smaller the damaged clips are.
    scale: int = 1


DAMAGED = ExampleSet("1", damage, 80, 0.25)
DETAILED = ExampleSet("realism", functools.partial(damage, mix=REALISM_MIX), 80, 0.85)
HALVED = ExampleSet("2", functools.partial(reduced, scale=2), 96, 0.6, 2)
QUARTERED = ExampleSet("4", functools.partial(reduced, scale=4), 128, 0.7, 4)


class Phase(NamedTuple):
    objective: Callable[[Any, Clips, Any], Outcome]
    # The part that it trains.
    part: Callable[[Any], nn.Module]
    examples: ExampleSet = DAMAGED
    # That a step takes.
    frames: int = 3


_single_frame = functools.partial(objectives.upscaler, alone=True)
PHASES = {
    "damage": Phase(objectives.damage, attrgetter("network.noise")),
    "kalman": Phase(objectives.kalman, attrgetter("network")),
    "smoother": Phase(objectives.smoother, attrgetter("smoother"), frames=4),
    "single-frame": Phase(_single_frame, objectives.single_frame_part, HALVED),
    "enlarge-2": Phase(objectives.upscaler, attrgetter("upscaler.by2"), HALVED),
    "enlarge-4": Phase(objectives.upscaler, attrgetter("upscaler.by4"), QUARTERED),
    "fuse-2": Phase(objectives.fuser, attrgetter("upscaler.fuser2"), HALVED, frames=MOST_AHEAD + 1),
    "fuse-4": Phase(objectives.fuser, attrgetter("upscaler.fuser4"), QUARTERED, frames=MOST_AHEAD + 1),
    "realism-1": Phase(realism, attrgetter("detail.by1"), DETAILED, frames=2),
    "realism-2": Phase(realism, attrgetter("detail.by2"), HALVED, frames=2),
    "realism-4": Phase(realism, attrgetter("detail.by4"), QUARTERED, frames=2),
}


def trainee(config: ModelConfig) -> Restorer:
    """A restorer with random weights, of which none is set aside, so that any phase can train it."""
    restorer = Restorer(preset=config)
    include_in_training(restorer.model)
    return restorer


def open_phase(restorer: Restorer, phase: Phase) -> dict[str, nn.Parameter]:
    """Let only the weights that this phase trains take gradients, and return those."""
    restorer.train().requires_grad_(False)
    phase.part(restorer).requires_grad_()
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
    device = restorer.device
    objective = functools.partial(phase.objective, restorer.model)
    held_out = [] if validation is None else list(batches(validation, batch, device, workers=workers))

    def source(step: int) -> Iterator[Clips]:
        order = shuffled(len(examples), examples.seed, rank(), step)
        return batches(examples, batch, device, order=order, workers=workers)

    def validate() -> float:
        scores = torch.cat([objective(clips, None).scores for clips in held_out])
        worst = scores.topk(-(-len(scores) // 10)).values
        return float(scores.mean() + _WORST_WEIGHT * worst.mean())

    loss = stream_loss(objective, source, phase.frames, examples.seed, rank())
    with mixed_precision(phase.part(restorer)):
        return train(trained, loss, validate=validate if held_out else None, **options)

"""Training one part of a restorer at a time."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import nn

from pkf_torch.learning.trainer import train
from pkf_torch.runtime.hardware import memory_of
from pkf_torch.runtime.workers import rank, take_first_workers
from pkf_torch.video.examples.bank import Bank, Makers
from pkf_torch.video.examples.clips import Clips, ExampleSet
from pkf_torch.video.examples.dataset import Examples, batched
from pkf_torch.video.models.config import ModelConfig
from pkf_torch.video.models.freezing import include_in_training
from pkf_torch.video.models.model import ModelOptions
from pkf_torch.video.models.objective import Objective, Phase
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.training.anchoring import Anchored
from pkf_torch.video.training.streams import Source, StreamLoss
from pkf_torch.video.training.validation import Scores, validate

# The banks take at most this share of the device's memory, and this many bytes of it.
_BANKS_SHARE = 1 / 8
_MOST_BANK_BYTES = 2**34


def trainee(config: ModelConfig) -> Restorer:
    """A restorer with random weights, all of which any phase can train."""
    restorer = Restorer(preset=config)
    for part in restorer.model.unused_parts(ModelOptions()):
        include_in_training(part)
    return restorer


def open_phase(objective: Objective) -> nn.ParameterDict:
    """Let only the weights that an objective trains take gradients, and return those."""
    objective.train().requires_grad_(False)
    parts = objective.trained_parts().items()
    named = [pair for prefix, part in parts for pair in part.requires_grad_().named_parameters(prefix)]
    # A checkpoint holds only these, so that it cannot undo what another phase has learned since.
    return nn.ParameterDict({name.replace(".", ":"): weight for name, weight in named})


def held_out_batches(examples: Examples, batch: int, makers: Makers) -> list[Clips]:
    made = list(makers.each(examples, range(examples.count)))
    return [batched(made[first : first + batch]) for first in range(0, len(made), batch)]


def train_phase(
    restorer: Restorer,
    phase: Phase,
    examples: Callable[[ExampleSet], Examples],
    *,
    makers: Makers,
    seed: int = 0,
    held_out: Mapping[str, list[Clips]] | None = None,
    report: Callable[[Scores, Scores], None] = lambda start, now: None,
    chooses: bool = True,
    learned: Collection[str] | None = None,
    compiles: bool = True,
    **options: Any,
) -> None:
    """Train the restorer in place.

    Args:
        restorer: on the device that is to train it.
        phase: what to train, and for how long.
        examples: gives each set's.
        makers: make them.
        seed: chooses among the examples.
        held_out: batches to score at each checkpoint, as `validate` takes them.
        report: is shown the starting weights' scores, and each checkpoint's.
        chooses: keep the checkpoint that scores best, and not the last.
        learned: if given, only these kinds of damage teach, and the output for the others is held as it is.
        compiles: on CUDA, spend some minutes on compiling the step.
        options: those of `learning.train`.
    """
    device = restorer.device
    plain = phase.objective(restorer.model).to(device)
    objective = plain if learned is None else Anchored(plain, learned).to(device)
    trained = open_phase(objective)
    take_first_workers(trained.values())
    start = validate(plain, held_out) if held_out else None

    def score() -> float:
        assert held_out
        assert start is not None
        # Validation has other shapes, which are not worth compiling for.
        with torch.compiler.set_stance("force_eager"):
            scores = validate(plain, held_out)
        report(start, scores)
        return scores.loss

    room = int(min(_BANKS_SHARE * (memory_of(device) or _MOST_BANK_BYTES), _MOST_BANK_BYTES)) // len(phase.examples)
    sources = [Source(Bank(examples(kind), makers, room), share, kind.is_still) for kind, share in phase.examples]
    sizes = {"batch": phase.batch, "frames": phase.frames}
    loss = StreamLoss(objective, list(trained.values()), sources, **sizes, seed=(seed, rank()))
    if compiles and device.type == "cuda":
        objective.compile_steps(functools.partial(torch.compile, dynamic=False))
    schedule: dict[str, Any] = {"steps": phase.steps, "learning_rate": phase.learning_rate, "shares_gradients": False}
    train(trained, loss, validate=score if held_out else None, keeps_best=chooses, **schedule, **options)

"""How a family of networks says what its parts are trained to do."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.yuv import BT601
from pkf_torch.video.examples.clips import Clips, ExampleSet

# Without a floor, clean and flat clips give gradients fifteen times the others', and drown them.
ERROR_FLOOR = (1.5 / 255) ** 2


class StepResult(NamedTuple):
    """What an objective makes of a few frames of a batch of clips.

    Attributes:
        losses: (batch,), of the pictures.
        outputs: those pictures, (time, batch, 3, height, width). The last is the one that users get.
        state: for the frames that follow.
        side_losses: (batch,), of all else that is learned, such as the damage's levels.
    """

    losses: Tensor
    outputs: tuple[Tensor, ...]
    state: Any
    side_losses: Tensor | float = 0.0


class Objective(nn.Module):
    """What one phase of training minimises. It holds the model, and whatever else the phase needs."""

    def trained_parts(self) -> dict[str, nn.Module]:
        """By their names in a checkpoint."""
        raise NotImplementedError

    def initial_state(self, clips: Clips) -> Any:
        """Before a stream's first frames. If it has the form of the later ones, every step can be replayed."""
        return None

    def forward(self, clips: Clips, state: Any) -> StepResult:
        raise NotImplementedError

    def compile_steps(self, compile: Callable[[Any], Any]) -> None:
        """From now on, call what `compile` makes of the functions that gain by it."""


class Phase(NamedTuple):
    """One part of a recipe.

    Attributes:
        objective: makes it from the model.
        examples: the sets that it draws from, each with its share of the steps.
        steps: how many it takes.
        learning_rate: at its highest.
        batch: the clips in a step.
        frames: those of each clip in a step.
    """

    objective: Callable[[Any], Objective]
    examples: tuple[tuple[ExampleSet, int], ...]
    steps: int
    learning_rate: float
    batch: int
    frames: int = 3


class Recipe(NamedTuple):
    """How a model is trained.

    Attributes:
        phases: in order, by name.
        denoising: the name of the phase that trains the causal filter.
        optimiser: "muon" or "soap", for training from nothing.
        tuning_rate: Adam's, for trained weights.
        side_loss: takes the model, and damaged and clean frames, and gives what tuning minimises beside the error.
    """

    phases: Mapping[str, Phase]
    denoising: str
    optimiser: str
    tuning_rate: float
    side_loss: Callable[[Any, Tensor, Tensor], Tensor] | None = None


def squared_errors(output: Tensor, clean: Tensor) -> Tensor:
    """Each clip's mean. The luma that a codec stores counts once more, since the eye is keenest there."""
    error = output - clean
    red, blue = BT601
    luma = red * error[:, :, 0] + (1 - red - blue) * error[:, :, 1] + blue * error[:, :, 2]
    return (error.square().mean((0, 2, 3, 4)) + luma.square().mean((0, 2, 3))) / 2


def log_errors(output: Tensor, clean: Tensor, floor: Tensor | float = ERROR_FLOOR) -> Tensor:
    """The log of each clip's squared error, so that a decibel counts the same at every level of damage."""
    return torch.log(squared_errors(output, clean) + floor)

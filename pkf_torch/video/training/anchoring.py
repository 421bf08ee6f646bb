"""Tuning for some kinds of damage, and keeping what the starting weights do with the rest."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn

from pkf_torch.video.examples.clips import KINDS, Clips
from pkf_torch.video.models.objective import ERROR_FLOOR, Objective, StepResult, log_errors, squared_errors

# Of holding, beside learning.
_WEIGHT = 6.0


class Anchored(Objective):
    """Another objective for the `learned` kinds. For the others, the target is the output of the weights as they are.

    The truth would teach as much in the end, but the noise in its gradient undoes a long training's last tenths of a
    decibel. This target has no gradient until the weights have moved.
    """

    is_learned: Tensor

    def __init__(self, objective: Objective, learned: Collection[str]) -> None:
        super().__init__()
        self.objective = objective
        self.anchor = copy.deepcopy(objective).requires_grad_(False)
        self.register_buffer("is_learned", torch.tensor([kind in learned for kind in KINDS]))

    def trained_parts(self) -> dict[str, nn.Module]:
        return self.objective.trained_parts()

    def compile_steps(self, compile: Callable[[Any], Any]) -> None:
        self.objective.compile_steps(compile)
        self.anchor.compile_steps(compile)

    def initial_state(self, clips: Clips) -> tuple[Any, Any]:
        return self.objective.initial_state(clips), self.anchor.initial_state(clips)

    def forward(self, clips: Clips, state: tuple[Any, Any]) -> StepResult:
        result = self.objective(clips, state[0])
        with torch.no_grad():
            anchor = self.anchor(clips, state[1])
        held = torch.zeros_like(result.losses)
        for output, target in zip(result.outputs, anchor.outputs, strict=True):
            truth = clips.clean if output.shape == clips.clean.shape else clips.reduced
            held = held + log_errors(output, target, squared_errors(target, truth) + ERROR_FLOOR)
        losses = torch.where(self.is_learned.index_select(0, clips.kind[0]), result.losses, _WEIGHT * held)
        return result._replace(losses=losses, state=(result.state, anchor.state))

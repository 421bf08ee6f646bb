"""Degradations are filters on (..., time, channels, height, width), and chain with `Compose`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter, as_observations
from pkf_torch.ops.frames import as_floats
from pkf_torch.statespace.checks import ArrayLike, as_tensor


class DegradationState(NamedTuple):
    """Where a stream stands. `step` counts the frames taken; the other fields are private."""

    step: int
    empty: Tensor  # an output of no frames
    memory: Any = None


class Call(NamedTuple):
    """What a degradation may use beside the frames."""

    first: int  # the index of the first frame
    generator: torch.Generator | None
    noise: Tensor | None


class Degradation(Filter[DegradationState]):
    """Maps clean frames, floats in [0, 1] or uint8, to damaged ones. It streams and batches as any filter does.

    A `linear` one can be folded into a model's observation matrix. To write your own, override `forward`.
    """

    linear = False
    _axes = ("channels", "height", "width")

    @property
    def noise_size(self) -> int:
        """How many standard normal values it draws for each value that it puts out."""
        return 0

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DegradationState:
        return DegradationState(0, torch.empty(*batch_shape, 0, 0, 0, 0))

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:  # type: ignore[override]
        """Degrade whole clips, or one picture. Every frame comes back in its place, whatever the delay."""
        frames = as_floats(as_tensor("frames", frames))
        added = max(4 - frames.ndim, 0)
        clip = frames[(None,) * added]
        output, state = self.run(clip, self._state_for(clip), generator=generator)
        if self.delay:
            output = torch.cat([output[..., self.delay :, :, :, :], self.flush(state)], -4)
        return output[(0,) * added]

    def flush(self, state: DegradationState) -> Tensor:
        return state.empty

    def adjoint(self, spoiled: Tensor, shape: Sequence[int]) -> Tensor:
        """The transpose of a linear degradation, back to frames of this shape. NaN counts as zero."""
        if not self.linear:
            raise InputError("the degradation is not linear, so it has no adjoint.")
        _, transpose, *_ = torch.func.vjp(self, spoiled.new_zeros(tuple(shape)))
        return transpose(spoiled.nan_to_num())[0]

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        """What a degradation with no memory does to the next frames."""
        if type(self).forward is Degradation.forward:
            raise NotImplementedError(f"{type(self).__name__} must define forward.")
        return self.forward(frames, generator=call.generator)

    def _advance(self, frames: Tensor, call: Call, memory: Any) -> tuple[Tensor, Any]:
        return self._degrade(frames, call), None

    def _run(
        self,
        y: Tensor,
        state: DegradationState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, DegradationState]:
        self._check_plain(controls)
        output, memory = self._advance(y, Call(state.step, generator, noise), state.memory)
        empty = output.new_empty(*output.shape[:-4], 0, *output.shape[-3:])
        return output, DegradationState(state.step + y.shape[-4], empty, memory)

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        frames = as_floats(as_tensor("y", y))
        return as_observations(frames, self._default_tensor, ("time",) * timed + self._axes)

    def _default_tensor(self) -> Tensor:
        return torch.empty(0)


class _Chained(NamedTuple):
    states: tuple[DegradationState, ...]
    # What a delay held back may still need noise when the stream ends.
    generator: torch.Generator | None
    first: Tensor | None


class Compose(Degradation):
    """Applies degradations in turn."""

    def __init__(self, *stages: Degradation) -> None:
        super().__init__()
        self.stages: Any = nn.ModuleList(stages)
        self.linear = all(stage.linear for stage in stages)

    @property
    def delay(self) -> int:
        return sum(stage.delay for stage in self.stages)

    @property
    def noise_size(self) -> int:
        return sum(getattr(stage, "noise_size", 0) for stage in self.stages)

    def forward(self, frames: Tensor, *, generator: torch.Generator | None = None) -> Tensor:  # type: ignore[override]
        if self.noise_size > 1:
            return super().forward(frames, generator=generator)
        frames = as_floats(as_tensor("frames", frames))
        for stage in self.stages:
            frames = stage(frames, generator=generator)
        return frames

    def flush(self, state: DegradationState) -> Tensor:
        memory: _Chained | None = state.memory
        if memory is None:
            return state.empty
        states = list(memory.states)
        tails = [state.empty]
        for index in range(len(states)):
            tail = self.stages[index].flush(states[index])
            if tail.shape[-4]:
                tails.append(self._pass_on(tail, states, index + 1, Call(0, memory.generator, None)))
        return torch.cat(tails, -4)

    def _advance(self, frames: Tensor, call: Call, memory: _Chained | None) -> tuple[Tensor, _Chained]:
        if call.noise is not None and self.noise_size > 1:
            raise InputError("several stages draw noise, so one tensor cannot stand in: pass a generator.")
        fresh = (stage.initial_state(frames.shape[:-4]) for stage in self.stages)
        states = list(fresh if memory is None else memory.states)
        # Stages that share a generator take turns frame by frame, so that chunking a stream changes nothing.
        chunks = frames.split(1, -4) if self.noise_size > 1 else [frames]
        output = torch.cat([self._pass_on(chunk, states, 0, call) for chunk in chunks], -4)
        first = None if memory is None else memory.first
        if first is None and self.delay and frames.shape[-4]:
            first = self.forward(frames[..., :1, :, :, :], generator=torch.Generator(frames.device))
        late = frames.shape[-4] - output.shape[-4]
        if late and first is not None:
            output = torch.cat([first] * late + [output], -4)
        return output, _Chained(tuple(states), call.generator, first)

    def _pass_on(self, frames: Tensor, states: list[DegradationState], start: int, call: Call) -> Tensor:
        """Through the stages from `start` on, without what each puts out before its delay has passed."""
        for index in range(start, len(states)):
            stage = self.stages[index]
            early = max(stage.delay - states[index].step, 0)
            noise = call.noise if stage.noise_size else None
            frames, states[index] = stage.run(frames, states[index], generator=call.generator, noise=noise)
            frames = frames[..., early:, :, :, :]
        return frames

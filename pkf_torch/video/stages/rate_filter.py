"""The filters' contract for one whose output has another frame rate than its input."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter, check_started, checked_mask, full_precision, working_dtype
from pkf_torch.ops.frames import as_floats, check_channels_first, check_size, screen
from pkf_torch.ops.imaging import fill_holes
from pkf_torch.statespace.checks import ArrayLike, as_tensor


class ItemState(NamedTuple):
    """One batch item's stream."""

    memory: Any = None
    last: Tensor | None = None  # its newest frame
    ready: tuple[Tensor, ...] = ()  # outputs that are not due yet


class RateState(NamedTuple):
    """Where a stream of frames stands. Its fields are private."""

    size: torch.Size | None = None  # of a frame, with the batch
    like: Tensor | None = None  # has the dtype and device of the frames
    owner: str | None = None
    frames: int = 0
    items: tuple[ItemState, ...] = ()


class RateFilter(Filter[RateState]):
    """Gives `ratio` frames for each one: the first n give n × `ratio`, rounded up. `delay` counts the output's frames.

    A subclass defines `_advance` and `_finish` for one batch item, whose frames are (channels, height, width).
    """

    _axes = ("channels", "height", "width")
    ratio: Fraction

    def _advance(self, frame: Tensor, index: int, memory: Any) -> tuple[list[Tensor], Any]:
        """The outputs that this frame completes, and what to remember. Memory starts as None."""
        raise NotImplementedError

    def _finish(self, count: int, memory: Any) -> list[Tensor]:
        """The other outputs of a stream that ends after `count` frames."""
        raise NotImplementedError

    def _due(self, count: int) -> int:
        return math.ceil(count * self.ratio)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> RateState:
        return RateState()

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole clips. Every frame comes back in its place, whatever the delay."""
        late, state = self.run(y, self.initial_state(), controls=controls)
        return torch.cat([late[..., self.delay :, :, :, :], self.flush(state)], -4) if state.frames else late

    def step(
        self,
        y: ArrayLike,
        state: RateState,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, RateState]:
        """Filter one frame. Where the rate changes, the result keeps its time axis, for the frames that are due."""
        frames, state = self.run(self._observations(y, timed=False).unsqueeze(-4), state, controls=controls)
        return frames.squeeze(-4) if self.ratio == 1 else frames, state

    def flush(self, state: RateState) -> Tensor:
        """What the delay still holds at the end of a stream: (*batch, at most delay, channels, height, width)."""
        if state.like is None:
            return torch.empty(0, 0, 0, 0)
        self._check_owner(state)
        count = min(self.delay, self._due(state.frames))
        with full_precision(state.like.device):
            return _stacked([self._ended(item, state.frames).ready[-count:] for item in state.items], count, state)

    def reset(self, state: RateState, mask: ArrayLike) -> RateState:
        """Start the batch items where `mask`, (*batch,), is true again from their next frame, as at a cut."""
        if state.size is None:
            return state
        restarts = zip(state.items, checked_mask(mask, state.size[:-3]).flatten().tolist(), strict=True)
        return state._replace(items=tuple(self._ended(item, state.frames) if ends else item for item, ends in restarts))

    def _ended(self, item: ItemState, count: int) -> ItemState:
        return item if item.last is None else ItemState(ready=(*item.ready, *self._finish(count, item.memory)))

    def _run(
        self,
        y: Tensor,
        state: RateState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, RateState]:
        self._check_plain(controls)
        check_started(state)
        self._check_owner(state)
        size, steps = y.shape[:-4] + y.shape[-3:], y.shape[-4]
        if state.size not in (None, size):
            raise InputError(f"the frames have shape {tuple(size)}, but this stream's have {tuple(state.size or ())}.")
        if not steps:
            return y, state
        clips = y.to(working_dtype(y)).reshape(size[:-3].numel(), *y.shape[-4:])
        items = list(state.items or [ItemState()] * len(clips))
        for place, clip in enumerate(clips):
            for index, frame in enumerate(clip, state.frames):
                items[place] = self._given(items[place], frame, index)
        count = self._due(state.frames + steps) - self._due(state.frames)
        later = tuple(item._replace(ready=item.ready[count:]) for item in items)
        state = RateState(size, y.new_empty(0), repr(self), state.frames + steps, later)
        return _stacked([item.ready[:count] for item in items], count, state), state

    def _given(self, item: ItemState, frame: Tensor, index: int) -> ItemState:
        # What is held on to must not change when the caller fills its buffer again.
        pixels, absent = screen(frame[None].clone(), "detect", colours=True)
        if absent is None:
            frame = pixels[0]
        else:
            frame = item.last if absent.all() and item.last is not None else fill_holes(pixels, ~absent)[0]
        done, memory = self._advance(frame, index, item.memory)
        if not index:
            # Until the delay has passed, the output is what the first frame gives alone.
            done = (done or self._finish(1, memory))[:1] * self.delay + done
        return ItemState(memory, frame, (*item.ready, *done))

    def _check_owner(self, state: RateState) -> None:
        if not isinstance(state, RateState) or state.owner not in (None, repr(self)):
            raise InputError("the state comes from another filter: start a new stream with initial_state().")

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        frames = super()._observations(y if isinstance(y, Sequence) else as_floats(as_tensor("y", y)), timed=timed)
        if 0 in frames.shape[-3:]:
            raise InputError(f"the frames have shape {tuple(frames.shape)}, and so no pixels.")
        check_channels_first(frames)
        check_size("each frame", frames.shape[-1], frames.shape[-2])
        return frames

    def _default_tensor(self) -> Tensor:
        return torch.empty(0)


def _stacked(clips: Sequence[Sequence[Tensor]], count: int, state: RateState) -> Tensor:
    assert state.size is not None
    assert state.like is not None
    shape = (*state.size[:-3], count, *state.size[-3:])
    frames = [frame for clip in clips for frame in clip]
    return torch.stack(frames).to(state.like).view(shape) if frames else state.like.new_empty(shape)

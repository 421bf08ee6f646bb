"""The filters' contract for video: the one loop that runs a stage over a tensor's frames."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter, check_noise, checked_mask, full_precision
from pkf_torch.linalg import needs_gradients
from pkf_torch.ops.frames import as_floats, check_channels_first, check_size, screen
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.runtime.records import tensors_in
from pkf_torch.runtime.replay import Replay, Step, can_replay_on
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.video.stages.picture import Picture, SideInputs

if TYPE_CHECKING:
    from pkf_torch.video.stages.stage import Stage


class StreamState(NamedTuple):
    """Where a stream of frames stands. Its fields are private."""

    batch_shape: tuple[int, ...] = ()
    size: torch.Size | None = None  # of a frame, with the batch
    like: Tensor | None = None  # has the dtype and device of the frames
    owner: str | None = None
    memory: Any = None
    restart: Tensor | None = None
    first: int = 0
    early: Picture | None = None  # stands for the output until the delay has passed


class _Replays(threading.local):
    """Each thread's graph of each filter. They are kept outside it, so that a filter can be copied and pickled."""

    def __init__(self) -> None:
        self._by_filter: WeakKeyDictionary[object, Replay] = WeakKeyDictionary()

    def of(self, filter: object) -> Replay:
        return self._by_filter.setdefault(filter, Replay())


REPLAYS = _Replays()


class VideoFilter(Filter[StreamState]):
    """Runs a stage over (*batch, time, channels, height, width)."""

    _axes = ("channels", "height", "width")

    def _stage(self) -> "Stage[Any]":
        raise NotImplementedError

    @property
    def delay(self) -> int:
        return self._stage().lag

    @property
    def noise_size(self) -> int:
        """The channels of `noise=`, which is (*batch, time, noise_size, height, width) at the output's size."""
        return int(self._stage().draws_noise)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> StreamState:
        return StreamState(tuple(batch_shape))

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole clips. Every frame comes back in its place, whatever the delay."""
        y = self._observations(y, timed=True)
        self._check_plain(controls)
        with full_precision(y.device):
            return self._frames(y, self._state_for(y), generator, noise, whole=True)[0]

    def flush(self, state: StreamState) -> Tensor:
        """What a delay still holds at the end of a stream: (*batch, at most delay, channels, height, width)."""
        like = state.like
        if state.size is None or like is None:
            return self._default_tensor().new_empty(*state.batch_shape, 0, 0, 0, 0)
        self._check_owner(state)
        shape = self._output_shape(state.size)
        with full_precision(like.device):
            frames = [_finished(picture, shape) for picture in self._stage().finish(state.memory)]
        return (torch.stack(frames, -4) if frames else like.new_empty(*shape[:-3], 0, *shape[-3:])).to(like)

    def reset(self, state: StreamState, mask: ArrayLike) -> StreamState:
        """Start the batch items where `mask`, (*batch,), is true again from their next frame, as at a cut."""
        mask = checked_mask(mask, state.batch_shape if state.size is None else state.size[:-3])
        mask = mask.flatten().cpu()
        if state.size is None:
            return state
        return state._replace(restart=mask if state.restart is None else mask | state.restart)

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        if not isinstance(y, Sequence):
            frames = as_floats(as_tensor("y", y))
            y = frames if isinstance(y, Tensor) else frames.to(self._default_tensor().device)
        frames = super()._observations(y, timed=timed)
        stage = self._stage()
        if 0 in frames.shape[-3:] or (stage.takes_colours and frames.shape[-3] not in (1, 3)):
            shape = f"(*batch, {'time, ' * timed}3, height, width)"
            raise InputError(f"the frames have shape {tuple(frames.shape)}: pass {shape}, or 1 channel for grey.")
        check_channels_first(frames)
        check_size("each output frame", frames.shape[-1] * stage.scale, frames.shape[-2] * stage.scale)
        return frames

    def _run(
        self,
        y: Tensor,
        state: StreamState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, StreamState]:
        self._check_plain(controls)
        return self._frames(y, state, generator, noise, whole=False)

    def _working_tensor(self, frame: Tensor) -> Tensor:
        """Has the dtype and device that this frame is filtered in."""
        return self._default_tensor()

    def _output_shape(self, size: Sequence[int]) -> tuple[int, ...]:
        scale = self._stage().scale
        return (*size[:-2], size[-2] * scale, size[-1] * scale)

    def _check_owner(self, state: StreamState) -> None:
        owner = self._stage().describe()
        if state.owner not in (None, owner):
            raise InputError(
                f"the state comes from another filter ({state.owner}), and this is ({owner}): "
                "start a new stream with initial_state()."
            )

    def _frames(
        self,
        y: Tensor,
        state: StreamState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        *,
        whole: bool,
        guide: Tensor | None = None,
    ) -> tuple[Tensor, StreamState]:
        """With `whole`, the stream ends here and its delay is undone."""
        stage = self._stage()
        size = y.shape[:-4] + y.shape[-3:]
        shape = self._output_shape(size)
        steps = y.shape[-4]
        if not isinstance(state, StreamState):
            raise TypeError(f"state is a {type(state).__name__}: pass what this filter's initial_state() gave.")
        if state.size not in (None, size):
            raise InputError(f"the frames have shape {tuple(size)}, but this stream's have {tuple(state.size or ())}.")
        self._check_owner(state)
        if not y.numel():
            return y.new_empty(*y.shape[:-2], *shape[-2:]), state
        if stage.draws_noise:
            check_noise(noise, generator, (*y.shape[:-3], 1, *shape[-2:]))
        tracked = torch.is_grad_enabled() and needs_gradients(
            y, *self.parameters(), *tensors_in((guide, noise, state.memory))
        )
        # Without gradients each frame goes straight to its place, so that a long clip is never held twice.
        clip = _Clip(y.new_empty(*y.shape[:-2], *shape[-2:]) if steps > 1 and not tracked else None)
        advance = self._advancing(shape, self._working_tensor(y).device, tracked=tracked)
        memory = state.memory
        early = state.early
        for step, frame in enumerate(y.unbind(-4)):
            picture = self._picture(frame, state.restart if step == 0 else None)
            given = picture.given._replace(first=state.first)
            if stage.draws_noise:
                white_shape = (len(picture.pixels), 1, *shape[-2:])
                white = draw_normal(white_shape, picture.pixels, generator) if noise is None else noise.select(-4, step)
                given = given._replace(noise=white.to(picture.pixels).reshape(white_shape))
            if guide is not None:
                given = given._replace(guide=guide.select(-4, step).to(picture.pixels).reshape(-1, *guide.shape[-3:]))
            pixels, memory = advance(picture._replace(given=given), memory)
            if pixels is None and not whole:
                # Until the delay has passed, the output is what the first frame gives alone.
                early = early or next(stage.finish(memory))._replace(latent=None)
                clip.append(_finished(early, shape).to(y, copy=True))
            elif pixels is not None:
                early = None
                clip.append(pixels.to(y))
        for done in stage.finish(memory) if whole and stage.lag else ():
            clip.append(_finished(done, shape).to(y))
        return clip.frames(), StreamState(
            state.batch_shape, size, y.new_empty(0), stage.describe(), memory, early=early
        )

    def _advancing(self, shape: Sequence[int], device: torch.device, *, tracked: bool) -> Step:
        """Gives a picture's finished pixels, or None during the delay, and the memory. On CUDA it replays a graph."""
        stage = self._stage()

        def advance(picture: Picture, memory: Any) -> tuple[Tensor | None, Any]:
            done, memory = stage.advance(picture, memory)
            return None if done is None else _finished(done, shape), memory

        if tracked or not (stage.is_repeatable and can_replay_on(device)) or torch.compiler.is_compiling():
            return advance
        # A graph reads the weights where they were, and has the options in its numbers.
        places = [
            tensor.data_ptr() for tensor in (*self.parameters(), *self.buffers()) if not isinstance(tensor, FakeTensor)
        ]
        context = (tuple(shape), astuple(stage.tuning), self.training, places)
        return functools.partial(REPLAYS.of(self), advance, context=context)

    def _picture(self, frame: Tensor, restart: Tensor | None) -> Picture:
        stage = self._stage()
        # What a stage holds on to must not change when the caller fills its buffer again.
        pixels = frame.to(self._working_tensor(frame), copy=stage.lag > 0).reshape(-1, *frame.shape[-3:])
        pixels, absent = screen(
            pixels, stage.tuning.missing, colours=stage.takes_colours, expects_gaps=stage.expects_gaps
        )
        grey = stage.takes_colours and pixels.shape[1] == 1
        restart = None if restart is None else restart.to(pixels.device)
        return Picture(pixels.expand(-1, 3, -1, -1) if grey else pixels, absent, restart, SideInputs(grey))


def _finished(picture: Picture, shape: Sequence[int]) -> Tensor:
    return (picture.pixels.mean(1) if picture.given.grey else picture.pixels).reshape(shape)


class _Clip:
    """Collects frames, into a tensor that is ready for them if there is one."""

    def __init__(self, ready: Tensor | None) -> None:
        self._ready = ready
        self._frames: list[Tensor] = []
        self._count = 0

    def append(self, frame: Tensor) -> None:
        if self._ready is None:
            self._frames.append(frame)
        else:
            self._ready.select(-4, self._count).copy_(frame)
        self._count += 1

    def frames(self) -> Tensor:
        if self._ready is not None:
            return self._ready
        return self._frames[0].unsqueeze(-4) if self._count == 1 else torch.stack(self._frames, -4)

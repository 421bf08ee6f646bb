"""Truncated backpropagation: each step takes a few frames of some clips, and a later step goes on from there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.filters.contract import detach
from pkf_torch.runtime.replay import Replay
from pkf_torch.runtime.workers import average_in_place
from pkf_torch.video.examples.bank import Bank
from pkf_torch.video.examples.clips import Clips, there_and_back
from pkf_torch.video.examples.dataset import batched, in_single_precision
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.models.objective import Objective

# Consecutive steps come from different batches of clips.
_LEAST_STREAMS = 12
# How many steps a batch lasts. One that outlasts its clips plays them backwards, and teaches stability.
_LIFETIMES = {1: 35, 2: 20, 4: 36, 8: 8, 40: 1}


class Source(NamedTuple):
    """A bank of one set's examples, and its share of the steps."""

    bank: Bank
    share: int
    is_still: bool = False


class Stream(NamedTuple):
    """What is left of a batch of clips, and the state after the frames before."""

    clips: Clips
    first: int
    stop: int
    state: Any = None


class StreamLoss:
    """Gives each step's loss, for `learning.train`. On CUDA the objective and its gradient are replayed as a graph."""

    def __init__(
        self,
        objective: Objective,
        parameters: Sequence[nn.Parameter],
        sources: Sequence[Source],
        *,
        batch: int,
        frames: int,
        seed: Sequence[int],
    ) -> None:
        self._objective = objective
        self._parameters = parameters
        self._batch = batch
        self._frames = frames
        self._seed = seed
        # Each set has shapes of its own, and so a graph of its own. Its turns are spread evenly.
        replays = [Replay() for _ in sources]
        turns = [
            ((turn + 0.5) / source.share, index) for index, source in enumerate(sources) for turn in range(source.share)
        ]
        self._turns = [(sources[index], replays[index]) for _, index in sorted(turns)]
        self._turns *= -(-_LEAST_STREAMS // len(turns))
        self._streams: dict[int, Stream] = {}

    def __call__(self, step: int) -> Tensor:
        place = step % len(self._turns)
        source, replay = self._turns[place]
        stream = self._streams.get(place)
        if stream is None or stream.first >= stream.stop:
            stream = self._start(Sampler(*self._seed, step), source)
        frames = 1 if source.is_still else self._frames
        times = there_and_back(stream.first, frames, len(stream.clips.clean))
        chunk = in_single_precision(Clips(*(torch.stack([part[time] for time in times]) for part in stream.clips)))
        state = self._objective.initial_state(chunk) if stream.state is None else stream.state
        gradient, state = replay(self._gradient, chunk, state)
        self._streams[place] = stream._replace(first=stream.first + frames, state=state)
        # DistributedDataParallel would tie each weight to the default stream, where no graph can be recorded.
        gradient = average_in_place(gradient)
        # This has that gradient.
        return torch.dot(_flat(self._parameters), gradient)

    def _gradient(self, clips: Clips, state: Any) -> tuple[Tensor, Any]:
        result = self._objective(clips, state)
        loss = (result.losses + result.side_losses).mean()
        return _flat(torch.autograd.grad(loss, self._parameters, materialize_grads=True)), detach(result.state)

    def _start(self, sampler: Sampler, source: Source) -> Stream:
        # A step on single pictures takes as many frames as any other.
        count = self._batch * (self._frames if source.is_still else 1)
        clips = batched([_turned(sampler, example) for example in source.bank.draw(sampler, count)])
        length = 1 if source.is_still else self._frames * sampler.choice(_LIFETIMES)
        first = 0 if sampler.chance(0.5) else sampler.index(0, max(len(clips.clean) - length, 0) + 1)
        return Stream(clips, first, first + length)


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def _turned(sampler: Sampler, clips: Clips) -> Clips:
    """Turned and mirrored, so that an example teaches something new each time."""
    axes = [axis for axis in (-1, -2) if sampler.chance(0.5)]
    is_transposed = sampler.chance(0.3)
    clean, reduced, damaged = ((part.mT if is_transposed else part).flip(axes) for part in clips[:3])
    return clips._replace(clean=clean, reduced=reduced, damaged=damaged)

"""Truncated backpropagation: each step takes a few frames of some clips, and a later step goes on from there."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import detach
from pkf_torch.video.training.damage import Clips
from pkf_torch.video.training.objectives import Objective
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.synthetic import there_and_back

# Consecutive steps come from different batches of clips.
_STREAMS = 12
# How many steps a batch lasts. One that outlasts its clips plays them backwards, and teaches stability.
_LIFETIMES = {1: 3, 2: 2, 4: 5, 10: 1}


class Stream(NamedTuple):
    """What is left of a batch of clips, and the state after the frames before."""

    clips: Clips
    first: int
    stop: int
    state: Any = None


def stream_loss(
    objective: Objective, source: Callable[[int], Iterator[Clips]], frames: int, *seed: int
) -> Callable[[int], Tensor]:
    """The loss of each step, on so many `frames`. `source` takes the step that training starts or resumes at."""
    streams: dict[int, Stream] = {}
    batches: Iterator[Clips] | None = None

    def loss(step: int) -> Tensor:
        nonlocal batches
        batches = batches or source(step)
        stream = streams.get(step % _STREAMS)
        if stream is None or stream.first >= stream.stop:
            stream = _start(Sampler(*seed, step), next(batches), frames)
        times = there_and_back(stream.first, frames, len(stream.clips.clean)).tolist()
        chunk = Clips(*(torch.stack([part[time] for time in times]) for part in stream.clips))
        outcome = objective(chunk, stream.state)
        streams[step % _STREAMS] = stream._replace(first=stream.first + frames, state=detach(outcome.state))
        return outcome.loss

    return loss


def _start(sampler: Sampler, clips: Clips, frames: int) -> Stream:
    """Clips are turned and mirrored, so that a stored one teaches something new."""
    axes = [axis for axis in (-1, -2) if sampler.chance(0.5)]
    is_transposed = sampler.chance(0.3)
    clean, damaged = ((part.mT if is_transposed else part).flip(axes).contiguous() for part in clips[:2])
    length = frames * sampler.choice(_LIFETIMES)
    first = 0 if sampler.chance(0.5) else sampler.index(0, max(len(clean) - length, 0) + 1)
    return Stream(clips._replace(clean=clean, damaged=damaged), first, first + length)

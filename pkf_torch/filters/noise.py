"""A filter's random draws, which do not depend on how a stream is cut into calls."""

import functools
import math
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.runtime.transfers import CPU, upload

# Fewer values do not pay for reading and writing the state of the CPU's generator.
_FEWEST_VALUES = 2**15
# Torch draws so many at a time on the CPU.
_GROUP = 16
# The kernels read a generator, and then move it on.
_LOCK = threading.Lock()


def draw_in_turn(
    shape: Sequence[int], steps: int, like: Tensor, generator: torch.Generator | None, used: Sequence[bool] = (True,)
) -> Tensor:
    """Standard normal values of shape (steps, *shape), with the dtype and device of `like`.

    `used` says which steps need them, or has one entry for all. The others may get zeros.
    """
    if draws_every_step(like, generator):
        return _drawn_on_cuda(shape, steps, like, generator, is_used=any(used))
    if all(used):
        return _drawn(shape, steps, like, generator)
    if not any(used):
        return like.new_zeros(()).expand(steps, *shape)
    places = upload(torch.tensor(used, device=CPU).nonzero()[:, 0], like.device)
    return like.new_zeros(steps, *shape).index_copy(0, places, _drawn(shape, sum(used), like, generator))


def draws_every_step(like: Tensor, generator: torch.Generator | None) -> bool:
    """Whether the generator moves on even at the steps that use no noise."""
    if like.is_cpu or (generator is not None and generator.device.type != like.device.type):
        return False
    # A graph that is being recorded keeps the generator's place on the device.
    if torch.compiler.is_compiling() or (like.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    return native.is_supported("philox_normal", like.new_empty(1, dtype=torch.float32))


def _drawn_on_cuda(
    shape: Sequence[int], steps: int, like: Tensor, generator: torch.Generator | None, *, is_used: bool
) -> Tensor:
    """Torch would need a launch for each step. Here each takes the next counter of the generator's Philox."""
    generator = generator or torch.cuda.default_generators[like.device.index]
    with _LOCK:
        offset = generator.get_offset()
        generator.set_offset(offset + 4 * steps)
    if not is_used:
        return like.new_zeros(()).expand(steps, *shape)
    parts = (2,) if like.is_complex() else ()
    values = like.new_empty(steps, *shape, *parts, dtype=torch.float32)
    if values.numel():
        native.call("philox_normal", values=values.view(steps, -1), seed=generator.initial_seed(), counter=offset // 4)
    return (torch.view_as_complex(values * math.sqrt(0.5)) if parts else values).to(like)


def _drawn(shape: Sequence[int], steps: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    size = math.prod(shape)
    is_on_cpu = like.is_cpu if generator is None else generator.device.type == "cpu"
    if is_on_cpu and not like.is_complex() and size % _GROUP == 0 and steps * size >= _FEWEST_VALUES:
        values = torch.empty(steps, *shape, dtype=torch.float32, device=CPU)
        if native.is_supported("normal", values) and _follows_torch():
            with _LOCK:
                return _fill_natively(values, generator or torch.default_generator).to(like)
    return draw_normal(shape, like, generator, times=steps)


def _fill_natively(values: Tensor, generator: torch.Generator) -> Tensor:
    """The generator's state has 8 bytes for each of: a seed, 1 + the words left, the words used, and each word."""
    state = generator.get_state()
    count = native.constant("TWISTER_WORDS")
    fields = state.numpy()[: 8 * (3 + count)].view("<i8")
    left = fields.view("<i4")[2:3]
    twister = torch.from_numpy(np.append(fields[3:], count + 1 - left[0]))
    native.call("normal", values=values.view(-1, _GROUP), twister=twister, workers=torch.get_num_threads())
    fields[3:], fields[2] = twister.numpy()[:-1], twister[-1]
    left[0] = count + 1 - fields[2]
    generator.set_state(state)
    return values


@functools.cache
def _follows_torch() -> bool:
    """Torch promises neither the layout of that state nor how it makes normal values, so this is tried once."""
    ours, theirs = (torch.Generator().manual_seed(0) for _ in range(2))
    try:
        found = _fill_natively(torch.empty(40 * _GROUP, dtype=torch.float32, device=CPU), ours)
    except (RuntimeError, ValueError):
        return False
    expected = torch.empty_like(found).normal_(generator=theirs)
    return torch.allclose(found, expected, atol=1e-5) and torch.equal(ours.get_state(), theirs.get_state())

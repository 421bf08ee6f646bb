"""Standard normal values for many steps in one launch."""

import triton.language as tl
from torch import Tensor

from pkf_torch.native.cuda.launching import blocks_of, kernel, launch

_BLOCK = 128


def philox_normal(values: Tensor, seed: int, counter: int) -> None:
    """Fill (steps, size). Step k takes the counter `counter` + k, so a stream may be cut anywhere.

    As in torch, a counter's low half is the generator's place and its high half tells the threads apart. So these
    values share no counter with torch's own draws, once the generator is moved on.
    """
    steps, size = values.shape
    groups = blocks_of(size, 4)
    # Triton takes signed integers.
    key = seed - 2**64 * (seed >= 2**63)
    launch(_normal, blocks_of(steps * groups, _BLOCK), values, key, counter, steps, size, groups, BLOCK=_BLOCK)


@kernel
def _normal(
    values: tl.tensor,
    key: tl.int64,
    counter: tl.int64,
    steps: tl.int64,
    size: tl.int64,
    groups: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    step = index // groups
    group = index % groups
    place = counter + step
    first, second, third, fourth = tl.philox(
        key, place.to(tl.uint32), (place >> 32).to(tl.uint32), group.to(tl.uint32), (group >> 32).to(tl.uint32)
    )
    first, second = tl.pair_uniform_to_normal(tl.uint_to_uniform_float(first), tl.uint_to_uniform_float(second))
    third, fourth = tl.pair_uniform_to_normal(tl.uint_to_uniform_float(third), tl.uint_to_uniform_float(fourth))
    # The four lie a quarter of the step apart, so that neighbouring threads write neighbouring values.
    pointers = values + step * size + group
    is_live = step < steps
    tl.store(pointers, first, mask=is_live)
    tl.store(pointers + groups, second, mask=is_live & (group + groups < size))
    tl.store(pointers + 2 * groups, third, mask=is_live & (group + 2 * groups < size))
    tl.store(pointers + 3 * groups, fourth, mask=is_live & (group + 3 * groups < size))

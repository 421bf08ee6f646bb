"""Taking each batch item's memory from one of two."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from pkf_torch.linalg import holds
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning

Memory = TypeVar("Memory")


def choose(mask: Tensor, chosen: Memory, other: Memory, axis: int = 0) -> Memory:
    """`chosen` for the items where `mask`, (batch,), is true. A record's `batch_axis` holds for all within it."""
    first: Any = chosen
    second: Any = other
    if first is None or second is None:
        return other if first is None else chosen
    if isinstance(first, Tensor):
        first = torch.where(mask.view(-1, *[1] * (first.ndim - 1 - axis % first.ndim)), first, second)
    elif isinstance(first, tuple):
        axis = getattr(first, "batch_axis", axis)
        parts = [choose(mask, *pair, axis) for pair in zip(first, second, strict=True)]
        first = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return first


def either(mask: Tensor, chosen: Memory, other: Memory, tuning: Tuning) -> Memory:
    """`choose`, with no copy if a host sync is allowed and shows that all the items go one way."""
    if tuning.may_look(mask) and holds(mask):
        return chosen
    if tuning.may_look(mask) and holds(~mask):
        return other
    return choose(mask, chosen, other)


def unless_repeated(picture: Picture, tuning: Tuning, held: Memory | None, compute: Callable[[], Memory]) -> Memory:
    """What `compute` gives, or `held` for the items whose picture repeats the last.

    This is how a stage sees each distinct picture once. The work is spared where a host sync is allowed.
    """
    is_repeat = picture.analysis.is_repeat
    if is_repeat is None or held is None or (tuning.may_look(is_repeat) and holds(~is_repeat)):
        return compute()
    return held if all_repeat(picture, tuning) else choose(is_repeat, held, compute())


def all_repeat(picture: Picture, tuning: Tuning) -> bool:
    """Whether a host sync is allowed, and shows that every item's picture repeats the last."""
    is_repeat = picture.analysis.is_repeat
    return is_repeat is not None and tuning.may_look(is_repeat) and holds(is_repeat)


def restarting(
    advance: Callable[[Picture, Memory | None], tuple[Picture, Memory]], picture: Picture, memory: Memory | None
) -> tuple[Picture, Memory]:
    """`advance`, with no memory for the items that the picture says have no past."""
    going_on = advance(picture, memory)
    if picture.restart is None or memory is None:
        return going_on
    return choose(picture.restart, advance(picture, None), going_on)

"""Working on all the tensors of a record: a named tuple, whose fields may be records, containers or anything else."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_iter, tree_map, tree_map_only

Record = TypeVar("Record")


def is_size(part: object) -> bool:
    """A size is kept whole, or it would come back as a tuple."""
    return isinstance(part, torch.Size)


def tensors_in(record: object) -> Iterator[Tensor]:
    if isinstance(record, Tensor):
        yield record
    elif isinstance(record, tuple):
        for part in record:
            yield from tensors_in(part)
    elif record is not None:
        yield from (leaf for leaf in tree_iter(record) if isinstance(leaf, Tensor))


def map_tensors(change: Callable[[Tensor], Tensor], record: Record) -> Record:
    # Torch's walk would take a third of the time of planning a small filter, so it is spared the usual cases.
    if isinstance(record, Tensor):
        return change(record)  # type: ignore[return-value]
    if record is None or isinstance(record, int):
        return record
    if isinstance(record, tuple) and (type(record) is tuple or hasattr(record, "_fields")):
        parts = [map_tensors(change, part) for part in record]
        return tuple(parts) if type(record) is tuple else type(record)(*parts)  # type: ignore[return-value]
    return tree_map_only(Tensor, change, record, is_size)


def combine(merge: Callable[[list[Tensor]], Tensor], records: Sequence[Record]) -> Record:
    """One record, each of whose tensors merges those at its place in all the records."""
    return tree_map(lambda *leaves: merge(list(leaves)) if isinstance(leaves[0], Tensor) else leaves[0], *records)

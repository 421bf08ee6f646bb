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
    return (leaf for leaf in tree_iter(record) if isinstance(leaf, Tensor))


def map_tensors(change: Callable[[Tensor], Tensor], record: Record) -> Record:
    return tree_map_only(Tensor, change, record, is_size)


def combine(merge: Callable[[list[Tensor]], Tensor], records: Sequence[Record]) -> Record:
    """One record, each of whose tensors merges those at its place in all the records."""
    return tree_map(lambda *leaves: merge(list(leaves)) if isinstance(leaves[0], Tensor) else leaves[0], *records)

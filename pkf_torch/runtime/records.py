"""Working on all the tensors of a record: a named tuple, whose fields may be records, tuples or anything else."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from torch import Tensor

Record = TypeVar("Record")


def tensors_in(record: object) -> Iterator[Tensor]:
    if isinstance(record, Tensor):
        yield record
    elif isinstance(record, tuple):
        for part in record:
            yield from tensors_in(part)


def rebuilt(like: tuple[Any, ...], parts: list[Any]) -> Any:
    """A tuple of the same type."""
    return type(like)(*parts) if hasattr(like, "_fields") else tuple(parts)


def map_tensors(change: Callable[[Tensor], Tensor], record: Record) -> Record:
    found: Any = record
    if isinstance(found, Tensor):
        return change(found)  # type: ignore[return-value]
    return rebuilt(found, [map_tensors(change, part) for part in found]) if isinstance(found, tuple) else record


def combine(merge: Callable[[list[Tensor]], Tensor], records: Sequence[Record]) -> Record:
    """One record, each of whose tensors merges those at its place in all the records."""
    found: list[Any] = list(records)
    if isinstance(found[0], Tensor):
        return merge(found)  # type: ignore[return-value]
    if isinstance(found[0], tuple):
        return rebuilt(found[0], [combine(merge, parts) for parts in zip(*found, strict=True)])
    return records[0]

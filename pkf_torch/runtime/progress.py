"""Progress bars, which show on a terminal and never in a log."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    token = _QUIET.set(quiet)
    try:
        yield
    finally:
        _QUIET.reset(token)


def is_quiet() -> bool:
    return _QUIET.get()


def progress_bar(items: Iterable[Any] | None, label: str, *, shown: bool = True, **options: Any) -> "tqdm[Any]":
    """`options` are tqdm's."""
    return tqdm(items, label, disable=None if shown and not is_quiet() else True, **options)

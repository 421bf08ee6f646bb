"""Writing a file or a folder in a hidden place beside its own, and moving it there when it is whole."""

import hashlib
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pkf_torch.errors import InputError

PathLike = str | os.PathLike[str]

# What file managers leave in a folder.
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def contents_of(folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if entry.name not in _LITTER]


def check_destination(path: Path, *, overwrite: bool, inputs: Sequence[PathLike] = ()) -> None:
    """Refuse, before any work, a path that could not be written, that is taken, or that is one of the inputs."""
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is the input, or holds it: choose another name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist: create it first.")
    if not overwrite and _is_taken(path):
        raise FileExistsError(
            f"{path} already exists: choose another name, or pass --overwrite (in Python, overwrite=True)."
        )


@contextmanager
def staged(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path, file or folder, that takes the place of `path` if no error is raised.

    A link is written through, and what is replaced hands on its permissions. Without `overwrite`, a path that another
    run is writing counts as taken.
    """
    path = Path(os.path.realpath(path))
    check_destination(path, overwrite=overwrite)
    with workspace(path, exclusive=not overwrite) as folder:
        draft = folder / f"draft{path.suffix}"
        yield draft
        if draft.is_file():
            # Otherwise a power cut could leave the name on a file that is not all there.
            with draft.open("rb") as file, suppress(OSError):
                os.fsync(file.fileno())
        if not overwrite and _is_taken(path):
            kept = draft.rename(_free_name(path))
            raise FileExistsError(f"something else made {path} meanwhile, so this run's result is {kept.name}.")
        if path.exists():
            shutil.copymode(path, draft)
        if draft.is_dir() and path.is_dir():
            path.rename(folder / "replaced")
        draft.replace(path)


@contextmanager
def workspace(path: Path, *, exclusive: bool) -> Iterator[Path]:
    """Yield a hidden folder for work towards `path`. Its lock tells other runs that this one is alive."""
    if remove_drafts(path) and exclusive:
        raise FileExistsError(f"another run is writing {path}: wait for it, or choose another name.")
    folder = Path(tempfile.mkdtemp(prefix=_prefix(path), dir=path.parent))
    try:
        with FileLock(folder / "lock"):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_drafts(path: Path) -> bool:
    """Remove what a killed process left of its work towards `path`. Returns whether a living one is at that work."""
    is_in_use = False
    for lock in list(path.parent.glob(f"{_prefix(path)}*/lock")):
        try:
            with FileLock(lock, blocking=False):
                pass
        except Timeout:
            is_in_use = True
        except OSError:
            # It is another user's, or has just gone.
            continue
        else:
            shutil.rmtree(lock.parent, ignore_errors=True)
    return is_in_use


def _prefix(path: Path) -> str:
    return f".pkf-partial-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def _is_taken(path: Path) -> bool:
    return bool(contents_of(path)) if path.is_dir() else path.exists()


def _free_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in names if not name.exists())

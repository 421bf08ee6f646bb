"""Model files: safetensors with JSON metadata, which appear under their name only when whole."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 2
_METADATA_KEY = "pkf_torch"


def check_destination(path: Path, *, overwrite: bool, inputs: Sequence[PathLike] = ()) -> None:
    """Refuse, before any work, a path that could not be written, that is taken, or that is one of the inputs."""
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is the input, or holds it: choose another name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist: create it first.")
    if not overwrite and path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise FileExistsError(
            f"{path} already exists: choose another name, or pass --overwrite (in Python, overwrite=True)."
        )


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a temporary path, file or folder, that takes the place of `path` if no error is raised.

    A link is written through, and what is replaced hands on its permissions.
    """
    path = Path(os.path.realpath(path))
    check_destination(path, overwrite=True)
    remove_drafts(path)
    staging = Path(tempfile.mkdtemp(prefix=_draft_prefix(path), dir=path.parent))
    try:
        with _claim(staging):
            draft = staging / f"draft{path.suffix}"
            yield draft
            if path.exists():
                shutil.copymode(path, draft)
            if draft.is_dir() and path.is_dir():
                path.rename(staging / "replaced")
            elif draft.is_file():
                # Otherwise a power cut could leave the name on a file that is not all there.
                with draft.open("rb") as file, suppress(OSError):
                    os.fsync(file.fileno())
            draft.replace(path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _draft_prefix(path: Path) -> str:
    return f".pkf-partial-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


@contextmanager
def _claim(staging: Path) -> Iterator[bool]:
    """Lock a folder of drafts for as long as this process lives. Yields false if a living process has it."""
    with (staging / "lock").open("a") as file:
        is_free = True
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # Some network file systems have no locks at all.
                is_free = not isinstance(error, BlockingIOError)
        yield is_free


def remove_drafts(path: Path) -> None:
    """Remove what a killed process left of its work towards `path`."""
    for staging in path.parent.glob(f"{_draft_prefix(path)}*"):
        with suppress(OSError), _claim(staging) as is_free:
            if is_free:
                shutil.rmtree(staging, ignore_errors=True)


def save_model(path: PathLike, kind: str, tensors: Mapping[str, Tensor], settings: Mapping[str, Any]) -> None:
    from safetensors.torch import save

    # safetensors refuses tensors that share memory, and complex numbers of double precision.
    plain = {name: tensor.detach().cpu().resolve_conj().contiguous().clone() for name, tensor in tensors.items()}
    paired = [name for name, tensor in plain.items() if tensor.dtype == torch.complex128]
    plain |= {name: torch.view_as_real(plain[name]) for name in paired}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "settings": dict(settings), "complex": paired}
    with staged(Path(path)) as draft:
        draft.write_bytes(save(plain, {_METADATA_KEY: json.dumps(header)}))


def _header(path: PathLike) -> dict[str, Any]:
    from safetensors import SafetensorError, safe_open

    if not Path(path).is_file():
        raise FileNotFoundError(f"the model file {path} does not exist.")
    try:
        with safe_open(os.fspath(path), "pt") as file:
            header = json.loads((file.metadata() or {})[_METADATA_KEY])
        newer, header["kind"] = header["format_version"] > FORMAT_VERSION, str(header["kind"])
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a pkf-torch model file: make or fetch it again.") from error
    if newer:
        raise InputError(
            f"{path} has format version {header['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade pkf-torch."
        )
    return header


def model_kind(path: PathLike) -> str:
    return _header(path)["kind"]


@contextmanager
def open_model(path: PathLike, kind: str, *, finite: bool = True) -> Iterator[tuple[dict[str, Tensor], dict[str, Any]]]:
    """Yield a file's tensors and settings. If they fail to build a model, the file is called damaged."""
    from safetensors.torch import load_file

    header = _header(path)
    if header["kind"] != kind:
        raise InputError(f"{path} holds a {header['kind']} model, but a {kind} model is needed here.")
    with blaming(path, kind):
        tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in header.get("complex", ())}
        if finite and not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise InputError("values that are not finite")
        yield tensors, header["settings"]


@contextmanager
def blaming(path: PathLike, kind: str) -> Iterator[None]:
    """Put any failure down to the file's contents."""
    try:
        yield
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: its contents do not make a {kind} model.") from error

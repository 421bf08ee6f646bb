"""Model files: safetensors with JSON metadata, which appear under their name only when whole."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.storage.staging import PathLike, staged

FORMAT_VERSION = 4
_METADATA_KEY = "pkf_torch"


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

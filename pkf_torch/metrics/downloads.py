"""The weights of the networks that measures are built on."""

import os
from pathlib import Path

from pkf_torch.errors import InputError

Weights = str | os.PathLike[str]


def weights_file(weights: Weights) -> str:
    """A local safetensors file, or else the name of a model on Hugging Face, which is then downloaded."""
    name = os.fspath(weights)
    if Path(name).is_file():
        return name
    if not isinstance(weights, str) or name.count("/") != 1 or name.endswith((".safetensors", ".pt", ".pth")):
        raise FileNotFoundError(f"the weights file {name} does not exist.")
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise InputError("downloading weights needs huggingface_hub: install it, or pass a local file.") from error
    try:
        return hf_hub_download(name, "model.safetensors")
    except Exception as error:
        raise OSError(f"{name} could not be downloaded ({type(error).__name__}): pass a local file.") from error

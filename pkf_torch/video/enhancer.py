"""A user's own image model: reading it from a file, and running it on frames of any size."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.linalg import occurs
from pkf_torch.ops.imaging import block_means, pad_to_multiple
from pkf_torch.storage import PathLike

ImageModel = Callable[[Tensor], Tensor]

# The largest side that a model is shown. Sides are multiples of the second, as many models need.
_TILE = 320
_MULTIPLE = 32
# Beside another tile, a tile's margin counts for nothing, and it then fades in over as many pixels again.
_MARGIN = 16
_MOST_SCALE = 16
# A working model changes the trial picture by less than the first, RMS, and keeps the second share of its contrast.
_MOST_CHANGE = 0.25
_LEAST_CONTRAST = 0.5


class Enhancer:
    """Runs an image model in tiles, without gradients, where the frames are.

    It is no module, so the model's weights stay out of every `state_dict`.
    """

    def __init__(self, model: PathLike | ImageModel) -> None:
        self._name = name = os.fspath(model) if isinstance(model, str | os.PathLike) else "the enhancer"
        self._model: Any = read_model(model) if isinstance(model, str | os.PathLike) else model
        if not callable(self._model):
            raise TypeError(f"enhancer is a {type(model).__name__}: pass a model's file, or a callable on pictures.")
        self._module = self._model if isinstance(self._model, nn.Module) else None
        self._scale: int | None = None
        self._is_tried = False
        self.channels = 3
        # spandrel's models describe themselves.
        if hasattr(self._model, "size_requirements"):
            described: Any = self._model
            _check_purpose(name, described)
            self._module = described.model
            self._scale = described.scale
            self.channels = described.input_channels

    def scale(self, device: torch.device | None = None) -> int:
        """How many times the model enlarges. It is tried once on a small picture, and refused if it spoils that."""
        if not self._is_tried:
            picture = _trial_picture(next((weight.device for weight in self.weights()), device))
            try:
                result = self._call(picture.expand(1, self.channels, -1, -1))
            except RuntimeError as error:
                error.add_note("This call was to try the enhancer. With scale= given, it waits for the frames' device.")
                raise
            _check_result(self._name, picture, result)
            self._is_tried = True
        assert self._scale
        return self._scale

    def weights(self) -> list[Tensor]:
        return [] if self._module is None else list(self._module.parameters())

    def __call__(self, pictures: Tensor) -> Tensor:
        """(batch, self.channels, height, width) -> the same, at the model's own scale."""
        if any(weight.device != pictures.device for weight in self.weights()[:1]):
            # Weights that were made in inference mode could never be trained again.
            with torch.inference_mode(False):
                self._module.to(pictures.device)  # type: ignore[union-attr]
        return torch.cat([self._tiled(picture) for picture in pictures.detach().clamp(0, 1).split(1)])

    def _tiled(self, picture: Tensor) -> Tensor:
        total = None
        padded = pad_to_multiple(picture, _MULTIPLE)
        height, width = padded.shape[2:]
        for rows, columns in itertools.product(_spans(height), _spans(width)):
            tile = self._call(padded[..., rows, columns]).clamp(0, 1)
            scale = tile.shape[2] // (rows.stop - rows.start)
            if total is None:
                total = tile.new_zeros(1, self.channels + 1, scale * height, scale * width)
            weight = _window(rows, height, scale, tile)[:, None] * _window(columns, width, scale, tile)
            place = total[..., scale * rows.start : scale * rows.stop, scale * columns.start : scale * columns.stop]
            place[:, :-1].addcmul_(tile, weight)
            place[:, -1].add_(weight)
        assert total is not None
        total = total[..., : scale * picture.shape[2], : scale * picture.shape[3]]
        return total[:, :-1].div_(total[:, -1:])

    @torch.no_grad()
    def _call(self, picture: Tensor) -> Tensor:
        dtype = next((weight.dtype for weight in self.weights() if weight.is_floating_point()), picture.dtype)
        # It is a copy, since a model may work in place.
        result = self._model(picture.to(dtype, copy=True, memory_format=torch.contiguous_format))
        if not isinstance(result, Tensor) or not result.is_floating_point():
            kind = result.dtype if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise InputError(f"the enhancer gave {kind}: it must give a tensor of floats in [0, 1].")
        scale = self._scale or (result.shape[-1] // picture.shape[3] if result.ndim else 0)
        if result.shape != (1, self.channels, *(scale * side for side in picture.shape[2:])) or scale > _MOST_SCALE:
            raise InputError(
                f"the enhancer turned the shape {tuple(picture.shape)} into {tuple(result.shape)}: it must keep the "
                f"channels, and always enlarge by one whole number from 1 to {_MOST_SCALE}."
            )
        self._scale = scale
        return result.to(picture)


def _trial_picture(device: torch.device | None) -> Tensor:
    """Grey, (height, width): a ramp, broad and fine waves, and an edge."""
    down, across = torch.meshgrid([torch.linspace(-1, 1, 2 * _MULTIPLE, device=device)] * 2, indexing="ij")
    waves = (4 * down).sin() + 0.3 * (25 * across * down).sin() + (across + down).sign()
    return 0.5 + 0.2 * across + 0.08 * waves


def _check_result(name: str, picture: Tensor, result: Tensor) -> None:
    """It may be tinted, sharpened or grainy, but must still be the picture."""
    grey = result[0].mean(0)
    change = block_means(grey, len(grey) // len(picture)) - picture
    contrast = 1 + (change * (picture - picture.mean())).mean() / picture.var()
    if occurs(~result.isfinite()):
        fault = "values that are not finite"
    elif occurs((grey.mean() - picture.mean()).abs() > _MOST_CHANGE):
        fault = f"a mean of {grey.mean():.2g} for mid grey"
    elif occurs((change.std() > _MOST_CHANGE) | (contrast < _LEAST_CONTRAST)):
        fault = "something unlike the picture that it is shown"
    else:
        return
    raise InputError(f"{name} gives {fault}: it must restore or enlarge pictures, with values in [0, 1].")


def _spans(side: int) -> Iterator[slice]:
    """The fewest and shortest tiles that cover a side, and overlap by three margins or more."""
    overlap = 3 * _MARGIN
    count = max(math.ceil((side - overlap) / (_TILE - overlap)), 1)
    length = _MULTIPLE * math.ceil((side + (count - 1) * overlap) / (count * _MULTIPLE))
    for index in range(count):
        start = (side - length) // _MARGIN * index // max(count - 1, 1) * _MARGIN
        yield slice(start, start + length)


def _window(span: slice, side: int, scale: int, like: Tensor) -> Tensor:
    """How much each of a tile's large pixels counts, along one axis."""
    inward = (torch.arange(scale * (span.stop - span.start), device=like.device).to(like) + 0.5) / (scale * _MARGIN)
    rising = (inward - 1).clamp(0, 1)
    window = rising if span.start else torch.ones_like(rising)
    return window * rising.flip(0) if span.stop < side else window


def read_model(path: PathLike) -> ImageModel:
    """The model in a file that spandrel knows. Nothing in the file is run."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"the enhancer {path} does not exist, or is no file.")
    try:
        import spandrel
    except ImportError as error:
        raise InputError('reading an enhancer needs spandrel: pip install "pkf-torch[enhancer]".') from error
    weights = _read_weights(Path(path))
    try:
        # Building a network draws its first weights, which must not move the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            described = spandrel.ModelLoader().load_from_state_dict(spandrel.canonicalize_state_dict(weights))
    except Exception as error:
        raise InputError(
            f"{path} holds no image model that spandrel {spandrel.__version__} knows: upgrade spandrel, or choose "
            "another. A file from `pkf fit` goes with --model."
        ) from error
    if not all(weight.isfinite().all() for weight in described.model.parameters()):
        raise InputError(f"{path} is damaged, with weights that are not finite: fetch it again.")
    described.model.float().requires_grad_(False).eval()
    return described


def _read_weights(path: Path) -> dict[str, Any]:
    """spandrel's own reader hands TorchScript to `torch.jit.load`, which runs code from the file."""
    from safetensors.torch import load_file

    try:
        if path.suffix.lower() == ".safetensors":
            return load_file(path)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return torch.load(path, map_location="cpu", weights_only=True)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if path.suffix.lower() != ".safetensors" and any("pickle protocol" in str(each.message) for each in caught):
            raise InputError(
                f"{path} was saved with a newer pickle protocol than torch reads safely: save its weights as "
                ".safetensors, or with torch.save's default protocol."
            ) from error
        raise InputError(
            f"{path} is damaged, or holds more than weights: pass a .safetensors file, or a .pth of a state_dict. "
            "TorchScript, ONNX and pickled code are not read."
        ) from error


def _check_purpose(name: str, described: Any) -> None:
    if described.purpose not in ("SR", "Restoration"):
        work = {"FaceSR": "cut-out faces", "Inpainting": "filling masks"}.get(described.purpose, described.purpose)
        raise InputError(f"{name} is a model for {work}: pass one that enlarges or restores whole pictures.")
    if (described.input_channels, described.output_channels) not in ((1, 1), (3, 3)):
        raise InputError(
            f"{name} turns {described.input_channels} channels into {described.output_channels}: pass a model from "
            "RGB to RGB, or from grey to grey."
        )

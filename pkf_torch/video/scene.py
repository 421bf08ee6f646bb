"""What good footage from a fixed camera says about that camera's view."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import as_floats, check_size
from pkf_torch.ops.imaging import to_opponent
from pkf_torch.ops.tile_statistics import Moments, Pyramid, TextureDynamics
from pkf_torch.storage import PathLike, open_model, save_model

FEWEST_FRAMES = 8
_THUMBNAIL = (24, 32)


class View(NamedTuple):
    """The mean picture as the output has it and as the input does, and how well each batch item matches it."""

    mean: Tensor
    degraded: Tensor
    # Of the degraded picture: its detail in RGB, its thumbnail, and the finest detail of its luma.
    detail: Tensor
    layout: Tensor
    edges: Tensor
    dynamics: TextureDynamics
    match: Tensor


class Scene(nn.Module):
    """A mean picture, and a local dynamic texture around it. Pass it to a `Restorer` as `scene=`."""

    mean: Tensor
    transition: Tensor
    process_var: Tensor
    tint: Tensor
    unrest: Tensor

    def __init__(self, mean: Tensor, transition: Tensor, process_var: Tensor, tint: Tensor, unrest: Tensor) -> None:
        """Use `fit` or `load`."""
        super().__init__()
        tiles = sum(rows * columns for rows, columns in Pyramid.grids(mean.shape[2:]))
        given = {"mean": mean, "transition": transition, "process_var": process_var, "tint": tint, "unrest": unrest}
        count = Pyramid().tiles.count
        shapes = [(1, 3, *mean.shape[2:]), (count, 1, 1, tiles, 2), (count, 1, 1, tiles), (1, 3, 1, tiles), ()]
        if [tuple(part.shape) for part in given.values()] != shapes:
            raise InputError("these tensors do not make a scene: use Scene.fit or Scene.load.")
        for name, value in given.items():
            self.register_buffer(name, value)

    @classmethod
    @torch.no_grad()
    def fit(cls, frames: Iterable[Tensor]) -> Self:
        """Learn from consecutive frames, each (3, height, width), in constant memory."""
        moments, thumbnails, count, size = None, torch.zeros(()), 0, None
        for count, frame in enumerate(frames, 1):
            if frame.ndim != 3 or len(frame) != 3 or size not in (None, frame.shape[1:]):
                raise InputError(
                    f"frame {count - 1} has shape {tuple(frame.shape)}: pass one (3, height, width) for all."
                )
            check_size("each frame", frame.shape[2], frame.shape[1])
            picture = to_opponent(as_floats(frame).float()[None])
            if size is None:
                pyramid, size = Pyramid().to(frame.device), frame.shape[1:]
            spectra, small = pyramid.analyse(picture), thumbnail(picture).double()
            if moments is None:
                moments, last = Moments.start(spectra), spectra
            moments, last = moments.add(spectra, last, picture.new_full((1, 1), 1 / count)), spectra
            thumbnails = thumbnails + torch.cat([small, small.square()])
        if moments is None or size is None or count < FEWEST_FRAMES:
            raise InputError(
                f"there are {count} frames: a scene needs {FEWEST_FRAMES} or more, and is best with hundreds."
            )
        if not thumbnails.isfinite().all():
            raise InputError("the frames have values that are not finite.")
        (transition, process_var, tint), (first, second) = moments.dynamics(), thumbnails / count
        unrest = (second - first.square()).mean().float()
        return cls(
            pyramid.synthesise(moments.mean, size).contiguous(),
            torch.view_as_real(transition),
            process_var,
            tint,
            unrest,
        )

    def save(self, path: PathLike) -> None:
        save_model(path, "scene", self.state_dict(), {"frame_shape": list(self.mean.shape[1:])})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with open_model(path, "scene") as (tensors, _):
            return cls(**tensors)


def thumbnail(pictures: Tensor) -> Tensor:
    """The layout of the luma, whatever the exposure."""
    small = nn.functional.adaptive_avg_pool2d(pictures[:, :1], _THUMBNAIL)
    return small - small.mean((2, 3), keepdim=True)

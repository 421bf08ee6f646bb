"""What good footage from a fixed camera says about that camera's view."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from pkf_torch.storage import PathLike, open_model, save_model
from pkf_torch.video.files.info import check_size
from pkf_torch.video.imaging import as_floats, blur, mix_channels, opponent_matrix
from pkf_torch.video.restorer.statistics import Dynamics, Moments, Pyramid

FEWEST_FRAMES = 8
_THUMBNAIL = (24, 32)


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
            raise ValueError("these tensors do not make a scene: use Scene.fit or Scene.load.")
        for name, value in given.items():
            self.register_buffer(name, value)

    @classmethod
    @torch.no_grad()
    def fit(cls, frames: Iterable[Tensor]) -> Self:
        """Learn from consecutive frames, each (3, height, width), in constant memory."""
        moments, thumbnails, count = None, torch.zeros(()), 0
        for count, frame in enumerate(frames, 1):
            if frame.ndim != 3 or len(frame) != 3 or (moments is not None and frame.shape[1:] != size):  # noqa: F821
                raise ValueError(
                    f"frame {count - 1} has shape {tuple(frame.shape)}: pass all as one (3, height, width)."
                )
            check_size("each frame", frame.shape[2], frame.shape[1])
            picture = mix_channels(opponent_matrix().to(frame.device), as_floats(frame).float()[None])
            if moments is None:
                pyramid, size = Pyramid().to(frame.device), frame.shape[1:]
                moments = Moments.start(last := pyramid.analyse(picture))
            spectra, small = pyramid.analyse(picture), _thumbnail(picture).double()
            moments, last = moments.add(spectra, last, picture.new_full((1, 1), 1 / count)), spectra
            thumbnails = thumbnails + torch.cat([small, small.square()])
        if moments is None or count < FEWEST_FRAMES:
            raise ValueError(
                f"there are {count} frames: a scene needs {FEWEST_FRAMES} or more, and does best with hundreds."
            )
        if not thumbnails.isfinite().all():
            raise ValueError("the frames have values that are not finite.")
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

    def _dynamics(self) -> Dynamics:
        return Dynamics(torch.view_as_complex(self.transition), self.process_var, self.tint)

    def _match(self, seen: Tensor, expected: Tensor) -> Tensor:
        """From 0 to 1, how much of the expected picture's detail a frame shows, if its layout is right: (batch,)."""
        layout = _thumbnail(expected)
        misfit = (_thumbnail(seen) - layout).square().mean((1, 2, 3))
        fits = misfit < 6 * self.unrest + 0.3 * layout.var() + 1e-4
        shown, detail = (picture[:, :1] - blur(picture[:, :1], 4) for picture in (seen, expected))
        share = ((shown * detail).mean((1, 2, 3)) + 1e-7) / (detail.square().mean() + 1e-7)
        return fits * (share / 0.6).clamp(0, 1)


def _thumbnail(pictures: Tensor) -> Tensor:
    """The layout of the luma, whatever the exposure."""
    small = nn.functional.adaptive_avg_pool2d(pictures[:, :1], _THUMBNAIL)
    return small - small.mean((2, 3), keepdim=True)

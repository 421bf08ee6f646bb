"""What good footage from a fixed camera says about that camera's view."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from pkf_torch.linalg import holds
from pkf_torch.storage import PathLike, open_model, save_model
from pkf_torch.video.degradations import Blur, Downsample
from pkf_torch.video.files.info import check_size
from pkf_torch.video.imaging import as_floats, blur, mirror_pad, mix_channels, opponent_matrix
from pkf_torch.video.restorer.statistics import Dynamics, Moments, Pyramid

FEWEST_FRAMES = 8
_THUMBNAIL = (24, 32)


class View(NamedTuple):
    """The mean picture as the output has it and as the input does, and how well each batch item matches it."""

    mean: Tensor
    spoiled: Tensor
    detail: Tensor  # of the spoiled picture
    dynamics: Dynamics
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
            raise ValueError("these tensors do not make a scene: use Scene.fit or Scene.load.")
        for name, value in given.items():
            self.register_buffer(name, value)

    @classmethod
    @torch.no_grad()
    def fit(cls, frames: Iterable[Tensor]) -> Self:
        """Learn from consecutive frames, each (3, height, width), in constant memory."""
        moments, thumbnails, count, size = None, torch.zeros(()), 0, None
        for count, frame in enumerate(frames, 1):
            if frame.ndim != 3 or len(frame) != 3 or size not in (None, frame.shape[1:]):
                raise ValueError(
                    f"frame {count - 1} has shape {tuple(frame.shape)}: pass one (3, height, width) for all."
                )
            check_size("each frame", frame.shape[2], frame.shape[1])
            picture = mix_channels(opponent_matrix().to(frame.device), as_floats(frame).float()[None])
            if size is None:
                pyramid, size = Pyramid().to(frame.device), frame.shape[1:]
            spectra, small = pyramid.analyse(picture), _thumbnail(picture).double()
            if moments is None:
                moments, last = Moments.start(spectra), spectra
            moments, last = moments.add(spectra, last, picture.new_full((1, 1), 1 / count)), spectra
            thumbnails = thumbnails + torch.cat([small, small.square()])
        if moments is None or size is None or count < FEWEST_FRAMES:
            raise ValueError(
                f"there are {count} frames: a scene needs {FEWEST_FRAMES} or more, and is best with hundreds."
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

    def _view(
        self, seen: Tensor, absent: Tensor | None, scale: int, blurring: Blur, last: View | None, *, warn: bool
    ) -> View | None:
        """The scene as it bears on a frame, given the last frame's view. None if their sizes differ."""
        view = last or self._first_view(seen, scale, blurring)
        if view is None:
            return None
        match = self._match(
            (seen if absent is None else torch.where(absent, view.spoiled, seen)).detach(), view.spoiled
        )
        if last is not None:
            match = torch.lerp(
                last.match, match, 0.3 if absent is None else 0.3 * (~absent).flatten(1).any(1).to(match)
            )
        if warn and holds((match < 0.5).any()):
            warnings.warn("the frames do not match the scene: while they differ, it is not used.", stacklevel=6)
        return view._replace(match=match)

    def _first_view(self, seen: Tensor, scale: int, blurring: Blur) -> View | None:
        (height, width), large = self.mean.shape[2:], [side * scale for side in seen.shape[2:]]
        if not (0 <= large[0] - height < scale and 0 <= large[1] - width < scale):
            sizes = f"{width}×{height}, and the restored frames are {large[1]}×{large[0]}"
            warnings.warn(f"the scene is {sizes}: they do not match, so the scene is not used.", stacklevel=7)
            return None
        mean = mirror_pad(self.mean, 0, large[1] - width, 0, large[0] - height)
        spoiled = blurring(Downsample(scale)(mean))
        dynamics = Dynamics(torch.view_as_complex(self.transition), self.process_var, self.tint)
        return View(mean, spoiled, spoiled - blur(spoiled, 8), dynamics, seen.new_zeros(len(seen)))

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

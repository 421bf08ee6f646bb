"""Finding how well each frame shows a known scene."""

import warnings

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import occurs
from pkf_torch.ops.imaging import block_means, blur, from_opponent, gaussian_blur, mirror_pad, to_opponent
from pkf_torch.ops.tile_statistics import TextureDynamics
from pkf_torch.video.scene import Scene, View, thumbnail
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

# How fast the match follows each frame's.
_PACE = 0.3
# From here on, a frame shows the scene.
LEAST_MATCH = 0.5


class MatchScene(Stage[View]):
    """Notes the scene's view on each picture, for frames that are `reduction` times smaller and blurred by `blur`."""

    def __init__(self, scene: Scene, reduction: int = 1, blur: float = 0.0, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.scene = scene
        self.reduction = reduction
        self.blur = blur

    def advance(self, picture: Picture, memory: View | None) -> tuple[Picture, View]:
        view = memory or self._first_view(picture.pixels)
        seen = to_opponent(picture.pixels.detach())
        absent = picture.absent
        match = self._match(seen if absent is None else torch.where(absent, view.degraded, seen), view)
        if memory is not None:
            pace = torch.full_like(match, _PACE) * (1 if absent is None else (~absent).flatten(1).any(1))
            match = torch.lerp(
                memory.match, match, pace if picture.restart is None else pace.masked_fill(picture.restart, 1)
            )
        if self.tuning.missing == "detect" and occurs(match < LEAST_MATCH):
            warnings.warn("the frames do not match the scene: while they differ, it is not used.", stacklevel=2)
        view = view._replace(match=match)
        return picture._replace(view=view), view

    def _first_view(self, seen: Tensor) -> View:
        scene = self.scene
        height, width = scene.mean.shape[2:]
        rows, columns = (side * self.reduction for side in seen.shape[2:])
        if not (0 <= rows - height < self.reduction and 0 <= columns - width < self.reduction):
            sizes = f"{width}×{height}, and the restored frames are {columns}×{rows}"
            raise InputError(f"the scene is {sizes}: they do not match, so change the scale, or leave out the scene.")
        mean = mirror_pad(scene.mean, 0, columns - width, 0, rows - height)
        degraded = gaussian_blur(block_means(mean, self.reduction), self.blur)
        return View(
            mean=mean,
            degraded=degraded,
            detail=from_opponent(degraded - blur(degraded, 8)),
            layout=thumbnail(degraded),
            edges=_edges(degraded),
            dynamics=TextureDynamics(torch.view_as_complex(scene.transition), scene.process_var, scene.tint),
            match=seen.new_zeros(len(seen)),
        )

    def _match(self, seen: Tensor, view: View) -> Tensor:
        """From 0 to 1, how much of the expected picture's detail a frame shows, if its layout is right: (batch,)."""
        misfit = (thumbnail(seen) - view.layout).square().mean((1, 2, 3))
        fits = misfit < 6 * self.scene.unrest + 0.3 * view.layout.var() + 1e-4
        share = ((_edges(seen) * view.edges).mean((1, 2, 3)) + 1e-7) / (view.edges.square().mean() + 1e-7)
        return fits * (share / 0.6).clamp(0, 1)


def _edges(pictures: Tensor) -> Tensor:
    return pictures[:, :1] - blur(pictures[:, :1], 4)

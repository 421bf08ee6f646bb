"""Undoing a blur and a reduction."""

from typing import Any

from torch import Tensor

from pkf_torch.estimators.wiener import deconvolve
from pkf_torch.ops.imaging import from_opponent, gaussian_kernel, per_item, to_opponent
from pkf_torch.video.networks.profile import noise_level
from pkf_torch.video.networks.upscaler import SmallFrame, Upscaler
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

# For deblurring: the share of the noise that filtering leaves, the error of even a clean frame, and the usual step
# from one pixel to the next.
_NOISE_LEFT = 0.35
_LEAST_ERROR = 0.7 / 255
_GRADIENT = 0.05


class Enlarge(Stage[Any]):
    """Sharpens by `blur` pixels and enlarges by `scale` all but what a scene's mean picture supplies."""

    def __init__(self, upscaler: Upscaler, scale: int, blur: float = 0.0, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.upscaler = upscaler
        self.scale = scale
        self.blur = blur

    def describe(self) -> str:
        return f"enlarge by {self.scale} with {type(self.upscaler).__name__}"

    def advance(self, picture: Picture, memory: Any) -> tuple[Picture, Any]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Any) -> tuple[Picture, Any]:
        colours = to_opponent(picture.pixels)
        offset = None if picture.offset is None else to_opponent(picture.offset)
        source = colours if picture.denoising is None else to_opponent(picture.source)
        removed = (source - colours if offset is None else source - colours + offset)[:, :1]
        view = picture.view
        realism: Tensor | float = self.tuning.realism
        if view is not None:
            colours = colours - per_item(view.match) * view.degraded
            realism = realism * (1 - per_item(view.match))
        if self.blur:
            level = 0 if picture.denoising is None else per_item(noise_level(picture.denoising.profile))
            residue = _LEAST_ERROR + _NOISE_LEFT * level
            colours = deconvolve(colours, gaussian_kernel(self.blur, colours), sigma=residue, gradient_var=_GRADIENT**2)
        if self.scale > 1:
            frame = SmallFrame(colours if offset is None else colours - offset, offset, removed, picture.motion)
            colours, memory = self.upscaler(frame, memory, scale=self.scale, realism=realism)
        if view is not None:
            colours = colours + per_item(view.match) * view.mean
        return picture._replace(pixels=from_opponent(colours)).with_offset(None), memory

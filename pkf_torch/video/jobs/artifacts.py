"""Noticing damage whose option is off: dust, flicker and combing."""

import warnings
from collections import deque

import torch
from torch import Tensor

from pkf_torch.ops.imaging import blur, downsample
from pkf_torch.ops.specks import local_mean
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.dust import Dust
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.tuning import Tuning

# Dust and flicker are looked for in the first frames, and combing in every so many throughout.
_FIRST_FRAMES = 36
_EVERY = 6
_SIDE = 320
_DUSTY_SHARE = 1.5e-4
_SPECK_CONTRAST = 0.06
_PLAIN_CONTRAST = 0.3
_SMOOTH = 0.015
_NOISE_PEAKS = 5
_FLICKER = 0.008
_COMBED_SHARE = 0.02


class ArtifactDetector:
    """Is shown each frame, (channels, height, width), in turn."""

    def __init__(self, *, dust: bool, flicker: bool, combing: bool) -> None:
        self._wanted = {"dust": dust, "flicker": flicker, "combing": combing}
        self._recent: deque[Tensor] = deque(maxlen=3)
        self._levels: list[Tensor] = []
        self._dusty: list[bool] = []
        self._combed: Tensor | int = 0
        self._count = 0

    def update(self, picture: Tensor) -> None:
        self._count += 1
        if self._wanted["combing"] and self._count % _EVERY == 1:
            self._combed = self._combed + _is_combed(picture[len(picture) // 2])
        if self._count > _FIRST_FRAMES:
            return
        self._levels.append(picture.mean())
        top, left = (max(side - _SIDE, 0) // 2 for side in picture.shape[1:])
        self._recent.append(picture[:, top : top + _SIDE, left : left + _SIDE].mean(0, keepdim=True))
        if self._wanted["dust"] and self._count % _EVERY == 3 and len(self._dusty) < 4:
            self._dusty.append(_is_dusty(torch.stack(list(self._recent))))

    def warn(self) -> None:
        if self._combed >= min(2, 1 + self._count // _EVERY):
            warnings.warn(
                "the frames look combed, as interlaced video does: try --field-order tff, or bff.", stacklevel=2
            )
        elif sum(self._dusty) > max(len(self._dusty) / 2, 1):
            warnings.warn("there are specks that last one frame: if they are dust, not rain, try --dust.", stacklevel=2)
        if self._wanted["flicker"] and len(self._levels) >= 8:
            steps = (torch.stack(self._levels).cpu() + 0.02).log().diff()
            steps = steps - steps.median()
            # Flicker keeps taking back its last step. The median leaves cuts out.
            if -(steps[1:] * steps[:-1]).median() > _FLICKER**2 / 3:
                warnings.warn("the brightness jumps from frame to frame: try --deflicker.", stacklevel=2)


def _is_dusty(three: Tensor) -> bool:
    """Faint specks count only on smooth parts, since busy water has glints. The peaks of noise do not count."""
    noise = (three[1] - three[0]).abs().median() / 0.954
    mended = Chain([Analyse(cuts=True), Dust()], Tuning())(three)[1:2]
    is_smooth = local_mean((mended - blur(mended, 2)).abs()) < _SMOOTH
    contrast = (mended - three[1]).abs()
    least = _NOISE_PEAKS * float(noise)
    is_faint_speck = is_smooth & (contrast > max(_SPECK_CONTRAST, min(least, _PLAIN_CONTRAST / 2)))
    return float((is_faint_speck | (contrast > max(_PLAIN_CONTRAST, least))).float().mean()) > _DUSTY_SHARE


def _is_combed(plane: Tensor) -> Tensor | bool:
    """Whether, in enough places, each line differs from the next far more than from the one after."""
    if min(plane.shape) < 16:
        return False
    near, far = (
        downsample((plane[step : step + len(plane) - 2] - plane[:-2]).square()[None, None], 8) for step in (1, 2)
    )
    return (near > 2.5 * far + 0.002).float().mean() > _COMBED_SHARE

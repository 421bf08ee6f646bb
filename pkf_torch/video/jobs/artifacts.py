"""Noticing damage whose option is off: dust, flicker, shake and combing."""

import warnings
from collections import deque

import torch
from torch import Tensor

from pkf_torch.ops.camera_path import is_shaking
from pkf_torch.ops.imaging import blur, channel_mean, downsample, mean_square_change
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.specks import local_mean
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.dust import Dust
from pkf_torch.video.stages.stabilise import track
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.tuning import Tuning

# Dust, flicker and shake are looked for in the first frames, and combing in every so many throughout.
_FIRST_FRAMES = 36
_SHAKE_FRAMES = 24
_LEAST_FRAMES = 8
_EVERY = 6
_SIDE = 320
_DUST_SAMPLES = 4
_DUSTY_SHARE = 1.5e-4
_SPECK_CONTRAST = 0.06
_PLAIN_CONTRAST = 0.3
_SMOOTH = 0.015
_NOISE_PEAKS = 5
_FLICKER = 0.014
_FLICKER_CELLS = 6
_COMBED_SHARE = 0.02
# Flicker and shake are looked for in pictures with a shorter side of about this.
_SMALL = 96
# In RMS radii of the picture: about a tenth of a pixel, at that size.
_SHAKE = 0.002
# A frame repeats the last if its step is less than this share of the usual one.
_REPEAT_SHARE = 0.1
# A step of this many times the usual one is an edit.
_JUMP = 5


class ArtifactDetector:
    """Is shown each frame, (channels, height, width), in turn."""

    def __init__(self, *, dust: bool, flicker: bool, shake: bool, combing: bool) -> None:
        self._wanted = {"dust": dust, "flicker": flicker, "shake": shake, "combing": combing}
        self._recent: deque[Tensor] = deque(maxlen=3)
        self._small: list[Tensor] = []
        self._dusty: list[bool] = []
        self._combed: Tensor | int = 0
        self._count = 0

    def update(self, picture: Tensor) -> None:
        self._count += 1
        if self._wanted["combing"] and self._count % _EVERY == 1:
            self._combed = self._combed + _is_combed(picture[len(picture) // 2])
        if self._count > _FIRST_FRAMES:
            return
        factor = max(min(picture.shape[1:]) // _SMALL, 1)
        grey = channel_mean(picture[None])
        self._small.append(downsample(grey, factor))
        top, left = (max(side - _SIDE, 0) // 2 for side in picture.shape[1:])
        self._recent.append(grey[0, :, top : top + _SIDE, left : left + _SIDE])
        if self._wanted["dust"] and self._count % _EVERY == 3 and self._may_be_dusty():
            self._dusty.append(_is_dusty(torch.stack(list(self._recent))))

    def _may_be_dusty(self) -> bool:
        """Once half of the samples have been clean, the rest can change nothing."""
        return len(self._dusty) < _DUST_SAMPLES and self._dusty.count(False) < _DUST_SAMPLES / 2

    def warn(self) -> None:
        if self._combed >= min(2, 1 + self._count // _EVERY):
            warnings.warn(
                "the frames look combed, as interlaced video does: try --field-order tff, or bff.", stacklevel=2
            )
        elif sum(self._dusty) > max(len(self._dusty) / 2, 1):
            warnings.warn("there are specks that last one frame: if they are dust, not rain, try --dust.", stacklevel=2)
        if len(self._small) < _LEAST_FRAMES:
            return
        clip = torch.stack(self._small).cpu()
        if self._wanted["flicker"] and _flickers(clip):
            warnings.warn("the brightness jumps from frame to frame: try --deflicker.", stacklevel=2)
        if self._wanted["shake"] and _is_shaky(clip[:_SHAKE_FRAMES]):
            warnings.warn("the picture shakes: try --stabilise.", stacklevel=2)


def _flickers(clip: Tensor) -> bool:
    """Flicker changes most of the picture, as flames do not, and by another step each time, as a fade does not."""
    before, now = clip[:-1, 0], clip[1:, 0]
    side = max(min(clip.shape[-2:]) // _FLICKER_CELLS, 1)
    moved, cells = (downsample(part, side).flatten(1) for part in (warp(before, motion_between(before, now)), now))
    changes = ((cells + 0.02) / (moved + 0.02)).log()
    # Bars and repeats say nothing.
    changes = changes[:, cells.amax(0) >= cells.max() / 8]
    sizes = changes.abs().mean(1)
    steps = changes[sizes >= _REPEAT_SHARE * sizes.quantile(0.75)].median(1).values
    bends = steps.diff()
    # The quartiles leave cuts out. A fade bends only one way.
    return len(bends) > 1 and bool(min(bends.quantile(0.75), -bends.quantile(0.25)) > _FLICKER)


def _is_shaky(clip: Tensor) -> bool:
    """Shake changes the camera's speed at most frames. Cuts do not count, nor repeats, which only make a pan judder."""
    tracked = None
    steps = []
    for grey in clip:
        tracked = track(grey, tracked)
        steps.append(torch.cat([tracked.step.pose, tracked.step.error_var], 1))
    poses, error_var = torch.cat(steps).chunk(2, 1)
    lengths = poses.norm(dim=1)
    moves = (lengths > _REPEAT_SHARE * lengths.mean()) & (lengths < _JUMP * lengths.quantile(0.75))
    if moves.sum() < 6:
        return False
    jolt = poses[moves].diff(dim=0).norm(dim=1).median()
    least = _SHAKE * max(_SMALL / min(clip.shape[-2:]), 1)
    return bool(jolt > least) and bool(is_shaking(poses[None], error_var[None], moves[None].to(poses)) == 1)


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
    lines = plane[None, None]
    near, far = (mean_square_change(lines[:, :, step : step + len(plane) - 2], lines[:, :, :-2], 8) for step in (1, 2))
    return (near > 2.5 * far + 0.002).float().mean() > _COMBED_SHARE

"""Making lost frames from the real ones on both sides."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.between import Ends, between, ends_of
from pkf_torch.ops.imaging import blur
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead

# In a gap of more frames than this, what the motion does not explain also gets the texture that `Fill` invented.
_SHORT = 4
# What the frame after a gap says of an invented one fades by this much for each frame between them.
_FADING = 0.7


class Gap(NamedTuple):
    """Where one batch item stands since its last real frame."""

    before: Tensor | None = None
    lost: int = 0
    ends: Ends | None = None


class Bridge(LookAhead[Picture, tuple[Gap, ...]]):
    """Replaces the guesses that `Fill` made from the past alone, once the next real frame is within `lag`."""

    def __init__(self, lag: int, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.lag = lag

    def describe(self) -> str:
        return f"bridge {self.lag} ahead"

    def enter(self, picture: Picture, newest: Picture | None) -> Picture:
        return picture._replace(latent=None)

    def settle(self, waiting: Sequence[Picture], past: tuple[Gap, ...] | None) -> tuple[Picture, tuple[Gap, ...]]:
        picture = waiting[0]
        if picture.absent is None:
            return picture, tuple(map(Gap, picture.pixels.split(1)))
        gaps = past or (Gap(),) * len(picture.pixels)
        frames, gaps = zip(*(self._item(waiting, item, gap) for item, gap in enumerate(gaps)), strict=True)
        return picture._replace(pixels=torch.cat(frames)), gaps

    def _item(self, waiting: Sequence[Picture], item: int, gap: Gap) -> tuple[Tensor, Gap]:
        picture = waiting[0]
        guess = picture.pixels[item, None]
        if not picture.is_lost[item]:
            return guess, Gap(guess)
        gap = Gap(lost=1) if _restarts(picture, item) else gap._replace(lost=gap.lost + 1)
        ahead = _next_real(waiting, item)
        if ahead is None:
            return guess, gap
        after = waiting[ahead].pixels[item, None]
        before = gap.before
        if before is None:
            return after, gap
        ends = gap.ends or ends_of(before, after)
        gap = gap._replace(ends=ends)
        length = gap.lost + ahead - 1
        if ends.is_cut:
            nearer = before if gap.lost <= ahead else after
            return guess if length > self.lag else nearer, gap
        if length > self.lag:
            # The guesses began before the gap's end was in sight, so they are drawn towards it.
            return torch.lerp(guess, after, _FADING**ahead), gap
        pixels, error_var = between(ends, gap.lost / (length + 1), self.tuning.realism)
        if picture.texture is not None and length > _SHORT:
            texture = picture.texture[item, None]
            texture_var = blur(texture.square().mean(1, keepdim=True), 8)
            unexplained = ((4 * blur(error_var, 8) + 1e-9) / (texture_var + 1e-7)).clamp_max(1).sqrt()
            pixels = pixels + min(length / _SHORT - 1, 1) * (1 - _FADING ** (2 * ahead)) * unexplained * texture
        return pixels, gap


def _restarts(picture: Picture, item: int) -> bool:
    return picture.restart is not None and bool(picture.restart[item])


def _next_real(waiting: Sequence[Picture], item: int) -> int | None:
    for ahead, later in enumerate(waiting[1:], 1):
        if _restarts(later, item):
            return None
        if not later.is_lost[item]:
            return ahead
    return None

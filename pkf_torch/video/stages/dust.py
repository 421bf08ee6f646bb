"""Taking out specks, hairs, one-frame scratches, dropouts and hot pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import per_item
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.specks import find_specks, lit_like, mend_hot_pixels
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage


class Neighbours(NamedTuple):
    before: Tensor  # the last frame that was mended
    has_before: Tensor  # (batch,)
    waiting: Picture


class Dust(Stage[Neighbours]):
    """What the frames before and after both rule out counts as not observed, and takes their prediction."""

    lag = 1

    def advance(self, picture: Picture, memory: Neighbours | None) -> tuple[Picture | None, Neighbours]:
        picture = picture._replace(pixels=mend_hot_pixels(picture.pixels))
        goes_on = _is_whole(picture) if picture.restart is None else _is_whole(picture) & ~picture.restart
        if memory is None:
            return None, Neighbours(picture.pixels, torch.zeros_like(goes_on), picture)
        done = _mended(memory, picture.pixels, goes_on)
        has_before = _is_whole(done) if picture.restart is None else _is_whole(done) & ~picture.restart
        return done, Neighbours(done.pixels, has_before, picture)

    def finish(self, memory: Neighbours | None) -> Iterator[Picture]:
        if memory is not None:
            yield _mended(memory, memory.before, torch.zeros_like(memory.has_before))


def _is_whole(picture: Picture) -> Tensor:
    """Whether each item's frame was observed at all."""
    if picture.absent is None:
        return picture.pixels.new_ones(len(picture.pixels), dtype=torch.bool)
    return ~picture.absent.flatten(1).all(1)


def _mended(memory: Neighbours, after: Tensor, has_after: Tensor) -> Picture:
    picture = memory.waiting
    frame = picture.pixels
    grey = frame.mean(1, keepdim=True)
    before = torch.where(per_item(memory.has_before), memory.before, after)
    after = torch.where(per_item(has_after), after, before)
    before, after = (
        lit_like(warp(other, motion_between(other.mean(1, keepdim=True), grey), "bilinear"), frame)
        for other in (before, after)
    )
    greys = [other.detach().mean(1, keepdim=True) for other in (before, after)]
    specks = find_specks(grey.detach(), greys[0], greys[1], one_sided=memory.has_before != has_after)
    specks = specks & per_item((memory.has_before | has_after) & _is_whole(picture))
    if picture.absent is not None:
        specks = specks & ~picture.absent
    return picture._replace(pixels=torch.where(specks, ((before + after) / 2).clamp(0, 1), frame))

"""Taking out specks, hairs, one-frame scratches, dropouts and hot pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import holds
from pkf_torch.ops.imaging import per_item
from pkf_torch.ops.motion import reversed_motion, warp
from pkf_torch.ops.specks import blob_count, find_specks, in_view, lit_like, mend_hot_pixels
from pkf_torch.video.stages.analyse import MOST_REPEATS
from pkf_torch.video.stages.choosing import choose, either, unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.stages.window import LookAhead


class Mended(NamedTuple):
    pixels: Tensor
    is_seen: Tensor  # (batch,): whether the frame was observed at all
    source: Tensor
    speckles: Tensor  # what was taken from its grey level
    specks: Tensor  # (batch,): how many


class Neighbour(NamedTuple):
    pixels: Tensor
    motion: Tensor
    exists: Tensor


class Dust(LookAhead[Picture, Mended]):
    """What the distinct pictures before and after both rule out counts as not observed, and takes their prediction.

    It needs the motion, repeats and cuts that `Analyse` notes. `strength` scales how readily a speck is taken.
    """

    lag = MOST_REPEATS + 1

    def __init__(self, tuning: Tuning | None = None, strength: float = 1.0) -> None:
        super().__init__(tuning)
        self.strength = strength

    def enter(self, picture: Picture, newest: Picture | None) -> Picture:
        return picture

    def settle(self, waiting: Sequence[Picture], past: Mended | None) -> tuple[Picture, Mended]:
        mended = unless_repeated(waiting[0], self.tuning, past, lambda: self._mended(waiting, past))
        return waiting[0]._replace(pixels=mended.pixels, specks=mended.specks), mended

    def _mended(self, waiting: Sequence[Picture], past: Mended | None) -> Mended:
        picture = waiting[0]
        none = torch.zeros_like(picture.is_cut, dtype=torch.long)
        past = past or Mended(picture.pixels, none > 0, picture.pixels, picture.pixels[:, :1], none)
        has_before = past.is_seen & ~picture.is_cut
        following = self._next_distinct(waiting)
        # A hot pixel outlasts a cut.
        has_past = past.is_seen if picture.restart is None else past.is_seen & ~picture.restart
        unmoved = either(has_past, past.source, following.pixels, self.tuning)
        may_look = self.tuning.may_look(picture.pixels)
        frame = mend_hot_pixels(picture.pixels, unmoved, may_look=may_look)
        grey = _grey(frame)
        assert picture.motion is not None
        before = warp(past.pixels, picture.motion, "bilinear")
        onward = reversed_motion(following.motion) * per_item(following.exists)
        after = warp(following.pixels, onward, "bilinear")
        speckles = warp(past.speckles * per_item(has_before), picture.motion.detach(), "bilinear")
        before = either(has_before, before, after, self.tuning)
        after = either(following.exists, after, before, self.tuning)
        greys = _grey(before), _grey(after)
        lit = [lit_like(other, grey) for other in greys]
        one_sided = has_before != following.exists
        specks = find_specks(grey, lit[0], lit[1], speckles, one_sided, self.strength, may_look=may_look)
        if may_look and holds(~specks):
            return Mended(frame, ~picture.is_lost, picture.pixels, torch.zeros_like(grey), none)
        specks = specks & per_item((has_before | following.exists) & ~picture.is_lost)
        specks = specks & in_view([picture.motion * per_item(has_before), onward], frame.shape[2:])
        if picture.absent is not None:
            specks = specks & ~picture.absent
        expected = (greys[0] + greys[1]) / 2
        relit = lit_like(expected, grey, specks)
        predicted = torch.lerp(before, after, 0.5).add_(relit - expected).clamp_(0, 1)
        share = specks.to(frame)
        mended = torch.lerp(frame, predicted, share)
        return Mended(mended, ~picture.is_lost, picture.pixels, (grey - relit) * share, blob_count(specks))

    def _next_distinct(self, waiting: Sequence[Picture]) -> Neighbour:
        first = waiting[0]
        assert first.motion is not None
        is_found = torch.zeros_like(first.is_cut)
        found = Neighbour(first.pixels, first.motion, is_found)
        for later in waiting[1:]:
            assert later.motion is not None
            takes = ~is_found & ~later.is_repeat
            neighbour = Neighbour(later.pixels, later.motion, ~later.is_cut & ~later.is_lost)
            if self.tuning.may_look(takes) and holds(takes):
                return neighbour
            found = choose(takes, neighbour, found)
            is_found = is_found | takes
        return found


def _grey(pictures: Tensor) -> Tensor:
    return pictures.detach().mean(1, keepdim=True)

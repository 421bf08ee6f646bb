"""The perceptual filter: an offset from the picture of least error, carried along the motion.

d = a · warp(d) + innovation. An `OffsetUpdate` supplies a and the innovation.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.imaging import per_item
from pkf_torch.ops.motion import warp
from pkf_torch.video.stages.choosing import restarting, unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning


class OffsetState(NamedTuple):
    offset: Tensor
    state: Any  # the update's own


class OffsetUpdate(nn.Module):
    # Whether the pictures that come are those of least error, in RGB. If not, the update has to estimate them too.
    is_given_estimate = True

    def forward(self, picture: Picture, predicted: OffsetState | None) -> OffsetState:
        """The offset at realism 1, of one channel or the picture's. `predicted` has the last, where things are now."""
        raise NotImplementedError

    def moved(self, offset: Tensor, picture: Picture) -> Tensor:
        """The last offset, where things are now."""
        return offset if picture.motion is None else warp(offset, picture.motion)

    def share(self, picture: Picture) -> Tensor | float:
        """How much of the offset this picture is to get."""
        return 1

    def repeated(self, carried: OffsetState) -> OffsetState:
        """What is carried past a frame that repeats the last."""
        return carried

    def apply_to(self, picture: Picture, carried: OffsetState, realism: float) -> Tensor:
        """The pixels at this realism."""
        share = self.share(picture)
        if isinstance(share, Tensor):
            return torch.addcmul(picture.pixels, share, carried.offset, value=realism).clamp_(0, 1)
        return torch.add(picture.pixels, carried.offset, alpha=realism * share).clamp_(0, 1)

    def describe(self) -> str:
        return type(self).__name__


def share_when_restoring(picture: Picture, scale: int, tuning: Tuning) -> Tensor | float:
    """Without enlarging, realism makes up only for denoising. With a scene, the scene has the detail."""
    if scale == 1:
        return min(tuning.strength, 1)
    return 1 if picture.view is None else 1 - per_item(picture.view.match)


class Realism(Stage[OffsetState]):
    """Adds the share of the offset that realism says. A repeated or lost frame keeps the last offset."""

    def __init__(self, update: OffsetUpdate, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.update = update
        self.takes_colours = update.is_given_estimate

    def describe(self) -> str:
        return f"realism from {self.update.describe()}"

    def advance(self, picture: Picture, memory: OffsetState | None) -> tuple[Picture, OffsetState | None]:
        if self.update.is_given_estimate and not self.tuning.realism:
            return picture, None
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: OffsetState | None) -> tuple[Picture, OffsetState]:
        def updated() -> OffsetState:
            predicted = memory and memory._replace(offset=self.update.moved(memory.offset, picture))
            return self.update(picture, predicted)

        held = None if memory is None else self.update.repeated(memory)
        carried = unless_repeated(picture.repeating_if_lost(), self.tuning, held, updated)
        return picture._replace(pixels=self.update.apply_to(picture, carried, self.tuning.realism)), carried

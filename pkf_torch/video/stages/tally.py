"""Counting the specks and scratches that were found."""

import torch
from torch import Tensor

from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage


class Tally(Stage[Tensor]):
    """Its memory is (batch, 3): the specks, the scratches and the frames so far. It stays on the frames' device."""

    keeps_tally = True

    def advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor]:
        seen = (~picture.is_lost).long()
        counts = torch.stack(
            [0 * seen if part is None else part for part in (picture.specks, picture.scratches, seen)], 1
        )
        return picture, counts if memory is None else memory + counts

"""A frame on its way through the stages, and the note that each of them leaves on it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.video.scene import View


class SideInputs(NamedTuple):
    """What the caller gave beside the pixels."""

    grey: bool = False  # whether the three channels came from one
    first: int = 0  # the number, in its clip, of the frame that the stream began with
    noise: Tensor | None = None  # white, of one channel and the output's size
    guide: Tensor | None = None
    scanned: bool = False  # whether its lines were recorded one by one, as on a tape or in fields


class Analysis(NamedTuple):
    """How a frame follows from the last. What was not looked for is None."""

    motion: Tensor | None = None  # where each point was in the last distinct picture, as `warp` takes it
    is_repeat: Tensor | None = None  # (batch,): whether it is the last picture, shown again
    is_cut: Tensor | None = None  # (batch,): whether it begins a shot


class Tracking(NamedTuple):
    """What really changed, as against what a model invented."""

    reference: Tensor  # a small picture of the guide, or of the pixels if there is none
    change: Tensor | None = None  # of the reference along the motion, from 0 to about 1; None in the first frame
    kept: Tensor | None = None  # the share of the finest detail that is really the last frame's


class Findings(NamedTuple):
    """The damage that was found, as standard deviations at mid grey, each (*batch,)."""

    noise: Tensor  # before any clipping
    compression: Tensor  # the error that a codec added
    # Of all the damage, as if it were white at the level of these bands.
    coarse_luma: Tensor
    fine_luma: Tensor
    coarse_chroma: Tensor
    fine_chroma: Tensor


class Marks(NamedTuple):
    """How many were found in each picture, on average: (*batch,) each."""

    specks: Tensor
    scratches: Tensor


class Denoising(NamedTuple):
    """What a model's filter saw and found."""

    source: Tensor  # the pixels before, with what was absent filled in
    findings: Findings


class Picture(NamedTuple):
    """A frame of each batch item. A note is empty until its stage has seen the frame."""

    pixels: Tensor  # (batch, channels, height, width); zero or a guess where absent
    absent: Tensor | None = None  # (batch, 1, height, width), or None if all was observed
    restart: Tensor | None = None  # (batch,): the items that have no past
    given: SideInputs = SideInputs()

    analysis: Analysis = Analysis()  # from Analyse
    tracking: Tracking | None = None  # from Track
    scratches: Tensor | None = None  # from Scratches: how many, (batch,)
    specks: Tensor | None = None  # from Dust: the same
    view: View | None = None  # from MatchScene
    denoising: Denoising | None = None  # from the model's filter
    latent: Any = None  # from that too, and only for the model's own stages
    small: Tensor | None = None  # from the model's enlarging: the pixels before it
    texture: Tensor | None = None  # from Fill: what realism added to a lost frame

    @property
    def motion(self) -> Tensor | None:
        return self.analysis.motion

    @property
    def is_repeat(self) -> Tensor:
        return self._or_none(self.analysis.is_repeat)

    @property
    def is_cut(self) -> Tensor:
        return self._or_none(self.analysis.is_cut)

    @property
    def begins_shot(self) -> Tensor:
        """(batch,): at a cut, or with no past."""
        return self.is_cut | self._or_none(self.restart)

    @property
    def is_lost(self) -> Tensor:
        """(batch,): whether nothing of the frame was observed."""
        return self._or_none(None if self.absent is None else self.absent.flatten(1).all(1))

    @property
    def source(self) -> Tensor:
        """The pixels before any denoising."""
        return self.pixels if self.denoising is None else self.denoising.source

    def repeating_if_lost(self) -> "Picture":
        """For a stage to which a lost frame is the last one again."""
        if self.absent is None:
            return self
        return self._replace(analysis=self.analysis._replace(is_repeat=self.is_repeat | self.is_lost))

    def _or_none(self, flags: Tensor | None) -> Tensor:
        return self.pixels.new_zeros(len(self.pixels), dtype=torch.bool) if flags is None else flags

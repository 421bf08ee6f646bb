"""Realism's update from the shipped network."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.bands import halve
from pkf_torch.ops.imaging import channel_mean, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.video.models.spectral.detail import Detail, DetailEvidence
from pkf_torch.video.models.spectral.profile import FLOOR, damage_levels
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.realism import OffsetState, OffsetUpdate, share_when_restoring
from pkf_torch.video.stages.tuning import Tuning


class DetailState(NamedTuple):
    grey: Tensor  # at half the size
    number: Tensor  # of the next frame in its clip


class NetworkUpdate(OffsetUpdate):
    def __init__(self, detail: Detail, scale: int, tuning: Tuning) -> None:
        super().__init__()
        self.detail = detail
        self.scale = scale
        self.tuning = tuning

    def forward(self, picture: Picture, predicted: OffsetState | None) -> OffsetState:
        luma = channel_mean(picture.pixels)
        number = torch.full((len(luma),), picture.given.first, device=luma.device)
        colours = halve(picture.pixels)
        grey = channel_mean(colours)
        change = offset = None
        if predicted is not None:
            last, number = predicted.state
            change = grey - (last if picture.motion is None else warp(last, picture.motion, "bilinear"))
            offset = (
                predicted.offset if picture.analysis.is_cut is None else predicted.offset * per_item(~picture.is_cut)
            )
        evidence = DetailEvidence(
            colours=colours,
            luma=luma,
            removed=_removed(picture, luma),
            change=change,
            predicted=offset,
            levels=self._levels(picture),
            noise=self.detail.process_noise(number, *luma.shape[2:]),
        )
        return OffsetState(self.detail.at(self.scale)(evidence), DetailState(grey, number + 1))

    def _levels(self, picture: Picture) -> Tensor:
        if picture.denoising is None:
            return picture.pixels.new_full((len(picture.pixels), 3), FLOOR**0.5)
        return damage_levels(picture.latent.profile) * max(self.tuning.strength, 1)

    def share(self, picture: Picture) -> Tensor | float:
        return share_when_restoring(picture, self.scale, self.tuning)

    def repeated(self, carried: OffsetState) -> OffsetState:
        """Repeats are counted too, so that a part of a clip gets the noise that the whole would."""
        return carried._replace(state=carried.state._replace(number=carried.state.number + 1))


def _removed(picture: Picture, luma: Tensor) -> Tensor:
    """Enlarged, what was removed is ringing and not texture, and the network would draw dots from it."""
    if picture.denoising is None or picture.source.shape[2:] != luma.shape[2:]:
        return torch.zeros_like(luma)
    denoised = luma if picture.small is None else channel_mean(picture.small)
    return channel_mean(picture.source).sub_(denoised)

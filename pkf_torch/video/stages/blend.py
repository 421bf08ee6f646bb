"""Keeping only part of the change that denoising made, and keeping the result in range."""

import torch

from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage


class Blend(Stage[None]):
    """Moves each frame back towards its source, for strengths below 1. At 0 it is the source, bit for bit."""

    def advance(self, picture: Picture, memory: None) -> tuple[Picture, None]:
        luma = min(self.tuning.strength, 1)
        chroma = min(self.tuning.strength * self.tuning.chroma_strength, 1)
        if picture.denoising is None or luma == chroma == 1:
            return picture, None
        change = picture.pixels - picture.source
        change = torch.add(chroma * change, change.mean(1, keepdim=True), alpha=luma - chroma)
        return picture._replace(pixels=(picture.source + change).clamp(0, 1)), None


class Clamp(Stage[None]):
    def advance(self, picture: Picture, memory: None) -> tuple[Picture, None]:
        return picture._replace(pixels=picture.pixels.clamp(0, 1)), None

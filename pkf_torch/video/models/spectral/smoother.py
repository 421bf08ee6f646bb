"""A learned Rauch–Tung–Striebel pass: s = f + G (the next s − its prediction), with a G for each tile and coefficient.

It reads only the filtered frames and what was taken from them, so it suits any of the networks. Where motion is fast,
such gains draw little from later frames, so a refiner may follow.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.imaging import blur
from pkf_torch.ops.motion import estimate_motion, reversed_motion, warp
from pkf_torch.ops.tiles import energy, fourier_tiles
from pkf_torch.video.models.spectral.refiner import Refiner
from pkf_torch.video.models.spectral.tile_layers import Pooling, Readout, TileEncoder
from pkf_torch.video.models.spectral.two_scales import MOTION

_SEARCH = MOTION._replace(levels=5, steps=3, full_size=True, significance=3.0)
_SOFTENING = 0.003
# The share of the damage's variance that a filtered frame is taken to have kept.
_ERROR_SHARE = 0.05


class Link(NamedTuple):
    """How a frame depends on the next: where its points go, and the gains of its luma and of its chroma."""

    motion: Tensor
    predicted: Tensor  # of the next frame, from this one
    luma_gain: Tensor
    chroma_gain: Tensor


class Smoother(nn.Module):
    """Pictures are in opponent colours, and their sides are multiples of `alignment`. `channels` gives it a refiner."""

    alignment = 16

    def __init__(self, width: int, bands: int, channels: int | None = None) -> None:
        super().__init__()
        self.luma = fourier_tiles(16, 8)
        self.chroma = fourier_tiles(16, 3)
        self.luma_pooling = Pooling(self.luma.frequencies, 3, bands)
        self.chroma_pooling = Pooling(self.chroma.frequencies, 1, bands // 3)
        self.summariser = TileEncoder(3 * bands + bands // 3 + 3, width, reach=2)
        self.luma_gain = Readout(width, self.luma.count, (-0.3, 0.0, 0.0), -0.5)
        self.chroma_gain = Readout(width, self.chroma.count, (-0.3,), -0.5)
        self.refiner = (
            None if channels is None else Refiner(channels, 3 * channels // 2, views=4, blocks=1, blends=True)
        )

    def link(
        self, earlier: Tensor, later: Tensor, removed: Tensor, variance: Tensor, age: Tensor, memory: Tensor | None
    ) -> tuple[Link, Tensor]:
        """`removed` is the luma that filtering took from the earlier frame.

        `variance`, that of its damage, and `age`, the frames before it, are (batch,).
        """
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            motion = estimate_motion(
                later[:, :1], earlier[:, :1], _ERROR_SHARE * variance[:, None, None, None], _SEARCH
            )
        # Moving a picture blurs it. The next estimate was moved too, so the blur is no part of their difference.
        predicted = warp(earlier, reversed_motion(motion))
        change = warp(later - predicted, motion)
        detail = earlier[:, :1] - blur(earlier[:, :1], 4)
        variance = variance[:, None, None]
        luma = [energy(self.luma.analyse(part)) / variance + _SOFTENING for part in (change[:, :1], detail, removed)]
        chroma = energy(self.chroma.analyse(change[:, 1:])) / variance + _SOFTENING
        grid = chroma.shape[1:]
        youth = 1 / (1 + age.to(variance)[:, None, None])
        overall = [part.expand(grid).reshape(1, -1) for part in (variance.log() / 2 + 3, 2 * youth, youth.sqrt())]
        pooled = [part / 2 + 1 for part in (*self.luma_pooling(luma), *self.chroma_pooling([chroma]))]
        summary, memory = self.summariser(pooled + overall, grid, memory)
        luma_gain = self.luma_gain(summary, [part.log() for part in luma]).sigmoid()
        chroma_gain = self.chroma_gain(summary, [chroma.log()]).sigmoid()
        return Link(motion, predicted, luma_gain, chroma_gain), memory

    def step_back(self, earlier: Tensor, smoothed_later: Tensor, link: Link) -> Tensor:
        change = warp(smoothed_later - link.predicted, link.motion)
        luma = self.luma.synthesise(self.luma.analyse(change[:, :1]) * link.luma_gain[:, None, None])
        chroma = self.chroma.synthesise(self.chroma.analyse(change[:, 1:]) * link.chroma_gain[:, None, None])
        return earlier + torch.cat([luma, chroma], 1)

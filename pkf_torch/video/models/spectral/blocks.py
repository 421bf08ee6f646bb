"""Estimating damage from a sample of 8 × 8 blocks, whose guesses are pooled over the frame and the recent past."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.ops.imaging import GREY, opponent_matrix
from pkf_torch.video.models.spectral.profile import ProfileLayout, brightness_weights, hats

BLOCK = 8
RINGS = 8
_MEMORY = 0.7
# A jump of about this much in the log variance forgets the past at once.
_JUMP = 0.5
# The share of the whole frame's evidence that each brightness borrows.
_BORROWED = 0.02


class NoiseState(NamedTuple):
    blocks: Tensor  # the last frame's block spectra
    weighted_sum: Tensor
    weight: Tensor


class BlockEstimator(nn.Module):
    """Gives a frame's profile, which `layout` explains. A subclass guesses it in each block."""

    layout = ProfileLayout()
    # Whether it reads the last frame along the motion.
    uses_motion = False

    opponent: Tensor
    cosines: Tensor
    rings: Tensor
    bands: Tensor

    def __init__(self, most_blocks: int) -> None:
        super().__init__()
        self.most_blocks = most_blocks
        index = torch.arange(BLOCK)
        line = torch.cos(math.pi * index[:, None] * (index + 0.5) / BLOCK)
        line = line / line.norm(dim=1, keepdim=True)
        radius = (index[:, None].square() + index.square()).sqrt().flatten() / (2 * BLOCK)
        varying = (radius > 0)[:, None]
        rings = hats(radius, 0.06, 0.585, RINGS) * varying
        rings = torch.block_diag(rings, rings.repeat(2, 1))
        bands = torch.cat([self.layout.weights(radius, chroma=chroma) for chroma in (False, True, True)])
        self.register_buffer("opponent", opponent_matrix(), persistent=False)
        self.register_buffer("cosines", torch.kron(line, line).T.contiguous(), persistent=False)
        self.register_buffer("rings", rings / rings.sum(0), persistent=False)
        self.register_buffer("bands", bands / bands.sum(0), persistent=False)

    def step(self, frame: Tensor) -> int:
        """How many pixels apart the sampled blocks lie."""
        count = frame.shape[2] * frame.shape[3] / BLOCK**2
        return BLOCK * math.ceil(math.sqrt(count / self.most_blocks))

    def spectra(self, frame: Tensor) -> Tensor:
        """The sampled blocks of an RGB frame, in opponent colours: (batch, blocks, 3 × 64)."""
        step = self.step(frame)
        if native.is_supported("block_spectra", frame, self.opponent):
            return native.call("block_spectra", frame=frame, opponent=self.opponent, step=step)
        blocks = frame.unfold(2, BLOCK, step).unfold(3, BLOCK, step)
        colours = (self.opponent @ blocks.flatten(2)).unflatten(2, (-1, BLOCK**2))
        return (colours @ self.cosines).transpose(1, 2).flatten(2)

    @staticmethod
    def brightness(blocks: Tensor) -> Tensor:
        return blocks[..., 0] * GREY / BLOCK

    def forward(
        self, frame: Tensor, state: NoiseState | None, absent: Tensor | None = None, moved: Tensor | None = None
    ) -> tuple[Tensor, NoiseState]:
        """`absent` marks pixels that were filled in, and so say nothing about the noise.

        `moved` is the last frame's grey level, where things are now.
        """
        blocks = self.spectra(frame)
        present = torch.ones_like(blocks[..., :1])
        if absent is not None:
            present = (self.spectra(absent.to(frame)) == 0).all(-1, keepdim=True).to(frame).clamp_min(1e-20)
        trust, guess = self._guess(frame, blocks, None if state is None else state.blocks, moved, present)
        weighted_sum, weight = _pooled(guess, trust, present, self.brightness(blocks), state)
        return weighted_sum / weight, NoiseState(blocks, weighted_sum, weight)

    def _guess(
        self, frame: Tensor, blocks: Tensor, last: Tensor | None, moved: Tensor | None, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How far to trust each block, and its guess at each column of the profile."""
        raise NotImplementedError


def _pooled(
    guess: Tensor, trust: Tensor, present: Tensor, brightness: Tensor, state: NoiseState | None
) -> tuple[Tensor, Tensor]:
    """At each brightness, the weighted sum of the guesses of this frame and the recent past, and its weight."""
    last_sum, last_weight = (None, None) if state is None else (state.weighted_sum, state.weight)
    given = {"trust": trust, "present": present, "brightness": brightness}
    if native.is_supported("pool_blocks", guess, *given.values(), last_sum, last_weight):
        last = {"last_sum": last_sum, "last_weight": last_weight, "memory": _MEMORY, "jump": _JUMP}
        return native.call("pool_blocks", guess=guess.mT, **given, **last, borrowed=_BORROWED)
    shares = (present * trust * (brightness_weights(brightness) + _BORROWED)).mT
    weighted_sum = shares @ guess
    weight = shares.sum(-1, keepdim=True)
    if state is None:
        return weighted_sum, weight
    jump = (weighted_sum.sum(1) / weight.sum(1) - state.weighted_sum.sum(1) / state.weight.sum(1))[:, -1]
    memory = _MEMORY * torch.exp(-(jump / _JUMP).square())[:, None, None]
    memory = torch.where(present.amax(1, keepdim=True) == 1, memory, 1)
    return weighted_sum + memory * state.weighted_sum, weight + memory * state.weight

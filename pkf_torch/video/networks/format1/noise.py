"""Blind noise estimation: a variance for each frequency band and brightness, followed over time.

A small network reads the spectrum of 8 × 8 blocks and of their change since the last frame. It guesses the noise in
each block and says how far to trust the guess; the guesses are pooled over the frame and the recent past.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.video.ops.imaging import GREY, constants, opponent_matrix

BLOCK = 8
BRIGHTNESSES = 5
# Low, middle and high frequencies, of luma and then of chroma.
BANDS = 6
RINGS = 8
_MEMORY = 0.7
# The share of the whole frame's evidence that each brightness borrows.
_BORROWED = 0.02
_UNCLIP_RATE = 3.33
FLOOR = (0.25 / 255) ** 2


class NoiseState(NamedTuple):
    blocks: Tensor  # the last frame's block spectra
    weighted_sum: Tensor
    weight: Tensor


def hats(values: Tensor, first: float, last: float, count: int) -> Tensor:
    """The weights, on a new last axis, that interpolate linearly between evenly spaced knots."""
    position = ((values - first) * ((count - 1) / (last - first))).clamp(0, count - 1)
    return (1 - (position[..., None] - torch.arange(count, device=values.device)).abs()).relu()


def brightness_weights(brightness: Tensor) -> Tensor:
    return hats(brightness, 0, 1, BRIGHTNESSES)


class NoiseBands:
    """What a noise profile's columns mean. The first BANDS are bands, and the last is the level before clipping."""

    count = BANDS
    columns = BANDS + 1
    tile_inputs = BANDS + 2
    chroma_columns: Sequence[int] = (3, 4, 5)

    def weights(self, radius: Tensor, *, chroma: bool) -> Tensor:
        """How coefficients at these distances from zero frequency mix the bands: (coefficients, count)."""
        weights = hats(radius, 0.1, 0.54, BANDS // 2)
        absent = torch.zeros_like(weights)
        return torch.cat([absent, weights] if chroma else [weights, absent], -1)

    def in_tiles(self, profile: Tensor, brightness: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For tiles of this brightness: each band's precision, (count, tiles), and `tile_inputs` rows for a network."""
        log_var = (brightness_weights(brightness.flatten(1)) @ profile[..., :-1]).flatten(0, 1).T.contiguous()
        relative = log_var - log_var[:1]
        inputs = [relative[:BANDS], log_var[:1] / 2 + 3, 4 * brightness.view(1, -1) - 2, relative[BANDS:]]
        return (-log_var[: self.count]).exp(), inputs

    def scaled(self, profile: Tensor, luma: float, chroma: float) -> Tensor:
        """The profile of damage that is this many times as strong."""
        factors = [chroma if column in self.chroma_columns else luma for column in range(self.columns)]
        return profile + constants([2 * math.log(factor) for factor in factors], profile)

    def clipped_level(self, profile: Tensor) -> Tensor:
        """The standard deviation of the noise that was clipped at black and white: (batch, BRIGHTNESSES)."""
        return (profile[:, :, -1] / 2).exp()

    def white(self, log_var: Tensor) -> Tensor:
        """The profile of white noise whose variance, (batch,), is known."""
        return log_var[:, None, None].expand(-1, BRIGHTNESSES, self.columns)


class NoiseEstimator(nn.Module):
    """Gives a profile of log variances, (batch, BRIGHTNESSES, columns), which `layout` explains."""

    layout = NoiseBands()

    opponent: Tensor
    cosines: Tensor
    rings: Tensor
    bands: Tensor

    def __init__(self, most_blocks: int, width: int = 48) -> None:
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
        self.network = self._new_network(width)

    def _new_network(self, width: int) -> nn.Module:
        return nn.Sequential(
            nn.Linear(4 * RINGS + 5, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, BANDS + 2)
        )

    def step(self, frame: Tensor) -> int:
        """How many pixels apart the sampled blocks lie."""
        count = frame.shape[2] * frame.shape[3] / BLOCK**2
        return BLOCK * math.ceil(math.sqrt(count / self.most_blocks))

    def spectra(self, frame: Tensor) -> Tensor:
        """The sampled blocks of an RGB frame, in opponent colours: (batch, blocks, 3 × 64)."""
        step = self.step(frame)
        blocks = frame.unfold(2, BLOCK, step).unfold(3, BLOCK, step)
        colours = (self.opponent @ blocks.flatten(2)).unflatten(2, (-1, BLOCK**2))
        return (colours @ self.cosines).transpose(1, 2).flatten(2)

    @staticmethod
    def brightness(blocks: Tensor) -> Tensor:
        return blocks[..., 0] * GREY / BLOCK

    def forward(
        self, frame: Tensor, state: NoiseState | None, absent: Tensor | None = None
    ) -> tuple[Tensor, NoiseState]:
        """`absent` marks pixels that were filled in, and so say nothing about the noise."""
        blocks = self.spectra(frame)
        present = torch.ones_like(blocks[..., :1])
        if absent is not None:
            present = (self.spectra(absent.to(frame)) == 0).all(-1, keepdim=True).to(frame).clamp_min(1e-20)
        trust, guess = self._guess(frame, blocks, None if state is None else state.blocks, present)
        shares = (present * trust * (brightness_weights(self.brightness(blocks)) + _BORROWED)).mT
        weighted_sum = shares @ guess
        weight = shares.sum(-1, keepdim=True)
        if state is not None:
            # A jump in the level forgets the past at once.
            jump = (weighted_sum.sum(1) / weight.sum(1) - state.weighted_sum.sum(1) / state.weight.sum(1))[:, -1]
            memory = _MEMORY * torch.exp(-(jump / 0.5).square())[:, None, None]
            memory = torch.where(present.amax(1, keepdim=True) == 1, memory, 1)
            weighted_sum, weight = weighted_sum + memory * state.weighted_sum, weight + memory * state.weight
        return weighted_sum / weight, NoiseState(blocks, weighted_sum, weight)

    def _guess(self, frame: Tensor, blocks: Tensor, last: Tensor | None, present: Tensor) -> tuple[Tensor, Tensor]:
        """How far to trust each block, and its guess at each column of the profile."""
        change = blocks if last is None else (blocks - last) / math.sqrt(2)
        levels = (torch.stack([blocks, change], 2).square() @ self.rings + FLOOR).log().flatten(2)
        # Working relative to the finest luma rings makes the guess follow any noise level.
        anchor = levels[..., RINGS - 3 : RINGS].mean(-1, keepdim=True)
        colour = blocks[..., :: BLOCK**2] / BLOCK
        first = torch.full_like(anchor, last is None)
        guess = self.network(torch.cat([(levels - anchor) / 2, anchor / 4 + 2, 2 * colour - 1, first], -1))
        return (8 * torch.tanh(guess[..., :1] / 4)).exp(), anchor + guess[..., 1:]


def unclip(picture: Tensor, level: Tensor) -> Tensor:
    """Undo, in an RGB estimate, the shift of the mean that comes from clipping noise at black and at white.

    Black under clipped noise averages 0.4 σ. The curve is a fit to the inverse of the clipped Gaussian's mean.
    """
    if native.serves(picture, level):
        restored = picture.new_empty(picture.shape)
        for target, source, levels in zip(restored, picture, level.tolist(), strict=True):
            native.call("unclip", target, source, source.numel(), levels[0], levels[-1], _UNCLIP_RATE)
        return restored
    dark = level[:, 0, None, None, None]
    bright = level[:, -1, None, None, None]
    lift = (picture * (-_UNCLIP_RATE / dark)).clamp_(-30, 0).exp2_()
    drop = torch.addcmul(-_UNCLIP_RATE / bright, picture, _UNCLIP_RATE / bright).clamp_(-30, 0).exp2_()
    return torch.addcmul(picture, dark, lift, value=-1).addcmul_(bright, drop).clamp_(0, 1)


def noise_level(profile: Tensor) -> Tensor:
    """The standard deviation at mid grey, before clipping: (batch,)."""
    return (profile[:, BRIGHTNESSES // 2, -1] / 2).exp()


def luma_variance(profile: Tensor) -> Tensor:
    """The variance of all the damage in the luma, over its bands and the middle brightnesses: (batch,)."""
    return profile[:, 1:-1, : BANDS // 2].exp().mean((1, 2))

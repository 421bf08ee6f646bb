"""Estimating damage of any kind: noise of any spectrum, and a codec's error."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.video.networks.format1.noise import BLOCK, BRIGHTNESSES, FLOOR, RINGS, NoiseBands, NoiseEstimator
from pkf_torch.video.ops.imaging import GREY

# Each band's distance from zero frequency, in cycles per pixel, and its columns for luma and for chroma.
# Format 1's bands keep their places.
_RADII = (0.03, 0.1, 0.2, 0.32, 0.54)
LUMA_BANDS = [6, 0, 7, 1, 2]
CHROMA_BANDS = [8, 3, 9, 4, 5]
# The column of the part of the error that a codec made. Those after it have no set meaning: training finds them one.
CODEC = 10
_FREE = 5
_PLAIN_NOISE = 3 / 255
_CUES = 8 * RINGS + 14


class DamageBands(NoiseBands):
    count = 2 * len(_RADII)
    columns = count + 1 + _FREE + 1
    tile_inputs = columns + 1
    chroma_columns = CHROMA_BANDS

    def weights(self, radius: Tensor, *, chroma: bool) -> Tensor:
        knots = torch.tensor(_RADII)
        above = torch.bucketize(radius, knots).clamp(1, len(knots) - 1)
        share = ((radius - knots[above - 1]) / knots.diff()[above - 1]).clamp(0, 1)
        columns = torch.eye(self.count)[CHROMA_BANDS if chroma else LUMA_BANDS]
        return torch.lerp(columns[above - 1], columns[above], share[:, None])

    def clipped_level(self, profile: Tensor) -> Tensor:
        """A codec drops much of the noise before the colours are clipped."""
        coded_share = (profile[..., CODEC] - profile[..., -1]).clamp_max(5).exp()
        return super().clipped_level(profile) * (1 + (2.5 * coded_share).square()).rsqrt()

    def white(self, log_var: Tensor) -> Tensor:
        profile = super().white(log_var).clone()
        profile[..., CODEC] = math.log(FLOOR)
        return profile


def heeded(profile: Tensor, caution: Tensor) -> Tensor:
    """The profile with its levels raised by the share `caution`, if a codec has reshaped noise."""
    noise, codec = (profile[:, BRIGHTNESSES // 2, column, None, None] for column in (-1, CODEC))
    # From a half to three quarters of the noise's level, the codec goes from keeping the noise to reshaping it.
    coded = (4 * ((codec - noise) / 2).exp() - 2).clamp(0, 1)
    noisy = (noise - 2 * math.log(_PLAIN_NOISE)).sigmoid()
    return profile + 2 * (caution * coded * noisy).log1p()


def _trust(score: Tensor) -> Tensor:
    """It is bounded, or in a large frame a few odd blocks would outvote all the rest."""
    return (2.5 * torch.tanh(score / 2)).exp()


class _Judge(nn.Module):
    """Reads each block, then reads it again beside what the whole frame shows."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.entry = nn.Sequential(nn.Linear(_CUES, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.attention = nn.Linear(width, 2)
        self.whole = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, width))
        self.own = nn.Linear(width, width)
        self.exit = nn.Linear(width, outputs)

    def forward(self, cues: Tensor, present: Tensor) -> Tensor:
        hidden = self.entry(cues)
        shares = _trust(self.attention(hidden)) * present
        pooled = (shares / shares.sum(1, keepdim=True)).mT @ hidden
        return self.exit(functional.silu(self.own(hidden) + self.whole(pooled.flatten(1))[:, None]))


class DamageEstimator(NoiseEstimator):
    """A codec leaves many coefficients at zero on its own grid of blocks, and few on a grid half a block away."""

    layout = DamageBands()
    lines: Tensor

    def __init__(self, most_blocks: int, width: int) -> None:
        super().__init__(most_blocks, width)
        # A block's mean, and the frequencies that streaks along its rows and along its columns have.
        lines = torch.zeros(3, BLOCK, BLOCK)
        lines[0, 0, 0] = 1
        lines[1, 1:, 0] = 1 / (BLOCK - 1)
        lines[2, 0, 1:] = 1 / (BLOCK - 1)
        lines = lines.flatten(1).T
        self.register_buffer("lines", torch.block_diag(lines, lines.repeat(2, 1) / 2), persistent=False)

    def _new_network(self, width: int) -> nn.Module:
        return _Judge(width, 1 + self.layout.columns)

    def _guess(self, frame: Tensor, blocks: Tensor, last: Tensor | None, present: Tensor) -> tuple[Tensor, Tensor]:
        luma = slice(BLOCK**2)
        energy = blocks.square() + FLOOR
        change = energy if last is None else (blocks - last).square() / 2 + FLOOR
        shifted = self._shifted_luma(frame).square() + FLOOR
        rings = self.rings[luma, :RINGS]
        levels = [(energy @ self.rings).log(), (change @ self.rings).log(), (shifted @ rings).log()]
        # The mean of the logarithms falls when many coefficients are zero.
        levels += [part[..., luma].log() @ rings for part in (energy, change, shifted)]
        streaks = (change @ self.lines).log()
        anchor = levels[0][..., 1:RINGS].mean(-1, keepdim=True)
        relative = (torch.cat([*levels, streaks], -1) - anchor) / 2
        colour = blocks[..., :: BLOCK**2] / BLOCK
        chroma = (energy[..., BLOCK**2 :].unflatten(-1, (2, -1))[..., 1:].mean(-1)).log()
        first = torch.full_like(anchor, last is None)
        overall = [anchor / 4 + 2, 2 * colour - 1, (chroma - anchor) / 2, first, (anchor - math.log(FLOOR)).neg().exp()]
        guess = self.network(torch.cat([relative, *overall], -1), present)
        log_var = anchor + 3 * guess[..., 1:]
        return _trust(guess[..., :1]), math.log(FLOOR) - 1 + functional.softplus(log_var - math.log(FLOOR) + 1, 2)

    def _shifted_luma(self, frame: Tensor) -> Tensor:
        """The spectra of the blocks half a block down and to the right of those sampled, mirrored at the edges."""
        step = self.step(frame)
        for axis in (2, 3):
            last = frame.shape[axis] - 1
            starts = torch.arange(BLOCK // 2, last - BLOCK // 2 + 2, step, device=frame.device)
            places = (starts[:, None] + torch.arange(BLOCK, device=frame.device)).flatten()
            frame = frame.index_select(axis, last - (last - places).abs())
            frame = frame.sum(1, keepdim=True) if axis == 2 else frame
        blocks = frame.unfold(2, BLOCK, BLOCK).unfold(3, BLOCK, BLOCK)
        return blocks.flatten(1, 3).flatten(2) @ self.cosines * GREY

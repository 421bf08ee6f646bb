"""Estimating damage of any kind: noise of any spectrum, and a codec's error."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.imaging import GREY
from pkf_torch.video.models.spectral.blocks import BLOCK, RINGS, BlockEstimator
from pkf_torch.video.models.spectral.layers import named_weights, zero_initialised
from pkf_torch.video.models.spectral.profile import FLOOR

_SPECTRAL_FEATURES = 8 * RINGS + 14
_SPARSITY_FEATURES = 8
_MOTION_FEATURES = 2 * RINGS + 2


def _trust(score: Tensor) -> Tensor:
    """It is bounded, or in a large frame a few odd blocks would outvote all the rest."""
    return (2.5 * torch.tanh(score / 2)).exp()


class BlockAttention(nn.Module):
    """Encodes each block's features, pools them over the frame by attention, and decodes each block beside the pool."""

    def __init__(self, width: int, outputs: int, pixel_features: int) -> None:
        super().__init__()
        self.entry = nn.Sequential(nn.Linear(_SPECTRAL_FEATURES, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.residual = None
        if pixel_features:
            self.residual = nn.Sequential(
                nn.Linear(_SPECTRAL_FEATURES + pixel_features, width),
                nn.SiLU(),
                nn.Linear(width, width),
                nn.SiLU(),
                zero_initialised(nn.Linear(width, width)),
            )
        self.attention = nn.Linear(width, 2)
        self.whole = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, width))
        self.own = nn.Linear(width, width)
        self.exit = nn.Linear(width, outputs)

    def forward(self, features: Tensor, present: Tensor) -> Tensor:
        hidden = self._encoded(features)
        shares = _trust(self.attention(hidden)) * present
        pooled = (shares / shares.sum(1, keepdim=True)).mT @ hidden
        return self._decoded(hidden, self.whole(pooled.flatten(1)))

    def _encoded(self, features: Tensor) -> Tensor:
        if self.residual is None:
            return self.entry(features)
        first, _, second, _ = self.entry
        third, _, fourth, _, fifth = self.residual
        weights = named_weights(entry0=first, entry2=second, residual0=third, residual2=fourth, residual4=fifth)
        if native.is_supported("encode_blocks", features, *weights.values(), width=self.own.in_features):
            return native.call("encode_blocks", features=features.mT, **weights)
        return self.entry(features[..., :_SPECTRAL_FEATURES]) + self.residual(features)

    def _decoded(self, hidden: Tensor, whole: Tensor) -> Tensor:
        weights = named_weights(own=self.own, last=self.exit)
        if native.is_supported("decode_blocks", hidden, whole, *weights.values(), width=self.own.in_features):
            return native.call("decode_blocks", hidden=hidden, whole=whole, **weights).mT
        return self.exit(functional.silu(self.own(hidden) + whole[:, None]))


class DamageEstimator(BlockEstimator):
    """Reads each block's spectrum, and that of its change since the last frame.

    A codec leaves many coefficients at zero on its own grid of blocks, and few on a grid half a block away.
    With `sparsity` it also reads the pixels: text and snow leave most of them alone, and noise none.
    With `uses_motion` it also reads the change along the motion, which texture lacks and noise does not.
    """

    lines: Tensor

    def __init__(self, most_blocks: int, width: int, *, sparsity: bool, uses_motion: bool = False) -> None:
        super().__init__(most_blocks)
        self.sparsity = sparsity
        self.uses_motion = uses_motion
        pixel_features = (_SPARSITY_FEATURES if sparsity else 0) + (_MOTION_FEATURES if uses_motion else 0)
        self.network = BlockAttention(width, 1 + self.layout.columns, pixel_features)
        # A block's mean, and the frequencies that streaks along its rows and along its columns have.
        lines = torch.zeros(3, BLOCK, BLOCK)
        lines[0, 0, 0] = 1
        lines[1, 1:, 0] = 1 / (BLOCK - 1)
        lines[2, 0, 1:] = 1 / (BLOCK - 1)
        lines = lines.flatten(1).T
        self.register_buffer("lines", torch.block_diag(lines, lines.repeat(2, 1) / 2), persistent=False)

    def _guess(
        self, frame: Tensor, blocks: Tensor, last: Tensor | None, moved: Tensor | None, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        features, anchor = self._features(frame, blocks, last, moved)
        guess = self.network(features, present)
        log_var = anchor + 3 * guess[..., 1:]
        return _trust(guess[..., :1]), math.log(FLOOR) - 1 + functional.softplus(log_var - math.log(FLOOR) + 1, 2)

    def _features(
        self, frame: Tensor, blocks: Tensor, last: Tensor | None, moved: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """What the network is shown of each block, and the log energy that most of that is relative to."""
        luma = slice(BLOCK**2)
        rings = self.rings[luma, :RINGS]
        given = {"frame": frame, "blocks": blocks, "last": last, "moved": moved, "rings": rings.T}
        sides = {"height": frame.shape[2], "width": frame.shape[3]}
        if native.is_supported("damage_features", frame, blocks, last, moved, rings, **sides):
            kinds = {"sparsity": self.sparsity, "motion": self.uses_motion}
            found, anchor = native.call(
                "damage_features", **given, **kinds, floor=FLOOR, grey=GREY, step=self.step(frame)
            )
            return found.mT, anchor
        energy = blocks.square() + FLOOR
        change = energy if last is None else (blocks - last).square() / 2 + FLOOR
        shifted = self._shifted_luma(frame).square() + FLOOR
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
        features = [relative, *overall]
        pixels = self._pixels(blocks) if self.sparsity or self.uses_motion else blocks
        if self.sparsity:
            step = pixels if last is None else self._pixels(blocks - last) / math.sqrt(2)
            features.append((_sparsity(pixels, step) - anchor) / 2)
        if self.uses_motion:
            features.append((self._along_motion(frame, pixels[:, :, 0], moved) - anchor) / 2)
        return torch.cat(features, -1), anchor

    def _pixels(self, blocks: Tensor) -> Tensor:
        """Spectra -> (batch, blocks, channels, BLOCK, BLOCK)."""
        return (blocks.unflatten(2, (-1, BLOCK**2)) @ self.cosines.T).unflatten(3, (BLOCK, BLOCK))

    def _along_motion(self, frame: Tensor, luma: Tensor, moved: Tensor | None) -> Tensor:
        """The log energies of each block's change along the motion, or of the block itself if it has no past."""
        change = luma
        if moved is not None:
            step = self.step(frame)
            before = moved.unfold(2, BLOCK, step).unfold(3, BLOCK, step).flatten(1, 3) / GREY
            change = _beyond_a_shift(luma - before, luma + before) / math.sqrt(2)
        change = change - change.mean((2, 3), keepdim=True)
        energy = (change.flatten(2) @ self.cosines).square() + FLOOR
        rings = self.rings[: BLOCK**2, :RINGS]
        return torch.cat([(energy @ rings).log(), energy.log() @ rings, _typical(change), _peak(change)], -1)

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


def _typical(values: Tensor) -> Tensor:
    """The mean log energy of each block, which is low if most of its values are small."""
    return (values.flatten(2).square() + FLOOR).log().mean(2, keepdim=True)


def _peak(values: Tensor) -> Tensor:
    return (values.flatten(2).square().amax(2, keepdim=True) + FLOOR).log()


def _sparsity(pixels: Tensor, change: Tensor) -> Tensor:
    across = pixels.diff(dim=-1)
    diagonal = across.diff(dim=-2)
    parts = [across[:, :, 0], pixels[:, :, 0].diff(dim=-2), diagonal[:, :, 0], diagonal[:, :, 1:]]
    parts += [change[:, :, 0], change[:, :, 1:]]
    return torch.cat([*map(_typical, parts), _peak(diagonal[:, :, 0]), _peak(change[:, :, 0])], -1)


def _beyond_a_shift(change: Tensor, picture: Tensor) -> Tensor:
    """What is left of each block's change once a small error in its motion is fitted."""
    for slope in torch.gradient(picture, dim=(2, 3)):
        share = (change * slope).sum((2, 3), keepdim=True) / (slope.square().sum((2, 3), keepdim=True) + FLOOR)
        change = change - share * slope
    return change

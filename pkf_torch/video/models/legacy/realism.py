"""The perceptual filters on the tile spectra of luma."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch.filters import elementwise
from pkf_torch.ops.tiles import energy
from pkf_torch.video.models.spectral.profile import hats
from pkf_torch.video.models.spectral.tile_layers import Readout
from pkf_torch.video.models.spectral.update import Update

# The exact perceptual filter keeps every error it ever made on a still background; this lets them fade.
_LEAK = 0.03
_AMPLIFIER_LEAK = 0.05
# A prime, so that the process noise's pattern does not repeat along a row of tiles.
_DRAWS = 1021
_MOST_BOOST = 2
# What heavier damage than this took was shapes, and grain is no likeness of those.
_HEAVY_DAMAGE = 8 / 255
_RINGS = 7
_FEATURES = 3


class _RadialReadout(nn.Module):
    """A readout whose weights depend only on the distance from zero frequency, and smoothly.

    With weights of their own, a few coefficients take all the grain, and it looks like woven cloth.
    """

    shares: Tensor

    def __init__(self, width: int, radius: Tensor, bias: float) -> None:
        super().__init__()
        self.rings = Readout(width, _RINGS, (0.0,) * _FEATURES, bias)
        self.register_buffer("shares", hats(radius, 0, 0.6, _RINGS), persistent=False)

    def forward(self, summary: Tensor, features: Sequence[Tensor]) -> Tensor:
        weight, *slopes, bias = (self.shares @ self.rings.table()).split([len(summary), *[1] * _FEATURES, 1], 1)
        total = torch.addmm(bias, weight, summary)
        for slope, feature in zip(slopes, features, strict=True):
            total.addcmul_(slope, feature.flatten(1))
        return total.view(features[0].shape)


class GrainStage(nn.Module):
    """Carries the offset from the Kalman estimate to the perceptual one: d = a d + (√(Q / M) − 1) u + q.

    u is the change in the refined estimate, from which blocks and ringing are gone. The process noise q supplies the
    variance that u lacks, as after a codec. It is drawn from a fixed table, so the same frames give the same output.
    """

    process_noise: Tensor

    def __init__(self, radius: Tensor, width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(width, width // 2)
        self.boost = _RadialReadout(width // 2, radius, -3.0)
        self.fresh = _RadialReadout(width // 2, radius, -4.0)
        self.decay = _RadialReadout(width // 2, radius, 1.0)
        # NumPy promises that this generator's stream never changes.
        table = np.random.RandomState(0).standard_normal((2 * len(radius), _DRAWS))
        self.register_buffer("process_noise", torch.tensor(table, dtype=torch.float32), persistent=False)

    def forward(self, offset: Tensor | None, change: Tensor, update: Update, precision: Tensor, age: Tensor) -> Tensor:
        """The spectra of the last frame's offset, if there was one -> those of this frame's.

        `precision` is the damage's at each coefficient, and `age`, (batch,), counts the frames.
        """
        summary = self.narrow(update.summary.T).relu_().T
        surprise = torch.addcmul(precision.new_full((), 0.03), energy(change), precision).log()
        features = [update.strength, surprise, update.gain]
        # Both terms are bounded by the damage, which leaves clean footage as it is.
        factor = 1 + _MOST_BOOST * self.boost(summary, features).sigmoid_() * (-surprise.relu() / 2).exp()
        decay = self.decay(summary, features).sigmoid_() * (1 - _LEAK)
        spread = self.fresh(summary, features).sigmoid_() * (precision + _HEAVY_DAMAGE**-2).rsqrt() * 2
        offset = torch.zeros_like(change) if offset is None else offset
        offset = elementwise.advance_offset(offset, decay[:, None, None], factor[:, None, None], change)
        return torch.addcmul(offset, spread[:, None, None], self._process_noise(change, age))

    def _process_noise(self, like: Tensor, age: Tensor) -> Tensor:
        tile = torch.arange(like.shape[-2] * like.shape[-1], device=like.device)
        turn = (389 * age[:, None]) % (_DRAWS - 1) + 1
        chosen = (tile * turn + tile // _DRAWS * 211 + age[:, None] % _DRAWS * 97) % _DRAWS
        return self.process_noise.index_select(1, chosen.flatten()).view(like.shape)


class PerceptualStage(nn.Module):
    """Carries the offset from the Kalman estimate to the perceptual one.

    The a and Q that give the least error understate how much real footage varies, so this stage predicts its own.
    Q is the update's variance M plus at most the noise's, which leaves clean footage as it is.
    """

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(width, width // 3)
        self.missing = Readout(width // 3, count, (0.3,), -4.0)
        self.decay = Readout(width // 3, count, (0.0,), 1.0)

    def forward(self, offset: Tensor | None, update: Update) -> Tensor:
        """The spectra of the last frame's offset, if there was one -> those of this frame's."""
        summary, features = self.narrow(update.summary.T).relu_().T, [update.strength]
        change_var = update.gain * update.prior_var
        factor = elementwise.amplification(change_var + self.missing(summary, features).sigmoid_(), change_var)
        decay = self.decay(summary, features).sigmoid_() * (1 - _AMPLIFIER_LEAK)
        offset = torch.zeros_like(update.change) if offset is None else offset
        return elementwise.advance_offset(offset, decay[:, None, None], factor[:, None, None], update.change)

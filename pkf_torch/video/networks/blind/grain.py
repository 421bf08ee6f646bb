"""The perceptual filter for damage that leaves nothing to amplify, as a codec's does."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch.filters import elementwise
from pkf_torch.video.networks.format1.layers import Readout
from pkf_torch.video.networks.format1.noise import hats
from pkf_torch.video.networks.format1.update import Update
from pkf_torch.video.ops.tiles import energy

# The exact perceptual filter keeps every error it ever made on a still background; this lets them fade.
_LEAK = 0.03
# A prime, so that the shocks' pattern does not repeat along a row of tiles.
_SHOCKS = 1021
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
    """Carries the offset from the Kalman estimate to the perceptual one: d = a d + (√(Q / M) − 1) u + shock.

    u is the change in the refined estimate, from which blocks and ringing are gone. The shock supplies the variance
    that u lacks. It is drawn from a fixed table, so the same frames always give the same output.
    """

    shocks: Tensor

    def __init__(self, radius: Tensor, width: int) -> None:
        super().__init__()
        self.narrow = nn.Linear(width, width // 2)
        self.boost = _RadialReadout(width // 2, radius, -3.0)
        self.fresh = _RadialReadout(width // 2, radius, -4.0)
        self.decay = _RadialReadout(width // 2, radius, 1.0)
        # NumPy promises that this generator's stream never changes.
        table = np.random.RandomState(0).standard_normal((2 * len(radius), _SHOCKS))
        self.register_buffer("shocks", torch.tensor(table, dtype=torch.float32), persistent=False)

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
        return torch.addcmul(offset, spread[:, None, None], self._shocks(change, age))

    def _shocks(self, like: Tensor, age: Tensor) -> Tensor:
        tile = torch.arange(like.shape[-2] * like.shape[-1], device=like.device)
        turn = (389 * age[:, None]) % (_SHOCKS - 1) + 1
        chosen = (tile * turn + tile // _SHOCKS * 211 + age[:, None] % _SHOCKS * 97) % _SHOCKS
        return self.shocks.index_select(1, chosen.flatten()).view(like.shape)

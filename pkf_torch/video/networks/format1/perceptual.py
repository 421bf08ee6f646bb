"""The perceptual filter on the tile spectra of luma."""

import torch
from torch import Tensor, nn

from pkf_torch.filters import elementwise
from pkf_torch.video.networks.format1.layers import Readout
from pkf_torch.video.networks.format1.update import Update

# The exact perceptual filter keeps every error it ever made on a still background; this lets them fade.
_LEAK = 0.05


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
        decay = self.decay(summary, features).sigmoid_() * (1 - _LEAK)
        offset = torch.zeros_like(update.change) if offset is None else offset
        return elementwise.advance_offset(offset, decay[:, None, None], factor[:, None, None], update.change)

"""What clipping at black and at white does to noise."""

import torch
from torch import Tensor

from pkf_torch import native

_UNCLIP_RATE = 3.33
_SAMPLED_ROWS = 4
# Video keeps some levels beyond black and white, and they say nothing of its noise.
_HEADROOM = 0.02
_NO_NOISE = 1e-4


def clipped_level(frame: Tensor, level: Tensor) -> Tensor:
    """The noise's `level`, (batch, brightnesses), or next to none if it reaches past black or white in the frame."""
    rows = frame.detach()[:, :, ::_SAMPLED_ROWS]
    if native.is_supported("clipped_level", rows, level):
        return native.call("clipped_level", rows=rows, levels=level, headroom=_HEADROOM, no_noise=_NO_NOISE)
    beyond = torch.maximum(-rows.amin((1, 2, 3)), rows.amax((1, 2, 3)) - 1)[:, None]
    return torch.where(beyond > level.amax(1, keepdim=True) + _HEADROOM, _NO_NOISE, level)


def unclip(picture: Tensor, level: Tensor) -> Tensor:
    """Undo, in an RGB estimate, the shift of the mean that comes from clipping noise at black and at white.

    Black under clipped noise averages 0.4 σ. The curve is a fit to the inverse of the clipped Gaussian's mean.
    """
    if native.is_supported("unclip", picture, level):
        return native.call("unclip", pictures=picture, levels=level, rate=_UNCLIP_RATE)
    dark = level[:, 0, None, None, None]
    bright = level[:, -1, None, None, None]
    restored = torch.addcmul(picture, dark, _fading(picture * (-_UNCLIP_RATE / dark)), value=-1)
    return restored.addcmul_(bright, _fading((picture - 1).mul_(_UNCLIP_RATE / bright))).clamp_(0, 1)


def _fading(powers: Tensor) -> Tensor:
    return powers.clamp_(-30, 0).exp2_()

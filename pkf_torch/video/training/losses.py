"""What training minimises. Clips are (time, batch, channels, height, width)."""

import math

import torch
from torch import Tensor

from pkf_torch.ops.yuv import BT601
from pkf_torch.video.models.spectral.blocks import BlockEstimator
from pkf_torch.video.models.spectral.profile import CODEC, FLOOR, brightness_weights
from pkf_torch.video.training.damage import Clips

# Without a floor, clean and flat clips give gradients fifteen times the others', and drown them.
_ERROR_FLOOR = (1.5 / 255) ** 2
_PULSE_WEIGHT = 0.4


def log_errors(output: Tensor, clean: Tensor, steadiness: Tensor | None = None, floor: float = _ERROR_FLOOR) -> Tensor:
    """The log of each clip's squared error, so that a decibel counts the same at every level of damage.

    The luma that a codec stores counts once more, since the eye is keenest there.
    `steadiness` is each clip's weight on the change of its error from frame to frame.
    """
    error = output - clean
    squared = error.square().mean((0, 2, 3, 4))
    red, blue = BT601
    luma = red * error[:, :, 0] + (1 - red - blue) * error[:, :, 1] + blue * error[:, :, 2]
    squared = (squared + luma.square().mean((0, 2, 3))) / 2
    if steadiness is not None:
        squared = squared + steadiness * error.diff(dim=0).square().mean((0, 2, 3, 4))
    return (squared + floor).log()


def steadiness_of(clips: Clips) -> Tensor:
    """A codec holds noise still and renews it at each key frame. The eye sees that pulse far more than its error."""
    least = math.log(2 * FLOOR)
    return _PULSE_WEIGHT * ((clips.codec_log_var[0] > least) & (clips.log_var[0].amax(-1) > least))


def band_loss(estimator: BlockEstimator, profile: Tensor, clean: Tensor, damaged: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log-likelihood of each frame's true error under the profile, and each block's brightnesses."""
    blocks = estimator.spectra(damaged)
    shares = brightness_weights(estimator.brightness(blocks))
    expected = shares @ profile[..., : estimator.layout.count]
    excess = ((blocks - estimator.spectra(clean)).square() @ estimator.bands + FLOOR).log() - expected
    return (torch.where(excess < 1, excess.clamp_max(1).exp(), math.e * excess) - excess).mean((1, 2)), shares


def noise_loss(estimator: BlockEstimator, profile: Tensor, clips: Clips, time: int) -> Tensor:
    """`band_loss`, and the misfit of the levels that the profile reports."""
    likelihood, shares = band_loss(estimator, profile, clips.clean[time], clips.damaged[time])
    misfit = (profile[..., -1] - clips.log_var[time]).abs()
    if estimator.layout.columns > CODEC:
        misfit = misfit + (profile[..., CODEC] - clips.codec_log_var[time, :, None]).abs() / 4
    return likelihood + (shares @ misfit[..., None]).mean((1, 2)) / 2

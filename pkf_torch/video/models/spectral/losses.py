"""The losses of the damage estimate, and of flicker. Clips are (time, batch, channels, height, width)."""

import math

import torch
from torch import Tensor

from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.models.spectral.blocks import BlockEstimator
from pkf_torch.video.models.spectral.profile import CODEC, FLOOR, brightness_weights

_PULSE_WEIGHT = 0.4


def pulsing(output: Tensor, clips: Clips) -> Tensor:
    """What each clip's squared error is raised by, for the error's change from frame to frame.

    A codec holds noise still and renews it at each key frame. The eye sees that pulse far more than its error.
    """
    least = math.log(2 * FLOOR)
    is_coded_noise = (clips.codec_log_var[0] > least) & (clips.log_var[0].amax(-1) > least)
    change = (output - clips.clean).diff(dim=0).square().sum(0).mean((1, 2, 3)) / max(len(output) - 1, 1)
    return _PULSE_WEIGHT * is_coded_noise * change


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

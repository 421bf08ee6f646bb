"""What training minimises. Clips are (time, batch, channels, height, width)."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.metrics.perception import high_pass
from pkf_torch.ops.imaging import constants, downsample
from pkf_torch.ops.yuv import BT601
from pkf_torch.video.networks.blocks import BlockEstimator
from pkf_torch.video.networks.profile import CODEC, FLOOR, brightness_weights
from pkf_torch.video.training.damage import Clips

# Without a floor, clean and flat clips give gradients fifteen times the others', and drown them.
_ERROR_FLOOR = (1.5 / 255) ** 2
_FAINTEST_DETAIL = (0.5 / 255) ** 2
# Of detail and of flicker, at full size and at half size, beside the log of the squared error.
_REALISM_WEIGHTS = (3.5, 1.5, 0.6, 0.3)
_RIPPLE_WEIGHT = 2.0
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


def realism_loss(output: Tensor, clean: Tensor, aims: Tensor | None = None) -> Tensor:
    """For each clip, how far the energies of detail and of its change are from the clean one's, at two scales.

    `aims` scales each clean clip's energies.
    """

    def log_energies(clip: Tensor) -> Tensor:
        rows = []
        for pictures in (clip, downsample(clip, 2)):
            detail = high_pass(pictures)
            # A still picture has no flicker, so its detail counts twice.
            for values in (detail, detail.diff(dim=0) if len(detail) > 1 else detail):
                rows.append(functional.adaptive_avg_pool2d(values.square().mean((0, 2)), 2))
        return (torch.stack(rows) + _FAINTEST_DETAIL).log()

    wanted = log_energies(clean if aims is None else clean * aims.sqrt()[:, None, None, None])
    misfit = functional.smooth_l1_loss(log_energies(output), wanted, reduction="none", beta=0.3)
    # Energy alone could be met by a ripple of one frequency, so the spectrum must have the clean one's shape.
    ratios = _log_spectrum(output) - _log_spectrum(clean)
    unevenness = (ratios - ratios.mean((1, 2), keepdim=True)).square().mean((1, 2))
    return constants(_REALISM_WEIGHTS, misfit) @ misfit.mean((2, 3)) + _RIPPLE_WEIGHT * unevenness


def _log_spectrum(clips: Tensor) -> Tensor:
    """The log power of each clip's grey level at each frequency of a 16 × 16 block."""
    window = torch.hann_window(16, device=clips.device)
    blocks = clips.mean(2).unfold(2, 16, 16).unfold(3, 16, 16)
    spectra = torch.fft.rfft2(
        (blocks - blocks.mean((-2, -1), keepdim=True)) * (window[:, None] * window / window.square().sum())
    )
    return (torch.view_as_real(spectra).square().sum(-1).mean((0, 2, 3)) + _FAINTEST_DETAIL).log()

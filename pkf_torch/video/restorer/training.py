"""Training the restorer on generated clips: first the Kalman filter and the noise estimate, then realism and size."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters.contract import detach
from pkf_torch.learning.trainer import train
from pkf_torch.metrics.perception import high_pass
from pkf_torch.video.degradations import Compression, Noise
from pkf_torch.video.imaging import blur, mix_channels, opponent_matrix, resize, shrink
from pkf_torch.video.restorer.network import Belief, Network
from pkf_torch.video.restorer.noise import (
    BANDS,
    BRIGHTNESSES,
    FLOOR,
    NoiseState,
    brightness_weights,
    unclip,
    white_profile,
)
from pkf_torch.video.restorer.upscaler import Upscaler
from pkf_torch.video.scenes import Dice, SceneMaker

SIZE = 64
_BATCH = 8
_CHUNK = 4
_LENGTHS = (4, 8, 16, 24, 40)
# Consecutive steps come from different batches of clips, each of which goes on where it stopped.
_LANES = 8
_ERROR_FLOOR = (1 / 255) ** 2
_FAINTEST_DETAIL = (0.5 / 255) ** 2
# Of detail and of flicker, at full size and at half size, beside the log of the squared error.
_REALISM_WEIGHTS = (3.5, 1.5, 0.6, 0.3)
_RIPPLE_WEIGHT = 2.0


class Clips(NamedTuple):
    """Time comes first, then the batch."""

    clean: Tensor
    noisy: Tensor
    log_var: Tensor  # of the noise before clipping, at each brightness
    told: Tensor  # whether the filter is told the level, as by `sigma=`


Spoiler = Callable[[Dice, Tensor], Clips]


class Lane(NamedTuple):
    clips: Clips
    noise: NoiseState | None = None
    belief: Belief | None = None


class Outcome(NamedTuple):
    loss: Tensor
    error: Tensor  # the log of the squared error, which is part of the loss
    lane: Lane


def spoil(dice: Dice, clean: Tensor) -> Clips:
    """Add noise as cameras do: it may grow with brightness, be correlated, change level, and pass through a codec."""
    sigma = dice.scale(0.1, 6) if dice.chance(0.2) else dice.scale(6, 65)
    plain = dice.chance(0.55)
    noise = Noise(sigma / 255, shot=dice.uniform(0.3, 0.95) if not plain and dice.chance(0.5) else 0)
    grain = dice.normal(*clean.shape)
    if not plain and dice.chance(0.25):
        grain = torch.lerp(grain, grain[:, :1], dice.uniform(0.2, 1))
    if not plain and dice.chance(0.3):
        grain = torch.lerp(grain, blur(grain), dice.uniform(0.3, 1))
    strength = torch.ones(len(clean), 1)
    if dice.chance(0.1):
        strength[dice.index(0, len(clean)) :] = dice.scale(0.3, 1.5)
    noisy = (clean + strength[..., None, None] * noise.level(clean) * grain / grain.std()).clamp(0, 1)
    if not plain and dice.chance(0.6):
        noisy = Compression(dice.uniform(12, 24), speed="faster")(noisy)
    log_var = ((strength * noise.level(torch.linspace(0, 1, BRIGHTNESSES))).square() + FLOOR).log()
    told = torch.full((len(clean),), plain and dice.chance(0.4))
    return Clips(clean, (noisy * 255).round() / 255, log_var, told)


def draw_clips(scenes: SceneMaker, dice: Dice, length: int, device: torch.device, spoiler: Spoiler = spoil) -> Clips:
    clips = [spoiler(dice, scenes.clip(dice, length, SIZE)) for _ in range(_BATCH)]
    return Clips(*(torch.stack(parts, 1).to(device) for parts in zip(*clips, strict=True)))


def _noise_loss(network: Network, profile: Tensor, clips: Clips, time: int) -> Tensor:
    """The negative log-likelihood of the true noise under the profile, and the error of its level before clipping."""
    clean = network.noise.spectra(clips.clean[time])
    noisy = network.noise.spectra(clips.noisy[time])
    shares = brightness_weights(network.noise.brightness(noisy))
    excess = ((noisy - clean).square() @ network.noise.bands + FLOOR).log() - shares @ profile[..., :BANDS]
    likelihood = torch.where(excess < 1, excess.clamp_max(1).exp(), math.e * excess) - excess
    level = (shares @ (profile[..., -1] - clips.log_var[time]).abs()[..., None]).mean()
    return likelihood.mean() + level / 2


def _realism_loss(output: Tensor, clean: Tensor) -> Tensor:
    """How far the energies of detail and of its change are from the clean clip's, at two scales, in each quarter."""

    def log_energies(clip: Tensor) -> Tensor:
        rows = []
        for pictures in (clip, shrink(clip, 2)):
            detail = high_pass(pictures)
            for values in (detail, detail.diff(dim=0)):
                rows.append(functional.adaptive_avg_pool2d(values.square().mean((0, 2)), 2))
        return (torch.stack(rows) + _FAINTEST_DETAIL).log()

    misfit = functional.smooth_l1_loss(log_energies(output), log_energies(clean), reduction="none", beta=0.3)
    # Energy alone could be met by a ripple of one frequency, so the spectrum must have the clean one's shape.
    ratios = _log_spectrum(output) - _log_spectrum(clean)
    unevenness = (ratios - ratios.mean((1, 2), keepdim=True)).square().mean()
    return misfit.mean((1, 2, 3)) @ misfit.new_tensor(_REALISM_WEIGHTS) + _RIPPLE_WEIGHT * unevenness


def _log_spectrum(clips: Tensor) -> Tensor:
    """The log power of each clip's grey level at each frequency of a 16 × 16 block."""
    window = torch.hann_window(16, device=clips.device)
    blocks = clips.mean(2).unfold(2, 16, 16).unfold(3, 16, 16)
    spectra = torch.fft.rfft2(
        (blocks - blocks.mean((-2, -1), keepdim=True)) * (window[:, None] * window / window.square().sum())
    )
    return (torch.view_as_real(spectra).square().sum(-1).mean((0, 2, 3)) + _FAINTEST_DETAIL).log()


def advance(network: Network, lane: Lane, frames: int, *, perceptual: bool) -> Outcome:
    """The loss on a lane's next frames, and what is left of the lane."""
    clips, noise, belief = lane
    outputs, noise_loss = [], clips.clean.new_zeros(())
    for time in range(frames):
        seen = clips.noisy[time]
        profile, noise = network.noise(seen, noise)
        if not perceptual:
            noise_loss = noise_loss + _noise_loss(network, profile, clips, time) / frames
        told = clips.told[time, :, None, None]
        profile = torch.where(told, white_profile(clips.log_var[time, :, 0]), profile.detach())
        belief = network(seen, profile, belief, perceptual=perceptual)
        outputs.append(unclip(network.picture(belief, float(perceptual)), profile))
    output, clean = torch.stack(outputs), clips.clean[:frames]
    error = ((output - clean).square().mean((0, 2, 3, 4)) + _ERROR_FLOOR).log().mean()
    loss = error + (_realism_loss(output, clean) if perceptual else noise_loss)
    return Outcome(loss, error, Lane(Clips(*(part[frames:] for part in clips)), detach(noise), detach(belief)))


def stream_loss(
    network: Network, scenes: SceneMaker, seed: int, *, perceptual: bool, spoiler: Spoiler = spoil
) -> Callable[[int], Tensor]:
    lanes: dict[int, Lane] = {}

    def loss(step: int) -> Tensor:
        lane = lanes.get(step % _LANES)
        if lane is None or not len(lane.clips.clean):
            dice = Dice(seed, 1 + perceptual, step)
            lane = Lane(
                draw_clips(scenes, dice, _LENGTHS[dice.index(0, len(_LENGTHS))], network.opponent.device, spoiler)
            )
        value, _, lanes[step % _LANES] = advance(network, lane, _CHUNK, perceptual=perceptual)
        return value

    return loss


def train_phase(
    network: Network, scenes: SceneMaker, checkpoint: Path, *, steps: int, seed: int, perceptual: bool
) -> list[float]:
    """Train the perceptual stage alone, or everything else. Returns the losses on clips drawn for validation."""
    network.train().requires_grad_(not perceptual).perceptual.requires_grad_(perceptual)
    held_out = [Lane(draw_clips(scenes, Dice(seed, 0, index), 12, network.opponent.device)) for index in range(6)]

    def validate() -> float:
        return sum(float(advance(network, lane, 12, perceptual=perceptual)[0]) for lane in held_out) / len(held_out)

    loss = stream_loss(network, scenes, seed, perceptual=perceptual)
    return train(
        network,
        loss,
        steps=steps,
        learning_rate=3e-3,
        validate=validate,
        every=250,
        checkpoint=checkpoint,
        progress=True,
    )


def train_upscaler(upscaler: Upscaler, scenes: SceneMaker, checkpoint: Path, *, steps: int, seed: int) -> None:
    """Its inputs stand in for restored frames: reduced, a little soft, and with a little noise left."""
    like = next(upscaler.parameters())

    def loss(step: int) -> Tensor:
        dice, pairs = Dice(seed, 3, step), []
        for _ in range(_BATCH):
            clip = scenes.clip(dice, 2, SIZE)
            small = shrink(clip, 2) if dice.chance(0.7) else resize(clip, (SIZE // 2,) * 2)
            small = torch.lerp(small, blur(small), dice.uniform(0, 0.2)) + dice.scale(0.2, 2) / 255 * dice.normal(
                *small.shape
            )
            pairs.append([mix_channels(opponent_matrix(), part) for part in (small, clip)])
        small, clean = (torch.stack(parts, 1).to(like) for parts in zip(*pairs, strict=True))
        estimate, offset = (part[:, :1].view_as(clean[:, :, :1]) for part in upscaler(small.flatten(0, 1)))
        real, clean = estimate.detach() + offset, clean[:, :, :1]
        errors = [
            ((output - clean).square().mean((0, 2, 3, 4)) + _ERROR_FLOOR).log().mean() for output in (estimate, real)
        ]
        return errors[0] + (errors[1] + _realism_loss(real, clean) / 4) / 4

    train(
        upscaler.train().requires_grad_(),
        loss,
        steps=steps,
        learning_rate=4e-3,
        every=250,
        checkpoint=checkpoint,
        progress=True,
    )

"""Running a network over damaged clips a few frames at a time, for truncated backpropagation."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import detach
from pkf_torch.video.networks.format1.noise import NoiseState, unclip
from pkf_torch.video.networks.network import Belief, Network
from pkf_torch.video.training.damage import Clips, Damager, damage
from pkf_torch.video.training.losses import log_error, noise_loss, realism_loss, steadiness_of
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.synthetic import ClipMaker

Phase = Literal["damage", "kalman", "perceptual"]

SIZE = 64
BATCH = 8
# Small clips give steady gradients. Large ones have fast motion, and busy parts beside plain ones.
_SIZES = {SIZE: 5, 96: 4, 128: 1}
_CHUNK = 3
_LENGTHS = (3, 3, 6, 12, 18, 30)
# Consecutive steps come from different batches of clips, each of which goes on where it stopped.
_STREAMS = 12
# Of the noise estimate's own loss, beside the log of the squared error.
NOISE_WEIGHT = 0.3


class Stream(NamedTuple):
    """What is left of a batch of clips, and the network's state after the frames before."""

    clips: Clips
    noise: NoiseState | None = None
    belief: Belief | None = None


class Outcome(NamedTuple):
    loss: Tensor
    error: Tensor  # the log of the squared error, which is part of the loss
    rest: Stream


def draw_clips(
    maker: ClipMaker, sampler: Sampler, length: int, like: Tensor, damager: Damager = damage, size: int = SIZE
) -> Clips:
    """Larger clips come in smaller batches."""
    count = round(BATCH * (SIZE / size) ** 2)
    clips = [damager(sampler, maker.clip(sampler, length, size)) for _ in range(count)]
    return Clips(*(torch.stack(parts, 1).to(like.device) for parts in zip(*clips, strict=True)))


def advance(network: Network, stream: Stream, frames: int, phase: Phase) -> Outcome:
    """The loss on a stream's next frames."""
    clips, noise, belief = stream
    layout = network.noise.layout
    perceptual = phase == "perceptual"
    outputs = []
    misfit = clips.clean.new_zeros(())
    for time in range(frames):
        seen = clips.damaged[time]
        profile, noise = network.noise(seen, noise)
        if not perceptual:
            misfit = misfit + noise_loss(network.noise, profile, clips, time) / frames
        if phase == "damage":
            outputs.append(seen)
            continue
        profile = torch.where(clips.told[time, :, None, None], layout.white(clips.log_var[time, :, 0]), profile)
        belief = network(seen, profile, belief, perceptual=perceptual)
        outputs.append(unclip(network.picture(belief, float(perceptual)), layout.clipped_level(profile.detach())))
    output = torch.stack(outputs)
    clean = clips.clean[:frames]
    error = log_error(output, clean) if perceptual else log_error(output, clean, clips.weight[0], steadiness_of(clips))
    loss = error + (realism_loss(output, clean, clips.aim[0]) if perceptual else NOISE_WEIGHT * misfit)
    return Outcome(loss, error, Stream(Clips(*(part[frames:] for part in clips)), detach(noise), detach(belief)))


def stream_loss(
    network: Network, maker: ClipMaker, seed: int, phase: Phase, damager: Damager | None = None
) -> Callable[[int], Tensor]:
    """Another `damager` is given clips of SIZE only."""
    streams: dict[int, Stream] = {}

    def loss(step: int) -> Tensor:
        stream = streams.get(step % _STREAMS)
        if stream is None or not len(stream.clips.clean):
            sampler = Sampler(seed, len(phase), step)
            length = _LENGTHS[sampler.index(0, len(_LENGTHS))]
            size = sampler.choice(_SIZES) if damager is None else SIZE
            stream = Stream(draw_clips(maker, sampler, length, network.opponent, damager or damage, size))
        value, _, streams[step % _STREAMS] = advance(network, stream, _CHUNK, phase)
        return value

    return loss

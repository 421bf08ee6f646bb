"""What each part of a restorer is trained to minimise, on a few frames of a batch of clips."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import bicubic, from_opponent
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.video.models.spectral.blocks import NoiseState
from pkf_torch.video.models.spectral.model import SpectralModel
from pkf_torch.video.models.spectral.network import Belief, Network
from pkf_torch.video.models.spectral.stages.denoise import Denoise
from pkf_torch.video.models.spectral.stages.enlarge import Enlarge
from pkf_torch.video.models.spectral.stages.smooth import Smooth
from pkf_torch.video.models.spectral.upscaler import Upscaler
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.choosing import unless_repeated
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Chain, Stage
from pkf_torch.video.stages.tuning import Tuning
from pkf_torch.video.training.damage import Clips
from pkf_torch.video.training.losses import log_errors, noise_loss, steadiness_of

# Of the damage estimate's own loss, beside the log of the squared error.
NOISE_WEIGHT = 0.3
# Most of enlarging's error lies in the few clips with fine detail, so the plain ones count for little.
_ENLARGING_FLOOR = (2.5 / 255) ** 2
# A crop's outer pixels have less around them than a frame's mostly do.
_BORDER = 2


class Outcome(NamedTuple):
    loss: Tensor
    scores: Tensor  # (batch,): for most phases, the log of each clip's squared error over that of its input
    state: Any


Objective = Callable[[Clips, Any], Outcome]


class FilterState(NamedTuple):
    frame: Tensor
    noise: NoiseState
    belief: Belief | None = None


def damage_profiles(
    network: Network, frames: Tensor, state: FilterState | None = None
) -> tuple[list[Tensor], FilterState]:
    """Each frame's profile, and the state with its old belief."""
    profiles = []
    for frame in frames:
        moved = None
        if state is not None and network.noise.uses_motion:
            last = state.frame.mean(1, keepdim=True)
            moved = warp(last, motion_between(last, frame.mean(1, keepdim=True)))
        profile, noise = network.noise(frame, None if state is None else state.noise, moved=moved)
        state = FilterState(frame, noise, None if state is None else state.belief)
        profiles.append(profile)
    assert state is not None
    return profiles, state


def _misfit(network: Network, profiles: list[Tensor], clips: Clips) -> Tensor:
    losses = [noise_loss(network.noise, profile, clips, time) for time, profile in enumerate(profiles)]
    return torch.stack(losses).mean(0)


def _filtered(network: Network, clips: Clips, state: FilterState | None) -> tuple[Tensor, list[Tensor], FilterState]:
    """The restored frames, the estimated profiles, and the state."""
    layout = network.noise.layout
    profiles, state = damage_profiles(network, clips.damaged, state)
    belief = state.belief
    outputs = []
    for time, (frame, estimated) in enumerate(zip(clips.damaged, profiles, strict=True)):
        given = layout.white(clips.log_var[time, :, 0])
        profile = torch.where(clips.is_level_given[time, :, None, None], given, estimated)
        belief = network(frame, profile, belief)
        outputs.append(network.unclipped(network.picture(belief), frame, profile.detach()))
    return torch.stack(outputs), profiles, state._replace(belief=belief)


def damage(model: SpectralModel, clips: Clips, state: FilterState | None) -> Outcome:
    profiles, state = damage_profiles(model.network, clips.damaged, state)
    misfit = _misfit(model.network, profiles, clips)
    return Outcome(misfit.mean(), misfit, state)


def kalman(model: SpectralModel, clips: Clips, state: FilterState | None) -> Outcome:
    output, profiles, state = _filtered(model.network, clips, state)
    misfit = _misfit(model.network, profiles, clips)
    steadiness = steadiness_of(clips)
    errors = log_errors(output, clips.clean, steadiness)
    loss = (clips.weight[0] * errors + NOISE_WEIGHT * misfit).mean()
    return Outcome(loss, errors - log_errors(clips.damaged, clips.clean, steadiness), state)


def through(stage: Stage[Any], pictures: list[Picture], memory: Any) -> tuple[list[Picture], Any]:
    outputs = []
    for picture in pictures:
        output, memory = stage.advance(picture, memory)
        outputs += [] if output is None else [output]
    return outputs, memory


@torch.no_grad()
def denoised(model: SpectralModel, clips: Clips, memory: Any) -> tuple[list[Picture], Any]:
    tuning = Tuning(realism=0, missing="planned")
    stage = Chain([Analyse(tuning), Denoise(model.network, tuning)], tuning)
    return through(stage, [Picture(frame) for frame in clips.damaged], memory)


def smoother(model: SpectralModel, clips: Clips, state: Any) -> Outcome:
    """Each step's frames are smoothed as if the clip ended with them."""
    pictures, state = denoised(model, clips, state)
    stage = Smooth(model.smoother, Denoise(model.network, Tuning(missing="planned")), len(pictures))
    _, queue = through(stage, pictures, None)
    output = torch.stack([picture.pixels for picture in stage.finish(queue)])
    errors = log_errors(output, clips.clean)
    return Outcome((clips.weight[0] * errors).mean(), errors - log_errors(clips.damaged, clips.clean), state)


def single_frame_part(model: SpectralModel) -> Upscaler:
    return getattr(model.upscaler, "single_frame", model.upscaler)


def upscaler(model: SpectralModel, clips: Clips, state: Any, *, alone: bool = False) -> Outcome:
    """The scale is that of the clips. With `alone`, only the part that takes each frame alone is used."""
    denoising, enlarging = state or (None, None)
    pictures, denoising = denoised(model, clips, denoising)
    network = single_frame_part(model) if alone else model.upscaler
    stage = Enlarge(network, clips.scale, tuning=Tuning(realism=0, missing="planned"))
    pictures, enlarging = through(stage, pictures, enlarging)
    return _enlarging_outcome([picture.pixels for picture in pictures], clips, (denoising, enlarging))


def fuser(model: SpectralModel, clips: Clips, state: Any) -> Outcome:
    """Each step's frames are fused as if the clip ended with them."""
    denoising, past = state or (None, None)
    pictures, denoising = denoised(model, clips, denoising)
    stage = Enlarge(model.upscaler, clips.scale, tuning=Tuning(realism=0, missing="planned"))
    entries = [stage.enter(picture, None) for picture in pictures]
    outputs = []
    for entry, backwards in zip(entries, reversed([*stage.backwards(entries)]), strict=True):
        step = functools.partial(stage.joined, entry, past, backwards)
        past = unless_repeated(entry.picture, stage.tuning, past, step)
        outputs.append(from_opponent(past.shown))
    return _enlarging_outcome(outputs, clips, (denoising, past))


def _enlarging_outcome(outputs: list[Tensor], clips: Clips, state: Any) -> Outcome:
    inner = slice(_BORDER, -_BORDER)
    output = torch.stack(outputs)[..., inner, inner]
    interpolated = torch.stack([bicubic(frame, clips.scale) for frame in clips.damaged])[..., inner, inner]
    clean = clips.clean[..., inner, inner]
    losses = log_errors(output, clean, floor=_ENLARGING_FLOOR)
    return Outcome(losses.mean(), losses - log_errors(interpolated, clean, floor=_ENLARGING_FLOOR), state)

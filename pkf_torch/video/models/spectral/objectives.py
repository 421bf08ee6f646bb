"""What each part of a restorer is trained to minimise, on a few frames of a batch of clips."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.imaging import from_opponent
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.runtime.hardware import has_bfloat16
from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.models.objective import ERROR_FLOOR, Objective, StepResult, log_errors
from pkf_torch.video.models.spectral.blocks import NoiseState
from pkf_torch.video.models.spectral.losses import band_loss, noise_loss, pulsing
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

# Of the damage estimate's own loss, beside the log of the squared error.
_NOISE_WEIGHT = 0.3
# Most of enlarging's error lies in the few clips with fine detail, so the plain ones count for little.
_ENLARGING_FLOOR = (2.5 / 255) ** 2
# A crop's outer pixels have less around them than a frame's mostly do.
_BORDER = 2


class SpectralObjective(Objective):
    """One of the functions below, which trains the `part` of this name."""

    def __init__(
        self, function: Callable[[SpectralModel, Clips, Any], StepResult], part: str, model: SpectralModel
    ) -> None:
        super().__init__()
        self.function = function
        self.part = part
        self.model = model

    def trained_parts(self) -> dict[str, nn.Module]:
        return {self.part: self.model.get_submodule(self.part)}

    def forward(self, clips: Clips, state: Any) -> StepResult:
        with _convolving_in_bfloat16(self.model.get_submodule(self.part), clips.clean.device):
            return self.function(self.model, clips, state)


@contextmanager
def _convolving_in_bfloat16(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Only the 3 × 3 convolutions, where the hardware has it. Variances and whole pictures need more."""
    layers = [layer for layer in module.modules() if isinstance(layer, Convolution)] if has_bfloat16(device) else []
    for layer in layers:
        layer.forward = functools.partial(_in_bfloat16, layer.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward


def _in_bfloat16(
    convolve: Callable[..., Tensor], pictures: Tensor, *, added: Tensor | None = None, **options: Any
) -> Tensor:
    # A CUDA graph cannot use the cache.
    with torch.autocast(pictures.device.type, torch.bfloat16, cache_enabled=False):
        result = convolve(pictures, **options).to(pictures.dtype)
    return result if added is None else result + added


class KalmanState(NamedTuple):
    frame: Tensor
    noise: NoiseState
    belief: Belief | None = None


def damage_profiles(
    network: Network, frames: Tensor, state: KalmanState | None = None
) -> tuple[list[Tensor], KalmanState]:
    """Each frame's profile, and the state with its old belief."""
    profiles = []
    for frame in frames:
        moved = None
        if state is not None and network.noise.uses_motion:
            last = state.frame.mean(1, keepdim=True)
            moved = warp(last, motion_between(last, frame.mean(1, keepdim=True)))
        profile, noise = network.noise(frame, None if state is None else state.noise, moved=moved)
        state = KalmanState(frame, noise, None if state is None else state.belief)
        profiles.append(profile)
    assert state is not None
    return profiles, state


def _misfit(network: Network, profiles: list[Tensor], clips: Clips) -> Tensor:
    losses = [noise_loss(network.noise, profile, clips, time) for time, profile in enumerate(profiles)]
    return torch.stack(losses).mean(0)


def _filtered(network: Network, clips: Clips, state: KalmanState | None) -> tuple[Tensor, list[Tensor], KalmanState]:
    """The restored frames, the estimated profiles, and the state."""
    layout = network.noise.layout
    profiles, state = damage_profiles(network, clips.damaged, state)
    belief = state.belief
    outputs = []
    for time, (frame, estimated) in enumerate(zip(clips.damaged, profiles, strict=True)):
        given = layout.white(clips.log_var[time, :, 0])
        profile = torch.where(clips.told[time, :, None, None] > 0, given, estimated)
        belief = network(frame, profile, belief)
        outputs.append(network.unclipped(network.picture(belief), frame, profile.detach()))
    return torch.stack(outputs), profiles, state._replace(belief=belief)


def damage(model: SpectralModel, clips: Clips, state: KalmanState | None) -> StepResult:
    profiles, state = damage_profiles(model.network, clips.damaged, state)
    misfit = _misfit(model.network, profiles, clips)
    return StepResult(torch.zeros_like(misfit), (), state, misfit)


def kalman(model: SpectralModel, clips: Clips, state: KalmanState | None) -> StepResult:
    output, profiles, state = _filtered(model.network, clips, state)
    misfit = _misfit(model.network, profiles, clips)
    errors = log_errors(output, clips.clean, ERROR_FLOOR + pulsing(output, clips))
    return StepResult(clips.weight[0] * errors, (output,), state, _NOISE_WEIGHT * misfit)


def band_losses(model: SpectralModel, damaged: Tensor, clean: Tensor) -> Tensor:
    """For pairs with no labels. Damage that the estimator overlooks would give the rest almost no gradient."""
    profiles, _ = damage_profiles(model.network, damaged)
    losses = [band_loss(model.network.noise, *frame)[0] for frame in zip(profiles, clean, damaged, strict=True)]
    return _NOISE_WEIGHT * torch.stack(losses).mean()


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


def smoother(model: SpectralModel, clips: Clips, state: Any) -> StepResult:
    """Each step's frames are smoothed as if the clip ended with them."""
    pictures, state = denoised(model, clips, state)
    stage = Smooth(model.smoother, Denoise(model.network, Tuning(missing="planned")), len(pictures))
    _, queue = through(stage, pictures, None)
    output = torch.stack([picture.pixels for picture in stage.finish(queue)])
    return StepResult(clips.weight[0] * log_errors(output, clips.clean), (output,), state)


def single_frame(model: SpectralModel, clips: Clips, state: Any) -> StepResult:
    """Only the part of the upscaler that takes each frame alone is used."""
    return _enlarged(model, getattr(model.upscaler, "single_frame", model.upscaler), clips, state)


def upscaler(model: SpectralModel, clips: Clips, state: Any) -> StepResult:
    return _enlarged(model, model.upscaler, clips, state)


def _enlarged(model: SpectralModel, network: Upscaler, clips: Clips, state: Any) -> StepResult:
    denoising, enlarging = state or (None, None)
    pictures, denoising = denoised(model, clips, denoising)
    stage = Enlarge(network, clips.scale, tuning=Tuning(realism=0, missing="planned"))
    pictures, enlarging = through(stage, pictures, enlarging)
    return _enlarging_result([picture.pixels for picture in pictures], clips, (denoising, enlarging))


def fuser(model: SpectralModel, clips: Clips, state: Any) -> StepResult:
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
    return _enlarging_result(outputs, clips, (denoising, past))


def _enlarging_result(outputs: list[Tensor], clips: Clips, state: Any) -> StepResult:
    inner = slice(_BORDER, -_BORDER)
    output = torch.stack(outputs)
    losses = log_errors(output[..., inner, inner], clips.clean[..., inner, inner], _ENLARGING_FLOOR)
    return StepResult(losses, (output,), state)

"""What the filter and the smoother are trained to minimise."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.imaging import downsample, gaussian_blur
from pkf_torch.ops.motion import in_pixels, warp
from pkf_torch.runtime.hardware import has_bfloat16
from pkf_torch.video.examples.clips import LEAST_VARIANCE, Clips
from pkf_torch.video.models.objective import Objective, StepResult, log_errors
from pkf_torch.video.models.recurrent.estimate import ALIGNMENT, Estimate
from pkf_torch.video.models.recurrent.filter import RecurrentFilter
from pkf_torch.video.models.recurrent.layers import luma
from pkf_torch.video.models.recurrent.model import RecurrentModel
from pkf_torch.video.models.recurrent.motion import CELL, pyramid
from pkf_torch.video.models.recurrent.state import FilterState

FLOOR = (1 / 255) ** 2
_LEVELS_WEIGHT = 0.1
_MOTION_WEIGHT = 0.12
_ROUGHNESS_WEIGHT = 0.35
# Clips whose damage is less than about this count for less, or the filter learns only to leave everything alone.
_SLIGHT_DAMAGE = (2 / 255) ** 2


class Targets(NamedTuple):
    """What a batch of clips asks of the filter."""

    truth: Tensor  # at the frames' size
    level: Tensor  # (batch, 2): what it is told
    log_levels: Tensor  # (time, batch, 5): what it is to find
    weight: Tensor  # (batch,): of the truth at the frames' size


def mean(pictures: Tensor) -> Tensor:
    return pictures.mean((-3, -2, -1))


def targets_of(clips: Clips) -> Targets:
    time = len(clips.damaged)
    parts = _luma_and_chroma((clips.damaged - clips.reduced).flatten(0, 1))
    variances = [mean(part.square()) for part in (*parts, *(downsample(part, 4) for part in parts))]
    found = torch.stack([*variances, clips.codec_log_var.exp().flatten() - LEAST_VARIANCE], 1).unflatten(0, (time, -1))
    damage_var = found[..., :2].mean(0)
    told = clips.told[0, :, None]
    excess_var = (told.square() - 1).clamp_min(0) * damage_var
    truth = _without_faint_texture(clips.reduced.flatten(0, 1), excess_var.repeat(time, 1)).view_as(clips.reduced)
    error = 0.3 * damage_var.sum(1) + FLOOR
    weight = clips.weight[0] * error / (error + _SLIGHT_DAMAGE)
    return Targets(truth, told * damage_var.sqrt(), (found.clamp_min(0) + FLOOR / 16).log10(), weight)


def _luma_and_chroma(pictures: Tensor) -> tuple[Tensor, Tensor]:
    brightness = luma(pictures)
    return brightness, pictures - brightness


def _without_faint_texture(pictures: Tensor, excess_var: Tensor) -> Tensor:
    """Told of more damage than there is, the filter is to take that much fine texture too, by Wiener's rule."""
    smooth = gaussian_blur(pictures, 1)
    for band, share in ((pictures - smooth, 0.15), (smooth - gaussian_blur(smooth, 2), 0.03)):
        for part, variance in zip(_luma_and_chroma(band), excess_var.unbind(1), strict=True):
            noise_var = share * variance[:, None, None, None]
            texture_var = functional.avg_pool2d(part.square().mean(1, keepdim=True), 5, 1, 2)
            pictures = pictures - part * noise_var / (noise_var + texture_var + 1e-12)
    return pictures


def picture_result(pictures: Tensor, large: Tensor, clips: Clips, targets: Targets, state: Any) -> StepResult:
    """Each frame's error counts by its log, or a stream's first frames would outweigh the rest."""

    def losses(output: Tensor, truth: Tensor) -> Tensor:
        return log_errors(output.flatten(0, 1)[None], truth.flatten(0, 1)[None], FLOOR).view(len(output), -1).mean(0)

    small = targets.weight * losses(pictures, targets.truth)
    if clips.scale == 1:
        return StepResult(small, (pictures,), state)
    return StepResult(small / 2 + 1.5 * losses(large, clips.clean), (pictures, large), state)


def filter_step(
    filter: RecurrentFilter, frame: Tensor, state: FilterState, level: Tensor
) -> tuple[Estimate, FilterState, list[Tensor]]:
    with mixed_precision(frame.device):
        passes = filter.motion_passes(frame, state)
        return *filter.step(frame, state, level, passes[-1]), passes


def mixed_precision(device: torch.device) -> AbstractContextManager[object]:
    # A CUDA graph cannot use the cache.
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if _is_quicker(device) else nullcontext()


@torch.compiler.assume_constant_result
def _is_quicker(device: torch.device) -> bool:
    return has_bfloat16(device)


def in_one_layout(state: FilterState) -> FilterState:
    """A compiled step is made anew for each order in memory, and for two arguments that are one tensor."""
    picture, frame, coarse = (part.clone(memory_format=torch.contiguous_format) for part in (*state[:2], state.coarse))
    return FilterState(picture, frame, state.fine.contiguous(memory_format=torch.channels_last), coarse)


class FilterObjective(Objective):
    """The error at the frames' size and at the clips' scale, the levels, and how well the motion fits the truth."""

    def __init__(self, model: RecurrentModel) -> None:
        super().__init__()
        self.filter = model.filter
        self._step = filter_step
        self._side_losses = _side_losses

    def trained_parts(self) -> dict[str, nn.Module]:
        return {"filter": self.filter}

    def compile_steps(self, compile: Callable[[Any], Any]) -> None:
        self._step = compile(filter_step)
        self._side_losses = compile(_side_losses)

    def initial_state(self, clips: Clips) -> tuple[FilterState, Tensor]:
        return in_one_layout(self.filter.initial_state(clips.damaged[0])), clips.reduced[0]

    def forward(self, clips: Clips, state: tuple[FilterState, Tensor]) -> StepResult:
        targets = targets_of(clips)
        filtering, last_clean = state
        pictures, large, side_losses = [], [], []
        for time, frame in enumerate(clips.damaged):
            estimate, filtering, passes = self._step(self.filter, frame, in_one_layout(filtering), targets.level)
            pictures.append(estimate.picture)
            with mixed_precision(frame.device):
                large.append(self.filter.readout(estimate, clips.scale))
            pair = torch.cat([luma(last_clean), luma(clips.reduced[time])], 1)
            side_losses.append(self._side_losses(estimate, passes, pair, targets.truth[time], targets.log_levels[time]))
            last_clean = clips.reduced[time]
        result = picture_result(torch.stack(pictures), torch.stack(large), clips, targets, (filtering, last_clean))
        return result._replace(side_losses=torch.stack(side_losses).mean(0))


def _side_losses(estimate: Estimate, passes: list[Tensor], pair: Tensor, truth: Tensor, log_levels: Tensor) -> Tensor:
    """`pair` is the clean luma of the last frame and of this one."""
    error_var = downsample((estimate.picture.detach() - truth).square().mean(1, keepdim=True), ALIGNMENT)
    wanted = torch.cat(
        [log_levels[..., None, None].expand(-1, -1, *error_var.shape[2:]), (error_var + FLOOR / 16).log10()], 1
    )
    losses = _LEVELS_WEIGHT * mean((estimate.log_levels - wanted).square())
    for motion, level in zip(passes, pyramid(pair), strict=True):
        before, now = level.chunk(2, 1)
        mismatch = mean(((warp(before, motion, "bilinear") - now).square() + FLOOR).sqrt()).log()
        flow = CELL * in_pixels(motion)
        roughness = sum(mean((flow.diff(dim=axis).square() + 1e-3).sqrt()) for axis in (2, 3))
        losses = losses + _MOTION_WEIGHT * (mismatch + _ROUGHNESS_WEIGHT * roughness)
    return losses


class BehindTheFilter(Objective):
    """An objective for which the filter is frozen."""

    def __init__(self, model: RecurrentModel) -> None:
        super().__init__()
        self.filter = model.filter
        self.smoother = model.smoother
        self._step = filter_step

    def compile_steps(self, compile: Callable[[Any], Any]) -> None:
        self._step = compile(filter_step)

    def initial_state(self, clips: Clips) -> Any:
        return in_one_layout(self.filter.initial_state(clips.damaged[0]))

    @torch.no_grad()
    def forwards(self, frames: Tensor, state: FilterState, level: Tensor) -> tuple[list[Estimate], FilterState]:
        estimates = []
        for frame in frames:
            estimate, state, _ = self._step(self.filter, frame, in_one_layout(state), level)
            estimates.append(estimate)
        return estimates, state

    def smoothed(self, estimates: list[Estimate], frames: Tensor, level: Tensor) -> list[Estimate]:
        """As if the clip ended with these frames."""
        futures, _ = self.forwards(frames.flip(0), self.filter.initial_state(frames[-1]), level)
        with mixed_precision(frames.device):
            return [self.smoother(past, future) for past, future in zip(estimates, futures[::-1], strict=True)]


class SmootherObjective(BehindTheFilter):
    def trained_parts(self) -> dict[str, nn.Module]:
        return {"smoother": self.smoother}

    def forward(self, clips: Clips, state: FilterState) -> StepResult:
        targets = targets_of(clips)
        estimates, state = self.forwards(clips.damaged, state, targets.level)
        estimates = self.smoothed(estimates, clips.damaged, targets.level)
        pictures = torch.stack([estimate.picture for estimate in estimates])
        with mixed_precision(pictures.device):
            large = torch.stack([self.smoother.readout(estimate, clips.scale) for estimate in estimates])
        return picture_result(pictures, large, clips, targets, state)

"""The spectral models of formats 1 and 2, whose realism lies within the denoiser and the upscaler."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.ops.imaging import GREY, per_item
from pkf_torch.video.models.legacy import parts
from pkf_torch.video.models.model import AnalysisNeeds, ModelOptions
from pkf_torch.video.models.spectral.model import SpectralModel
from pkf_torch.video.models.spectral.profile import noise_level
from pkf_torch.video.models.spectral.smoother import Smoother
from pkf_torch.video.models.spectral.stages.denoise import Denoise, DenoisingState
from pkf_torch.video.models.spectral.stages.enlarge import Enlarge, PreparedFrame
from pkf_torch.video.models.spectral.stages.smooth import Smooth
from pkf_torch.video.models.spectral.upscaler import LargeFrame, SmallFrame, Upscaler
from pkf_torch.video.stages.analyse import MOST_REPEATS
from pkf_torch.video.stages.blend import Blend
from pkf_torch.video.stages.choosing import unless_repeated
from pkf_torch.video.stages.observing import denoised
from pkf_torch.video.stages.picture import Findings, Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning


class LegacyModel(SpectralModel):
    network: parts.PerceptualNetwork

    kinds = {
        "fourier-1": parts.FourierNetwork1,
        "cosine-1": parts.CosineNetwork1,
        "fourier-2": parts.FourierNetwork2,
        "cosine-2": parts.CosineNetwork2,
        "upscaler-1": parts.Upscaler1,
        "upscaler-2": parts.Upscaler2,
        "smoother": Smoother,
    }

    def needs(self, options: ModelOptions) -> AnalysisNeeds:
        return AnalysisNeeds()

    def stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        stages: list[Stage[Any]] = [PerceptualDenoise(self.network, tuning, adds_realism=options.adds_realism)]
        if options.lookahead:
            if "smoother" not in self:
                raise InputError(
                    "this model has no smoother, and cannot look ahead: leave out lookahead, or use a preset."
                )
            backwards = PerceptualDenoise(self.network, tuning, adds_realism=False)
            stages.append(PerceptualSmooth(self.smoother, backwards, options.lookahead))
        stages.append(Blend(tuning))
        return stages + (self.enlarging_stages(options, tuning) if options.scale > 1 or options.blur else [])

    def enlarging_stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        return [PerceptualEnlarge(self.upscaler, options, tuning)]

    def unused_parts(self, options: ModelOptions) -> list[nn.Module]:
        return [self.smoother] if "smoother" in self and not options.lookahead else []


class OffsetNote(NamedTuple):
    profile: Tensor
    estimate: Tensor  # the pixels without realism's offset


class PerceptualState(NamedTuple):
    filtering: DenoisingState
    number: Tensor  # of the next frame in its clip
    observation: Tensor  # the last that was filtered
    repeats: Tensor  # how often that has come again


class PerceptualDenoise(Denoise):
    network: parts.PerceptualNetwork

    def __init__(self, network: parts.PerceptualNetwork, tuning: Tuning, *, adds_realism: bool) -> None:
        super().__init__(network, tuning)
        self.adds_realism = adds_realism

    def findings(self, memory: Any) -> Findings | None:
        return super().findings(memory and memory.filtering)

    def _advance(self, picture: Picture, memory: PerceptualState | None) -> tuple[Picture, PerceptualState]:
        realism = self.tuning.realism * self.adds_realism
        last = None if memory is None else memory.filtering
        observation = self._observation(picture, last)[0].detach().clone()
        repeats = observation.new_zeros(len(observation), dtype=torch.long)
        number = repeats + picture.given.first if memory is None else memory.number
        step = functools.partial(self.network, number=number if realism else None)
        held = None
        judged = picture
        if memory is not None and self.network.skips_repeats:
            same = _is_within_the_noise(observation, memory.observation, memory.filtering.profile)
            repeats = torch.where(same, memory.repeats + 1, 0)
            is_repeat = picture.is_repeat | (same & (repeats <= MOST_REPEATS))
            judged = picture._replace(analysis=picture.analysis._replace(is_repeat=is_repeat))
            held = memory.filtering, memory.observation
        state, seen = unless_repeated(
            judged, self.tuning, held, lambda: (self._filter(step, picture, last), observation)
        )
        estimate = self.network.picture(state.belief)
        pixels = plain = self._shown(estimate, picture, state)
        if realism:
            pixels = self._shown(estimate + realism * GREY * state.belief.estimate[:, 3:], picture, state)
        note = OffsetNote(state.profile, plain)
        return denoised(picture, pixels, state.findings, note), PerceptualState(state, number + 1, seen, repeats)


def _is_within_the_noise(frame: Tensor, last: Tensor, profile: Tensor) -> Tensor:
    noise_var = noise_level(profile).square()
    change = (frame - last).square().flatten(1)
    return (change.amax(1) < noise_var) & (change.mean(1) < 0.02 * noise_var)


class PerceptualSmooth(Smooth):
    def _estimate(self, picture: Picture) -> Tensor:
        return picture.latent.estimate


class PerceptualEnlarge(Enlarge):
    def __init__(self, upscaler: Upscaler, options: ModelOptions, tuning: Tuning) -> None:
        super().__init__(upscaler, options.scale, options.blur, tuning)
        self.adds_realism = options.adds_realism

    def _enlarged(self, entry: PreparedFrame, frame: SmallFrame, state: Any) -> LargeFrame:
        view = entry.picture.view
        realism = self.tuning.realism * self.adds_realism * (1 if view is None else 1 - per_item(view.match))
        return self.upscaler(frame, state, scale=self.scale, realism=realism)

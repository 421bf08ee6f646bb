"""Taking the damage out of each frame as it comes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import channel_mean, pad_to_multiple, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.video.models.spectral.blocks import NoiseState
from pkf_torch.video.models.spectral.network import Belief, Network
from pkf_torch.video.models.spectral.profile import FLOOR
from pkf_torch.video.stages.choosing import restarting, unless_repeated
from pkf_torch.video.stages.observing import as_pixels, denoised, observation_of
from pkf_torch.video.stages.picture import Findings, Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning


class DenoisingState(NamedTuple):
    noise: NoiseState | None
    profile: Tensor
    findings: Findings
    belief: Belief
    grey: Tensor | None  # of the last frame that was filtered, for a network that reads it


class DamageNote(NamedTuple):
    """What the denoiser leaves on a picture, as its `latent`."""

    profile: Tensor


class Denoise(Stage[Any]):
    """A network's estimate of the damage, and its Kalman filter."""

    def __init__(self, network: Network, tuning: Tuning | None = None) -> None:
        super().__init__(tuning)
        self.network = network

    def describe(self) -> str:
        return f"denoise with {type(self.network).__name__}"

    def findings(self, memory: DenoisingState | None) -> Findings | None:
        return None if memory is None else memory.findings

    def advance(self, picture: Picture, memory: Any) -> tuple[Picture, Any]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Any) -> tuple[Picture, Any]:
        # A repeat brings the same noise again, which the filter would take for detail.
        state = unless_repeated(picture, self.tuning, memory, lambda: self._filter(self.network, picture, memory))
        pixels = self._shown(self.network.picture(state.belief), picture, state)
        return denoised(picture, pixels, state.findings, DamageNote(state.profile)), state

    def _shown(self, estimate: Tensor, picture: Picture, state: DenoisingState) -> Tensor:
        return self.network.unclipped(as_pixels(estimate, picture), picture.pixels, state.profile)

    def _observation(self, picture: Picture, memory: DenoisingState | None) -> tuple[Tensor, Tensor | None]:
        last_estimate = None if memory is None else functools.partial(self.network.picture, memory.belief)
        return observation_of(picture, self._padded, last_estimate)

    def _padded(self, pictures: Tensor) -> Tensor:
        return pad_to_multiple(pictures, self.network.alignment)

    def _filter(self, step: Callable[..., Belief], picture: Picture, memory: DenoisingState | None) -> DenoisingState:
        """`step` takes the arguments of the network's `forward`."""
        estimator, tuning = self.network.noise, self.tuning
        observation, absent = self._observation(picture, memory)
        noise = None if memory is None else memory.noise
        last = None if memory is None else memory.belief
        # Three equal channels add their noise in the luma.
        channels = 3 if picture.given.grey else 1
        if tuning.sigma is None:
            hidden = None if absent is None else absent.expand_as(observation)
            profile, noise = estimator(observation, noise, hidden, self._moved(memory, picture))
        else:
            log_var = math.log(channels * tuning.sigma**2 + FLOOR)
            profile = estimator.layout.white(observation.new_full((len(observation),), log_var))
        luma, chroma = tuning.damage_factors
        belief = step(
            observation, profile if luma == chroma == 1 else estimator.layout.scaled(profile, luma, chroma), last
        )
        if absent is not None and last is not None:
            # Filtering the last estimate again would wear it down, as if it still had noise.
            belief = belief._replace(estimate=torch.where(per_item(picture.is_lost), last.estimate, belief.estimate))
        findings = estimator.layout.findings(profile if channels == 1 else profile - math.log(channels))
        grey = channel_mean(observation) if estimator.uses_motion else None
        return DenoisingState(noise, profile, findings, belief, grey)

    def _moved(self, memory: DenoisingState | None, picture: Picture) -> Tensor | None:
        """The last frame's grey level, where things are now."""
        if memory is None or memory.grey is None or picture.motion is None:
            return None
        height, width = picture.pixels.shape[2:]
        return self._padded(warp(memory.grey[..., :height, :width], picture.motion))

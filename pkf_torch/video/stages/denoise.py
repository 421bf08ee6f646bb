"""Taking the damage out of each frame as it comes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import channel_mean, fill_holes, pad_to_multiple, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.video.networks.blocks import NoiseState
from pkf_torch.video.networks.network import Belief, Network
from pkf_torch.video.networks.profile import FLOOR, luma_variance
from pkf_torch.video.stages.analyse import MOST_REPEATS
from pkf_torch.video.stages.choosing import restarting, unless_repeated
from pkf_torch.video.stages.picture import Denoising, Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

# What a masked pixel keeps of its last estimate each frame. The rest comes from around it.
_HOLD = 0.9


class Filtering(NamedTuple):
    noise: NoiseState | None
    profile: Tensor
    belief: Belief
    frame: Tensor | None  # the last one that was filtered, or its grey level, for a network that reads it
    repeats: Tensor | None = None  # how often that has come again, by the network's own test


class Denoise(Stage[Filtering]):
    """A network's Kalman filter, and any realism of its own. With `notes_offset`, it notes what that added."""

    def __init__(self, network: Network, tuning: Tuning | None = None, *, notes_offset: bool = False) -> None:
        super().__init__(tuning)
        self.network = network
        self.notes_offset = notes_offset

    def describe(self) -> str:
        return f"denoise with {type(self.network).__name__}"

    def advance(self, picture: Picture, memory: Filtering | None) -> tuple[Picture, Filtering]:
        return restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Filtering | None) -> tuple[Picture, Filtering]:
        height, width = picture.pixels.shape[2:]
        # A scene's still detail is known, so the network is left only with what changes.
        still = None if picture.view is None else per_item(picture.view.match) * picture.view.detail
        observation = pad_to_multiple(
            picture.pixels if still is None else picture.pixels - still, self.network.alignment
        )
        absent = picture.absent
        if absent is not None:
            absent = pad_to_multiple(absent.to(observation), self.network.alignment) > 0
            observation = self._filled(observation, absent, memory)
        state = self._unless_repeated(observation, absent, memory, picture)

        def shown(realism: float) -> Tensor:
            output = self.network.picture(state.belief, realism)[..., :height, :width]
            return self.network.unclipped(output if still is None else output + still, picture.pixels, state.profile)

        output = shown(self.tuning.realism)
        source = picture.pixels if picture.absent is None else torch.where(picture.absent, output, picture.pixels)
        note = Denoising(source, state.profile)
        if self.notes_offset:
            offset = output - shown(0) if self.tuning.realism and state.belief.offset is not None else None
            damage_var = luma_variance(state.profile) * max(self.tuning.strength, 1) ** 2
            note = note._replace(offset=offset, damage_var=damage_var)
        return picture._replace(pixels=output, denoising=note), state

    def _filled(self, observation: Tensor, absent: Tensor, memory: Filtering | None) -> Tensor:
        hold = torch.where(per_item(absent.flatten(1).all(1)), 1, _HOLD).to(observation)
        held = torch.zeros_like(observation) if memory is None else hold * self.network.picture(memory.belief, 0)
        return held + fill_holes(observation - held, ~absent)

    def _unless_repeated(
        self, observation: Tensor, absent: Tensor | None, memory: Filtering | None, picture: Picture
    ) -> Filtering:
        """A repeat brings the same noise again, which the filter would take for detail."""
        if memory is None or not self.network.skips_repeats:
            return self._filter(observation, absent, memory, picture)
        age = memory.belief.age
        held = memory._replace(belief=memory.belief._replace(age=None if age is None else age + 1))
        repeats = None
        if self.network.repeat_test is not None and memory.frame is not None and memory.repeats is not None:
            same = self.network.repeat_test(observation, memory.frame, memory.profile)
            repeats = torch.where(same, memory.repeats + 1, 0)
            is_repeat = picture.is_repeat | (same & (repeats <= MOST_REPEATS))
            picture = picture._replace(analysis=picture.analysis._replace(is_repeat=is_repeat))
        state = unless_repeated(picture, self.tuning, held, lambda: self._filter(observation, absent, memory, picture))
        return state._replace(repeats=repeats)

    def _filter(
        self, observation: Tensor, absent: Tensor | None, memory: Filtering | None, picture: Picture
    ) -> Filtering:
        network, tuning = self.network, self.tuning
        noise = None if memory is None else memory.noise
        last = None if memory is None else memory.belief
        if tuning.sigma is None:
            hidden = None if absent is None else absent.expand_as(observation)
            profile, noise = network.noise(observation, noise, hidden, self._moved(memory, picture))
        else:
            # Three equal channels add their noise in the luma.
            variance = (3 if picture.given.grey else 1) * tuning.sigma**2 + FLOOR
            profile = network.noise.layout.white(observation.new_full((len(observation),), math.log(variance)))
        # A strength below 1 is a later stage's work, since the network would only take the rest for detail.
        luma, chroma = max(tuning.strength, 1), max(tuning.strength * tuning.chroma_strength, 1)
        assumed = profile if luma == chroma == 1 else network.noise.layout.scaled(profile, luma, chroma)
        belief = network(observation, assumed, last, perceptual=tuning.realism > 0, first=picture.given.first)
        if absent is not None and last is not None:
            # Filtering the last estimate again would wear it down, as if it still had noise.
            belief = belief.holding(last, per_item(absent.flatten(1).all(1)))
        if network.repeat_test is not None:
            repeats = observation.new_zeros(len(observation), dtype=torch.long)
            return Filtering(noise, profile, belief, observation.detach().clone(), repeats)
        grey = channel_mean(observation) if network.noise.uses_motion else None
        return Filtering(noise, profile, belief, grey)

    def _moved(self, memory: Filtering | None, picture: Picture) -> Tensor | None:
        """The last frame's grey level, where things are now."""
        if memory is None or memory.frame is None or picture.motion is None or not self.network.noise.uses_motion:
            return None
        height, width = picture.pixels.shape[2:]
        return pad_to_multiple(warp(memory.frame[..., :height, :width], picture.motion), self.network.alignment)

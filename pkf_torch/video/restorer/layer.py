"""The restorer as a filter on frames."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters.contract import Filter, Realistic, check_noise, needs_gradients
from pkf_torch.filters.missing import Missing, checked_missing, split_gaps
from pkf_torch.randomness import draw_normal
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor
from pkf_torch.storage import PathLike, blaming, open_model, save_model
from pkf_torch.video.degradations import Blur, checked_sigma
from pkf_torch.video.files.info import check_size
from pkf_torch.video.imaging import as_floats, fill_holes, pad_to_multiple, warn_if_unscaled
from pkf_torch.video.restorer.invention import Inventor, Inventory, Known, Lack
from pkf_torch.video.restorer.network import Belief
from pkf_torch.video.restorer.noise import FLOOR, NoiseState, noise_level, unclip, white_profile
from pkf_torch.video.restorer.presets import Preset, new_network, preset_of, shipped_file, sizes_of
from pkf_torch.video.restorer.scene import Scene, View
from pkf_torch.video.restorer.upscaler import Upscaler, sharpen

# What a masked pixel keeps of its last estimate each frame. The rest comes from around it.
_HOLD = 0.9


class RestorerState(NamedTuple):
    """Where a stream stands. Its fields are private."""

    size: torch.Size | None = None
    noise: NoiseState | None = None
    profile: Tensor | None = None
    belief: Belief | None = None
    view: View | None = None
    inventory: Inventory | None = None


class Restorer(Realistic, Filter[RestorerState]):
    """Restores video as it streams: (*batch, time, 3, height, width) in [0, 1] -> the same, `scale` times as large.

    Get one from `Restorer.pretrained` or `Restorer.load`. The constructor's has random weights, for training.

    `realism` runs from 0, the least error, to 1, the detail and motion of clean footage. `sigma` is the level of white
    noise in the frames' units; None estimates the noise. `blur` is the standard deviation, in pixels, of a Gaussian
    blur to undo. Grey frames have one channel.

    NaN marks what was not observed. A frame of NaN repeats the last, unless there is a `scene` or `fill_gaps` is set:
    then the motion carries on. Only those two draw noise, one white picture of the output's size per frame.
    """

    _axes = ("channels", "height", "width")

    def __init__(
        self,
        *,
        preset: Preset = "default",
        realism: float = 1.0,
        sigma: float | None = None,
        scale: int = 1,
        blur: float = 0.0,
        scene: Scene | None = None,
        fill_gaps: bool = False,
        missing: Missing = "detect",
    ) -> None:
        """An untrained restorer. `pretrained` takes the same options, and `load` all but the preset."""
        super().__init__()
        if not isinstance(scene, Scene | None):
            raise TypeError(f"scene is a {type(scene).__name__}: pass a Scene, from Scene.fit or Scene.load.")
        if as_count("scale", scale) not in (1, 2, 4):
            raise ValueError(f"scale is {scale}: pass 1, 2 or 4.")
        self.realism, self.sigma, self.missing = realism, sigma, checked_missing(missing)
        self._preset, self._scale, self._blur = preset, scale, Blur(blur)
        self.network = new_network(preset)
        self.upscaler = Upscaler()
        self.scene, self._inventor = scene, Inventor() if fill_gaps or scene is not None else None

    @property
    def sigma(self) -> float | None:
        return self._sigma

    @sigma.setter
    def sigma(self, value: float | None) -> None:
        self._sigma = None if value is None else checked_sigma(value)

    @property
    def blur(self) -> float:
        return self._blur.pixels

    @property
    def preset(self) -> Preset:
        return self._preset

    @property
    def scale(self) -> int:
        return self._scale

    @classmethod
    def pretrained(cls, *, preset: Preset = "default", **options: Any) -> Self:
        """A restorer that ships with the package, frozen and in evaluation mode."""
        return cls.load(shipped_file(preset), **options)

    @classmethod
    def load(cls, path: PathLike, **options: Any) -> Self:
        """A saved restorer, frozen and in evaluation mode. Call `requires_grad_()` on it to train it further."""
        with open_model(path, "restorer") as (tensors, sizes):
            preset = preset_of(sizes)
        # Building a network draws its first weights, which must not move the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            restorer = cls(preset=preset, **options)
        with blaming(path, "restorer"):
            restorer._weights().load_state_dict(tensors)
        return restorer.requires_grad_(False).eval()

    def save(self, path: PathLike) -> None:
        """Save the weights. The options and the scene are not part of the file."""
        save_model(path, "restorer", self._weights().state_dict(), sizes_of(self._preset))

    def initial_state(self, batch_shape: Sequence[int] = ()) -> RestorerState:
        return RestorerState()

    def noise_level(self, state: RestorerState) -> Tensor:
        """The noise level of the last frame, at mid grey and in the frames' units: (*batch,)."""
        if state.size is None or state.profile is None:
            raise ValueError("the stream has had no frame yet, so it has no noise level.")
        return noise_level(state.profile).view(state.size[:-3]) / math.sqrt(3 / state.size[-3])

    def extra_repr(self) -> str:
        return f"preset={self._preset}, realism={self.realism}, sigma={self.sigma}, scale={self.scale}"

    def _weights(self) -> torch.nn.Module:
        return torch.nn.ModuleDict({"network": self.network, "upscaler": self.upscaler})

    def _default_tensor(self) -> Tensor:
        return self.network.opponent

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        if not isinstance(y, Sequence):
            frames = as_floats(as_tensor("y", y))
            y = frames if isinstance(y, Tensor) else frames.to(self._default_tensor().device)
        frames = super()._observations(y, timed=timed)
        if frames.shape[-3] not in (1, 3) or 0 in frames.shape[-2:]:
            shape = f"(*batch, {'time, ' * timed}3, height, width)"
            raise ValueError(f"the frames have shape {tuple(frames.shape)}: pass {shape}, or 1 channel for grey.")
        check_size("each restored frame", frames.shape[-1] * self.scale, frames.shape[-2] * self.scale)
        return frames

    def _run(
        self,
        y: Tensor,
        state: RestorerState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, RestorerState]:
        like, size = self._default_tensor(), y.shape[:-4] + y.shape[-3:]
        self._check_plain(controls)
        if state.size not in (None, size):
            raise ValueError(f"the frames have shape {tuple(size)}, but this stream's have {tuple(state.size or ())}.")
        large = (size[-2] * self.scale, size[-1] * self.scale)
        if not y.numel():
            return y.new_empty(*y.shape[:-2], *large), state
        if state.size is None and self.missing == "detect":
            warn_if_unscaled(y.select(-4, 0))
        if self._inventor is not None:
            check_noise(noise, generator, (*y.shape[:-3], 1, *large))
        # Without gradients each frame goes straight to its place, so that a long clip is never held twice.
        direct = y.shape[-4] > 1 and not needs_gradients(y, *self.parameters())
        clip, outputs, state = y.new_empty(*y.shape[:-2], *large) if direct else None, [], state._replace(size=size)
        for step, frame in enumerate(y.unbind(-4)):
            frame, white = frame.to(like).reshape(-1, *size[-3:]), None
            if self._inventor is not None:
                shape = (len(frame), 1, *large)
                white = draw_normal(shape, like, generator) if noise is None else noise.select(-4, step)
                white = white.to(like).reshape(shape)
            output, state = self._restore(frame, white, state)
            output = (output if size[-3] == 3 else output.mean(1, keepdim=True)).reshape(*size[:-2], *large)
            if clip is None:
                outputs.append(output.to(y).unsqueeze(-4))
            else:
                clip.select(-4, step).copy_(output)
        if clip is None:
            clip = outputs[0] if len(outputs) == 1 else torch.cat(outputs, -4)
        return clip, state

    def _restore(self, frame: Tensor, white: Tensor | None, state: RestorerState) -> tuple[Tensor, RestorerState]:
        frame, present = (frame, None) if self.missing == "planned" else split_gaps(frame)
        absent = None if present is None else ~present.all(1, keepdim=True)
        seen, view, still = frame.expand(-1, 3, -1, -1), None, None
        if self.scene is not None:
            colours = self.network.to_opponent(seen)
            view = self.scene._view(colours, absent, self.scale, self._blur, state.view, warn=self.missing == "detect")
        if view is not None:
            # The scene's still detail is known, so the network is left only with what changes.
            still = self.network.from_opponent(_per_item(view.match) * view.detail)
            seen = seen - still
        state = self._denoise(seen, absent, state._replace(view=view), grey=frame.shape[1] == 1)
        assert state.belief is not None and state.profile is not None  # noqa: PT018
        output = self.network.picture(state.belief, self.realism)[..., : frame.shape[2], : frame.shape[3]]
        output = unclip(output if still is None else output + still, state.profile)
        if self.scale == 1 and not self.blur and self._inventor is None:
            return output, state
        picture = self._enlarge(self.network.to_opponent(output), state.profile, view)
        picture, state = self._invent(picture, absent, white, state)
        return self.network.from_opponent(picture).clamp(0, 1), state

    def _denoise(self, seen: Tensor, absent: Tensor | None, state: RestorerState, *, grey: bool) -> RestorerState:
        seen, noise, lost = pad_to_multiple(seen, self.network.alignment), state.noise, None
        if absent is not None:
            lost = _per_item(absent.flatten(1).all(1))
            absent = pad_to_multiple(absent.to(seen), self.network.alignment) > 0
            hold = torch.where(lost, 1, _HOLD).to(seen)
            held = torch.zeros_like(seen) if state.belief is None else hold * self.network.picture(state.belief, 0)
            seen = held + fill_holes(seen - held, ~absent)
        if self.sigma is None:
            profile, noise = self.network.noise(seen, noise, None if absent is None else absent.expand_as(seen))
        else:
            # Three equal channels add their noise in the luma.
            variance = (3 if grey else 1) * self.sigma**2 + FLOOR
            profile = white_profile(seen.new_full((len(seen),), math.log(variance)))
        belief = self.network(seen, profile, state.belief, perceptual=self.realism > 0)
        if lost is not None and state.belief is not None:
            # Filtering the last estimate again would wear it down, as if it still had noise.
            belief = belief.holding(state.belief, lost)
        return state._replace(noise=noise, profile=profile, belief=belief)

    def _enlarge(self, picture: Tensor, profile: Tensor, view: View | None) -> Tensor:
        """Undo the blur and the reduction, of all but what a scene's mean picture supplies."""
        realism: Tensor | float = self.realism
        if view is not None:
            picture, realism = picture - _per_item(view.match) * view.spoiled, realism * (1 - _per_item(view.match))
        if self.blur:
            picture = sharpen(picture, self._blur, _per_item(noise_level(profile)))
        for _ in range(self.scale // 2):
            picture, offset = self.upscaler(picture)
            picture = picture + functional.pad(realism * offset, (0, 0, 0, 0, 0, 2))
        return picture if view is None else picture + _per_item(view.match) * view.mean

    def _invent(
        self, picture: Tensor, absent: Tensor | None, white: Tensor | None, state: RestorerState
    ) -> tuple[Tensor, RestorerState]:
        if self._inventor is None:
            return picture, state
        whole = picture.new_zeros(len(picture), dtype=torch.bool) if absent is None else absent.flatten(1).all(1)
        region = None if absent is None else functional.interpolate(absent.to(picture), scale_factor=self.scale)
        known = state.view and Known(state.view.mean, state.view.dynamics, state.view.match > 0.5)
        picture, inventory = self._inventor(
            picture, Lack(whole, region, self.scale), known, white, self.realism, state.inventory
        )
        return picture, state._replace(inventory=inventory)


def _per_item(values: Tensor) -> Tensor:
    return values[:, None, None, None]

"""The restorer as a filter on frames."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters.contract import Filter, check_noise
from pkf_torch.filters.planner import Missing, checked_missing
from pkf_torch.linalg import holds
from pkf_torch.randomness import draw_normal
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor
from pkf_torch.storage import PathLike, open_model, save_model
from pkf_torch.video.degradations import Blur
from pkf_torch.video.files.info import check_size
from pkf_torch.video.imaging import as_floats, blur, fill_holes, pad_to_multiple
from pkf_torch.video.restorer.invention import Inventor, Inventory, Known, Lack
from pkf_torch.video.restorer.network import ALIGNMENT, Belief, Network
from pkf_torch.video.restorer.noise import FLOOR, NoiseState, noise_level, white_profile
from pkf_torch.video.restorer.scene import Scene
from pkf_torch.video.restorer.upscaler import Upscaler, sharpen

Preset = Literal["default", "fast"]

PRESETS: dict[str, dict[str, Any]] = {
    "default": {"width": 96, "bands": 30, "lean": False},
    "fast": {"width": 40, "bands": 18, "lean": True},
}
FILES = {"default": "restorer.safetensors", "fast": "restorer-fast.safetensors"}
# What a masked pixel keeps of its last estimate each frame. The rest comes from around it.
_HOLD = 0.9


class RestorerState(NamedTuple):
    """Where a stream stands. Its fields are private."""

    size: torch.Size | None = None
    noise: NoiseState | None = None
    profile: Tensor | None = None
    belief: Belief | None = None
    match: Tensor | None = None
    inventory: Inventory | None = None


class Restorer(Filter[RestorerState]):
    """Restores video as it streams: (*batch, time, 3, height, width) in [0, 1] -> the same, `scale` times as large.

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
        """An untrained restorer. `pretrained` and `load` take the same options."""
        super().__init__()
        if preset not in PRESETS:
            raise ValueError(f"preset is {preset!r}: choose among {', '.join(PRESETS)}.")
        if sigma is not None and not 0 <= sigma <= 1:
            raise ValueError(f"sigma is {sigma}: pass a level in the frames' units, from 0 to 1, such as 25 / 255.")
        if as_count("scale", scale) not in (1, 2, 4):
            raise ValueError(f"scale is {scale}: pass 1, 2 or 4.")
        self.realism, self.sigma, self.missing = realism, sigma, checked_missing(missing)
        self._preset, self._scale, self._blur = preset, scale, Blur(blur)
        self.network = Network(**PRESETS[preset])
        self.upscaler = Upscaler()
        self.scene, self._inventor = scene, Inventor() if fill_gaps or scene is not None else None

    @property
    def realism(self) -> float:
        return self._realism

    @realism.setter
    def realism(self, value: float) -> None:
        self._realism = as_share("realism", value)

    @property
    def scale(self) -> int:
        return self._scale

    @classmethod
    def pretrained(cls, *, preset: Preset = "default", **options: Any) -> Self:
        """A restorer that ships with the package, frozen and in evaluation mode."""
        if preset not in FILES:
            raise ValueError(f"preset is {preset!r}: choose among {', '.join(FILES)}.")
        package = Path(__file__).parents[2]
        # A wheel carries models/ inside the package; in a checkout it lies beside it.
        folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
        return cls.load(folder / FILES[preset], **options)

    @classmethod
    def load(cls, path: PathLike, **options: Any) -> Self:
        """A saved restorer, frozen and in evaluation mode. Call `requires_grad_()` on it to train it further."""
        with open_model(path, "restorer") as (tensors, sizes):
            preset: Any = list(PRESETS)[list(PRESETS.values()).index(sizes)]
        # Building a network draws its first weights, which must not move the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            restorer = cls(preset=preset, **options)
        with open_model(path, "restorer") as (tensors, _):
            restorer._weights().load_state_dict(tensors)
        return restorer.requires_grad_(False).eval()

    def save(self, path: PathLike) -> None:
        """Save the weights. The options and the scene are not part of the file."""
        save_model(path, "restorer", self._weights().state_dict(), PRESETS[self._preset])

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
        if controls is not None:
            raise ValueError("controls were passed, but the restorer takes none.")
        if like.dtype.itemsize < 4:
            raise TypeError(f"the restorer is {like.dtype}, too coarse: call .float() on it. Data may stay so.")
        if state.size not in (None, size):
            raise ValueError(f"the frames have shape {tuple(size)}, but this stream's have {tuple(state.size or ())}.")
        large = (size[-2] * self.scale, size[-1] * self.scale)
        if not y.numel():
            return y.new_empty(*y.shape[:-2], *large), state
        if self._inventor is not None:
            check_noise(noise, generator, (*y.shape[:-3], 1, *large))
        outputs, state = [], state._replace(size=size)
        for step, frame in enumerate(y.unbind(-4)):
            frame, white = frame.to(like).reshape(-1, *size[-3:]), None
            if self._inventor is not None:
                shape = (len(frame), 1, *large)
                white = (
                    draw_normal(shape, like, generator)
                    if noise is None
                    else noise.select(-4, step).to(like).reshape(shape)
                )
            output, state = self._restore(frame, white, state)
            output = output if size[-3] == 3 else output.mean(1, keepdim=True)
            outputs.append(output.reshape(*size[:-2], *large).to(y))
        return (outputs[0].unsqueeze(-4) if len(outputs) == 1 else torch.stack(outputs, -4)), state

    def _restore(self, frame: Tensor, white: Tensor | None, state: RestorerState) -> tuple[Tensor, RestorerState]:
        network, absent, size = self.network, None, frame.shape[2:]
        if self.missing == "detect" and holds(~frame.sum().isfinite()):
            if holds(frame.isinf().any()):
                raise ValueError("the frames have infinite values: mark what was not observed with NaN.")
            absent = frame.isnan().any(1, keepdim=True)
            frame = frame.nan_to_num()
        seen = network.to_opponent(frame.expand(-1, 3, -1, -1))
        view = (
            None
            if self.scene is None
            else self.scene._view(seen, absent, self.scale, self._blur, state.match, warn=self.missing == "detect")
        )
        # The scene's still detail is known, so the network is left only with what changes.
        still = None if view is None else _per_item(view.match) * (view.spoiled - blur(view.spoiled, 8))
        seen, state = seen if still is None else seen - still, state._replace(match=view and view.match)
        state = self._denoise(seen, absent, state, grey=frame.shape[1] == 1)
        assert state.belief is not None and state.profile is not None  # noqa: PT018
        estimate = state.belief.estimate[..., : size[0], : size[1]]
        output = network.render(estimate, state.profile, self.realism, still)
        if self.scale == 1 and not self._blur.pixels and self._inventor is None:
            return output, state

        picture, known = network.to_opponent(output), None
        if view is None:
            picture = self._enlarge(picture, state.profile, self.realism)
        else:
            match = _per_item(view.match)
            picture = match * view.mean + self._enlarge(
                picture - match * view.spoiled, state.profile, self.realism * (1 - match)
            )
            known = Known(view.mean, view.dynamics, view.match > 0.5)
        if self._inventor is not None:
            whole = picture.new_zeros(len(picture), dtype=torch.bool) if absent is None else absent.flatten(1).all(1)
            region = None if absent is None else functional.interpolate(absent.to(picture), scale_factor=self.scale)
            picture, inventory = self._inventor(
                picture, Lack(whole, region, self.scale), known, white, self.realism, state.inventory
            )
            state = state._replace(inventory=inventory)
        return network.from_opponent(picture).clamp(0, 1), state

    def _denoise(self, seen: Tensor, absent: Tensor | None, state: RestorerState, *, grey: bool) -> RestorerState:
        seen, noise = pad_to_multiple(seen, ALIGNMENT), state.noise
        if absent is not None:
            absent = pad_to_multiple(absent.to(seen), ALIGNMENT) > 0
            hold = torch.where(_per_item(absent.flatten(1).all(1)), 1, _HOLD).to(seen)
            held = torch.zeros_like(seen) if state.belief is None else hold * state.belief.estimate[:, :3]
            seen = held + fill_holes(seen - held, ~absent)
        if self.sigma is None:
            profile, noise = self.network.noise(seen, noise, None if absent is None else absent.expand_as(seen))
        else:
            # Three equal channels add their noise in the luma.
            variance = (3 if grey else 1) * self.sigma**2 + FLOOR
            profile = white_profile(seen.new_full((len(seen),), math.log(variance)))
        belief = self.network(seen, profile, state.belief, perceptual=self.realism > 0)
        return state._replace(noise=noise, profile=profile, belief=belief)

    def _enlarge(self, picture: Tensor, profile: Tensor, realism: Tensor | float) -> Tensor:
        if self._blur.pixels:
            picture = sharpen(picture, self._blur, _per_item(noise_level(profile)))
        for _ in range(self.scale // 2):
            picture, offset = self.upscaler(picture)
            picture = picture + functional.pad(realism * offset, (0, 0, 0, 0, 0, 2))
        return picture


def _per_item(values: Tensor) -> Tensor:
    return values[:, None, None, None]

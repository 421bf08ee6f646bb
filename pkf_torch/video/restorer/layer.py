"""The restorer as a filter on frames."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pkf_torch.filters.contract import Filter
from pkf_torch.filters.planner import Missing, checked_missing
from pkf_torch.linalg import holds
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor
from pkf_torch.storage import PathLike, open_model, save_model
from pkf_torch.video.files.info import check_size
from pkf_torch.video.imaging import as_floats, mirror_pad
from pkf_torch.video.restorer.network import ALIGNMENT, Belief, Network
from pkf_torch.video.restorer.noise import FLOOR, NoiseState, noise_level, white_profile

_WIDEST = 1024


class RestorerState(NamedTuple):
    """Where a stream stands. Its fields are private."""

    size: torch.Size | None = None
    noise: NoiseState | None = None
    profile: Tensor | None = None
    belief: Belief | None = None


class Restorer(Filter[RestorerState]):
    """Removes noise from video as it streams: (*batch, time, 3, height, width) in [0, 1] -> the same.

    `realism` runs from 0, the least error, to 1, the detail and motion of clean footage. `sigma` is the level of white
    noise in the frames' units; None estimates the noise from the frames. Grey frames have one channel. NaN marks what
    was not observed. The output is a function of the frames alone: `generator` and `noise` change nothing.
    """

    _axes = ("channels", "height", "width")

    def __init__(
        self,
        *,
        realism: float = 1.0,
        sigma: float | None = None,
        missing: Missing = "detect",
        width: int = 96,
        bands: int = 30,
    ) -> None:
        """An untrained restorer. `width` and `bands` size its network."""
        super().__init__()
        if max(as_count("width", width, 32), as_count("bands", bands, 18)) > _WIDEST:
            raise ValueError(f"width is {width} and bands is {bands}: pass at most {_WIDEST}.")
        if sigma is not None and not 0 <= sigma <= 1:
            raise ValueError(f"sigma is {sigma}: pass a level in the frames' units, from 0 to 1, such as 25 / 255.")
        self.realism, self.sigma, self.missing = realism, sigma, checked_missing(missing)
        self._sizes = {"width": width, "bands": bands}
        self.network = Network(**self._sizes)

    @property
    def realism(self) -> float:
        return self._realism

    @realism.setter
    def realism(self, value: float) -> None:
        self._realism = as_share("realism", value)

    @classmethod
    def pretrained(cls, *, realism: float = 1.0, sigma: float | None = None, missing: Missing = "detect") -> Self:
        """The restorer that ships with the package, frozen and in evaluation mode."""
        package = Path(__file__).parents[2]
        # A wheel carries models/ inside the package; in a checkout it lies beside it.
        folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
        return cls.load(folder / "restorer.safetensors", realism=realism, sigma=sigma, missing=missing)

    @classmethod
    def load(
        cls, path: PathLike, *, realism: float = 1.0, sigma: float | None = None, missing: Missing = "detect"
    ) -> Self:
        """A saved restorer, frozen and in evaluation mode. Call `requires_grad_()` on it to train it further."""
        # Building a network draws its first weights, which must not move the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            restorer = cls(realism=realism, sigma=sigma, missing=missing)
            with open_model(path, "restorer") as (tensors, sizes):
                if sizes != restorer._sizes:
                    restorer = cls(realism=realism, sigma=sigma, missing=missing, **sizes)
                restorer.network.load_state_dict(tensors)
        return restorer.requires_grad_(False).eval()

    def save(self, path: PathLike) -> None:
        save_model(path, "restorer", self.network.state_dict(), self._sizes)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> RestorerState:
        return RestorerState()

    def noise_level(self, state: RestorerState) -> Tensor:
        """The noise level of the last frame, at mid grey and in the frames' units: (*batch,)."""
        if state.size is None or state.profile is None:
            raise ValueError("the stream has had no frame yet, so it has no noise level.")
        return noise_level(state.profile).view(state.size[:-3]) / math.sqrt(3 / state.size[-3])

    def extra_repr(self) -> str:
        return f"realism={self.realism}, sigma={self.sigma}"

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
        check_size("each frame", frames.shape[-1], frames.shape[-2])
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
            raise TypeError(
                f"the restorer is {like.dtype}, too coarse to filter: call .float() on it. Data may stay so."
            )
        if state.size not in (None, size):
            raise ValueError(f"the frames have shape {tuple(size)}, but this stream's have {tuple(state.size or ())}.")
        if not y.numel():
            return y.clone(), state
        channels, height, width = size[-3:]
        outputs, state = [], state._replace(size=size)
        for frame in y.unbind(-4):
            frame = frame.to(like).reshape(-1, channels, height, width)
            if height % ALIGNMENT or width % ALIGNMENT:
                frame = mirror_pad(frame, 0, -width % ALIGNMENT, 0, -height % ALIGNMENT)
            output, state = self._restore(frame, state)
            output = output if channels == 3 else output.mean(1, keepdim=True)
            outputs.append(output[..., :height, :width].reshape(size).to(y))
        return torch.stack(outputs, -4), state

    def _restore(self, frame: Tensor, state: RestorerState) -> tuple[Tensor, RestorerState]:
        network, grey = self.network, frame.shape[1] == 1
        frame, absent = frame.expand(-1, 3, -1, -1), None
        if self.missing == "detect" and holds(~frame.sum().isfinite()):
            if holds(frame.isinf().any()):
                raise ValueError("the frames have infinite values: mark what was not observed with NaN.")
            absent = frame.isnan()
            frame = torch.where(absent, self._last_estimate(state, frame), frame)
        seen = network.to_opponent(frame)
        noise = state.noise
        if self.sigma is None:
            profile, noise = network.noise(seen, noise, absent)
        else:
            # Three equal channels add their noise in the luma.
            variance = (3 if grey else 1) * self.sigma**2 + FLOOR
            profile = white_profile(seen.new_full((len(seen),), math.log(variance)))
        belief = network(seen, profile, state.belief, perceptual=self.realism > 0)
        return network.render(belief, profile, self.realism), RestorerState(state.size, noise, profile, belief)

    def _last_estimate(self, state: RestorerState, frame: Tensor) -> Tensor:
        if state.belief is None:
            return frame.nanmean((2, 3), keepdim=True).nan_to_num(0.5)
        return self.network.from_opponent(state.belief.estimate[:, :3])

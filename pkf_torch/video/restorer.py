"""The restorer: its options, its weights and their files."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.missing import Missing
from pkf_torch.ops.frames import checked_sigma
from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.storage import PathLike, blaming, open_model, save_model
from pkf_torch.video.chains import ChainOptions, enlarging_chain, restoring_chain, usual_scale
from pkf_torch.video.enhancer import Enhancer, ImageModel
from pkf_torch.video.models import loading
from pkf_torch.video.models.config import ModelConfig, Preset, preset_config, shipped_file
from pkf_torch.video.models.freezing import exclude_from_training
from pkf_torch.video.models.limiter import stand_in_weights
from pkf_torch.video.models.model import Model
from pkf_torch.video.scene import Scene
from pkf_torch.video.stages.fields import Fields
from pkf_torch.video.stages.picture import Findings, Marks
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.stream import StreamState, VideoFilter
from pkf_torch.video.stages.tuning import Tuned, Tuning, checked_strength


class Restorer(Tuned, VideoFilter):
    """Restores video as it streams: (*batch, time, 3, height, width) in [0, 1] -> the same, `scale` times as large.

    Get one from `Restorer.pretrained` or `Restorer.load`. The constructor's has random weights, for training.

    NaN marks what was not observed. A frame of NaN repeats the last, unless there is a `scene` or `fill_gaps` is set.
    Only those two draw noise, one white picture of the output's size per frame. Grey frames have one channel. Options
    that look ahead make `step` and `run` `delay` frames late, and `flush` gives the rest.

    Args:
        preset: the networks: "best", "balanced" or "fast". "default" means "balanced".
        realism: from 0, the least error, to 1, the detail and motion of clean footage. None takes the preset's own.
        sigma: the level of white noise, in the frames' units. None estimates the damage.
        strength: scales what is taken for damage. 0 leaves the picture alone.
        chroma_strength: scales that again in the colours.
        lookahead: how many later frames each one gains from.
        dust: take out specks. It looks 5 frames ahead.
        dust_strength: how readily a speck is taken.
        scratches: fill thin vertical scratches. It looks 7 frames ahead.
        deflicker: even out brightness and colour. It looks 12 frames ahead.
        tape: put back lines that wander, and move and sharpen the colour by the luma's edges. It looks 6 frames ahead.
        interlaced: restore field by field. The frames stay interlaced.
        scale: 1, 2 or 4, for super-resolution. None takes the enhancer's, or else 1.
        blur: the standard deviation, in pixels, of a Gaussian blur to undo.
        scene: a fixed camera's view, which supplies what the frames lack.
        enhancer: supplies realism's detail in place of the preset's network. It is the file of an image model that
            spandrel knows, or any callable on (batch, 3, height, width) in [0, 1]. It is neither saved nor trained.
        fill_gaps: carry the motion on through frames of NaN.
        fill_masks: fill the NaN parts of a frame with what other frames saw there, and not only from around them.
        fill_lookahead: how many later frames each of those two may use.
        missing: with "planned", a step reads no value on the host, and there may be NaN only with `fill_masks`.
    """

    model: Model

    def __init__(
        self,
        *,
        preset: Preset | ModelConfig = "default",
        realism: float | None = None,
        sigma: float | None = None,
        strength: float = 1.0,
        chroma_strength: float = 1.0,
        lookahead: int = 0,
        dust: bool = False,
        dust_strength: float = 1.0,
        scratches: bool = False,
        deflicker: bool = False,
        tape: bool = False,
        interlaced: bool = False,
        scale: int | None = None,
        blur: float = 0.0,
        scene: Scene | None = None,
        enhancer: PathLike | ImageModel | None = None,
        fill_gaps: bool = False,
        fill_masks: bool = False,
        fill_lookahead: int = 0,
        missing: Missing = "detect",
    ) -> None:
        super().__init__()
        self._tuning = Tuning()
        self.config = preset if isinstance(preset, ModelConfig) else preset_config(preset)
        self.realism = usual_realism(self.config) if realism is None else realism
        self.sigma = sigma
        self.strength = strength
        self.chroma_strength = chroma_strength
        self.missing = missing
        checked_strength("dust_strength", dust_strength)
        enhancer = enhancer if isinstance(enhancer, Enhancer | None) else Enhancer(enhancer)
        self._options = options = ChainOptions(
            lookahead=lookahead,
            dust_strength=dust_strength if dust else 0,
            scratches=scratches,
            deflicker=deflicker,
            tape=tape,
            interlaced=interlaced,
            scale=usual_scale(enhancer) if scale is None else scale,
            blur=blur,
            scene=scene,
            enhancer=enhancer,
            fill_gaps=fill_gaps,
            fill_masks=fill_masks,
            fill_lookahead=fill_lookahead,
        )
        self._pyramid = Pyramid() if options.invents else None
        # It follows `.to(...)`, and so says where frames go and what precision they have.
        self.register_buffer("_like", torch.empty(0), persistent=False)
        model = loading.build(self.config)
        for name, part in model.items():
            self.add_module(name, part)
        for part in model.unused_parts(options.for_model):
            exclude_from_training(part)
        self.scene = scene
        # These two are no submodules, so that each weight has one name in the `state_dict`.
        self.__dict__["model"] = model
        self.__dict__["_chain"] = restoring_chain(options, model, self._pyramid, self._tuning)

    @property
    def sigma(self) -> float | None:
        return self._tuning.sigma

    @sigma.setter
    def sigma(self, value: float | None) -> None:
        self._tuning.sigma = None if value is None else checked_sigma(value)

    @property
    def chroma_strength(self) -> float:
        return self._tuning.chroma_strength

    @chroma_strength.setter
    def chroma_strength(self, value: float) -> None:
        self._tuning.chroma_strength = checked_strength("chroma_strength", value)

    @property
    def lookahead(self) -> int:
        return self._options.lookahead

    @property
    def blur(self) -> float:
        return self._options.blur

    @property
    def scale(self) -> int:
        return self._options.scale

    @property
    def enhancer(self) -> Enhancer | None:
        return self._options.enhancer

    @property
    def preset(self) -> Preset:
        """The preset that it is built like."""
        return self.config.preset

    @property
    def device(self) -> torch.device:
        return self._default_tensor().device

    @classmethod
    def pretrained(cls, *, preset: Preset = "default", **options: Any) -> Self:
        """A restorer that ships with the package, frozen and in evaluation mode. It takes the constructor's options."""
        return cls.load(shipped_file(preset), **options)

    @classmethod
    def load(cls, path: PathLike, **options: Any) -> Self:
        """A saved restorer, frozen and in evaluation mode. Call `requires_grad_()` on it to train it further."""
        with open_model(path, "restorer") as (tensors, settings):
            config = loading.config_from_settings(settings)
        if unknown := loading.unknown_kinds(config):
            raise InputError(f"{path} has a part of the kind {unknown[0]!r}, which is unknown: upgrade pkf-torch.")
        with blaming(path, "restorer"):
            if not loading.fits(config, tensors):
                raise InputError("its weights do not fit its parts")
        return cls._with_weights(config, tensors, options)

    @classmethod
    def from_state_dict(cls, state_dict: Mapping[str, Tensor], **options: Any) -> Self:
        """The restorer that a `state_dict` came from, frozen and in evaluation mode.

        `load_state_dict` needs a restorer with the same networks. This finds them, for any preset of any release.

        Args:
            state_dict: what a restorer's `state_dict()` gave. If it holds a scene, so does the result.
            options: those of the constructor, but for `preset`.
        """
        if not isinstance(state_dict, Mapping):
            raise TypeError(f"state_dict is a {type(state_dict).__name__}: pass what a restorer's state_dict() gave.")
        for name, value in state_dict.items():
            if not isinstance(value, Tensor):
                raise InputError(f"the entry {name!r} is no tensor: if the state_dict is within it, pass only that.")
        weights = {name: value for name, value in state_dict.items() if not name.startswith("scene.")}
        scene = {name.removeprefix("scene."): state_dict[name].clone() for name in state_dict.keys() - weights.keys()}
        if scene and "scene" not in options:
            options["scene"] = Scene(**scene).cpu()
        return cls._with_weights(loading.config_from_weights(weights), weights, options)

    @classmethod
    def _with_weights(cls, config: ModelConfig, weights: Mapping[str, Tensor], options: Mapping[str, Any]) -> Self:
        # Building a network draws its first weights, which must not move the caller's random stream.
        with torch.random.fork_rng(devices=[]):
            restorer = cls(preset=config, **options)
        restorer.model.load_state_dict(weights)
        return restorer.requires_grad_(False).eval()

    def save(self, path: PathLike) -> None:
        """Save the weights, with the kind and sizes of each part. The file holds no options, and no scene."""
        weights = self.model.state_dict()
        halves = {name: weight.half() for name, weight in weights.items()}
        is_exact = all(torch.equal(halves[name].to(weight), weight) for name, weight in weights.items())
        save_model(path, "restorer", halves if is_exact else weights, self.config.settings())

    def noise_level(self, state: StreamState) -> Tensor:
        """The noise level of the last frame, at mid grey and in the frames' units: (*batch,)."""
        return self.findings(state).noise

    def findings(self, state: StreamState) -> Findings:
        """The damage found in the newest frame that has been filtered, as standard deviations in the frames' units."""
        self._check_owner(state)
        if state.size is None:
            raise InputError("the stream has had no frame yet, so it has no noise level.")
        # While a stage before the denoiser holds the first frame back, that frame is judged alone.
        early = state.early and state.early.denoising
        found = self._stage().findings(state.memory) or (early and early.findings)
        assert found
        # An interlaced frame has findings for each field.
        return Findings(*(part.view(-1, *state.size[:-3]).mean(0) for part in found))

    def marks(self, state: StreamState) -> Marks:
        """How many `specks` and `scratches` those options found in each frame or field so far, on average.

        The frames that a delay still holds are searched too, so it is for the end of a stream.
        """
        self._check_owner(state)
        tally = None if state.size is None else self._stage().tally(state.memory)
        if state.size is None or tally is None:
            raise InputError("nothing has been counted: pass dust=True or scratches=True, and give it a frame.")
        specks, scratches, frames = tally.view(-1, *state.size[:-3], 3).sum(0).unbind(-1)
        return Marks(specks / frames.clamp_min(1), scratches / frames.clamp_min(1))

    def extra_repr(self) -> str:
        return f"preset={self.preset}, realism={self.realism}, sigma={self.sigma}, scale={self.scale}"

    def _default_tensor(self) -> Tensor:
        return self.get_buffer("_like")

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        frames = super()._observations(y, timed=timed)
        self.check_fits(frames.shape[:-4] + frames.shape[-3:] if timed else frames.shape)
        return frames

    def use_half_precision(self) -> Self:
        """From now on, convolve in 16 bits if that is quicker on its present device, as the command does.

        Frames stay in float32. On a GPU, the best preset then needs two thirds of the memory.
        """
        self.model.use_half_precision(self.device)
        return self

    def check_fits(self, size: Sequence[int]) -> None:
        """Refuse frames of this shape, (*batch, channels, height, width), if the device has too little memory."""
        self.model.check_fits(torch.Size(size), self._default_tensor(), self._options.for_model)

    def __setattr__(self, name: str, value: Any) -> None:
        # The stages would go on using the old one.
        if "_chain" in self.__dict__ and name in (*self.model, "model", "scene"):
            raise AttributeError(f"a restorer's {name} cannot be replaced: make a new restorer.")
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **named: Any) -> None:
        state_dict |= stand_in_weights([name for name in self.state_dict(prefix=prefix) if name not in state_dict])
        super()._load_from_state_dict(state_dict, prefix, *arguments, **named)

    def _stage(self) -> Chain | Fields:
        return self._chain  # type: ignore[return-value]

    def enlarger(self) -> Chain:
        """A filter that only sharpens, enlarges and enhances as this one does, for frames that are restored already."""
        tuning = Tuning(realism=self.realism, strength=self.strength, missing=self.missing)
        return enlarging_chain(self._options, self.model, tuning)


def usual_realism(config: ModelConfig) -> float:
    """Python's default. The command gives the fast preset less, only to save time."""
    return config.defaults.realism if config.preset == "best" else 1.0

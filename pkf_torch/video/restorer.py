"""The restorer: its options, its weights and their files."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.filters.missing import Missing
from pkf_torch.ops.frames import checked_sigma
from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.storage import PathLike, blaming, open_model, save_model
from pkf_torch.video.chains import ChainOptions, Parts, enlarging_chain, restoring_chain, usual_scale
from pkf_torch.video.enhancer import Enhancer, ImageModel
from pkf_torch.video.networks import loading
from pkf_torch.video.networks.config import PARTS, ModelConfig, Preset, preset_config, shipped_file
from pkf_torch.video.networks.detail import Detail
from pkf_torch.video.networks.layers import set_aside
from pkf_torch.video.networks.network import Network
from pkf_torch.video.networks.profile import Findings
from pkf_torch.video.networks.smoother import Smoother
from pkf_torch.video.networks.upscaler import Upscaler
from pkf_torch.video.scene import Scene
from pkf_torch.video.stages.denoise import Denoise
from pkf_torch.video.stages.fields import Fields
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.stream import StreamState, VideoFilter
from pkf_torch.video.stages.tuning import Tuned, Tuning, checked_strength


class Restorer(Tuned, VideoFilter):
    """Restores video as it streams: (*batch, time, 3, height, width) in [0, 1] -> the same, `scale` times as large.

    Get one from `Restorer.pretrained` or `Restorer.load`. The constructor's has random weights, for training.

    `realism` runs from 0, the least error, to 1, the detail and motion of clean footage. `sigma` is the level of white
    noise in the frames' units; None estimates the damage. `strength` scales what is taken for damage, and
    `chroma_strength` scales that again in the colours: 0 leaves them alone. `blur` is the standard deviation, in
    pixels, of a Gaussian blur to undo. Grey frames have one channel.

    An `enhancer` supplies realism's detail in place of the shipped network. It is the file of an image model that
    spandrel knows, or any callable on (batch, 3, height, width) in [0, 1]. `scale` is 1, 2 or 4, and by default the
    enhancer's, or else 1. Its weights are neither saved nor trained.

    With a `lookahead`, each frame gains from that many later ones. `dust` takes out specks, as readily as
    `dust_strength` says, and looks 5 frames ahead. `scratches` fills thin vertical scratches, and looks 7. `deflicker`
    evens out brightness and colour, and looks 12. `step` and `run` are then `delay` frames late, and `flush` gives the
    rest. `interlaced` frames are restored field by field, and stay interlaced.

    NaN marks what was not observed. A frame of NaN repeats the last, unless there is a `scene` or `fill_gaps` is set:
    then the motion carries on. Only those two draw noise, one white picture of the output's size per frame.
    `fill_masks` fills the NaN parts of a frame with what other frames saw there, and not only from around them. Both
    use the past alone, unless `fill_lookahead` lets each of them look that many frames ahead too.
    """

    network: Network
    upscaler: Upscaler
    smoother: Smoother | None
    detail: Detail | None

    def __init__(
        self,
        *,
        preset: Preset | ModelConfig = "default",
        realism: float = 1.0,
        sigma: float | None = None,
        strength: float = 1.0,
        chroma_strength: float = 1.0,
        lookahead: int = 0,
        dust: bool = False,
        dust_strength: float = 1.0,
        scratches: bool = False,
        deflicker: bool = False,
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
        self.realism = realism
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
            interlaced=interlaced,
            scale=usual_scale(enhancer) if scale is None else scale,
            blur=blur,
            scene=scene,
            enhancer=enhancer,
            fill_gaps=fill_gaps,
            fill_masks=fill_masks,
            fill_lookahead=fill_lookahead,
        )
        self._pyramid = Pyramid() if fill_gaps or scene is not None else None
        self.config = preset if isinstance(preset, ModelConfig) else preset_config(preset)
        parts = loading.build(self.config)
        if lookahead and "smoother" not in parts:
            raise InputError("this model has no smoother, and cannot look ahead: leave out lookahead, or use a preset.")
        for name in PARTS:
            setattr(self, name, getattr(parts, name, None))
        smoothing, enlarging = options.lags(self.upscaler)
        if self.smoother is not None and not smoothing:
            set_aside(self.smoother)
        for part in self.upscaler.unused_at(options.scale, looks_ahead=enlarging > 0):
            set_aside(part)
        for part in self.detail.unused_at(options.scale if enhancer is None else None) if self.detail else ():
            set_aside(part)
        self.scene = scene
        # It is no submodule, so that each weight has one name in the `state_dict`.
        self.__dict__["_chain"] = restoring_chain(options, self._parts(), self._tuning)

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

        `load_state_dict` needs a restorer with the same networks. This finds them, for either preset of any release.

        Args:
            state_dict: what a restorer's `state_dict()` gave. If it holds a scene, so does the result.
            options: those of the constructor, but for `preset`.
        """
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
        parts_of(restorer).load_state_dict(weights)
        return restorer.requires_grad_(False).eval()

    def save(self, path: PathLike) -> None:
        """Save the weights, with the kind and sizes of each part. The file holds no options, and no scene."""
        save_model(path, "restorer", parts_of(self).state_dict(), self.config.settings())

    def noise_level(self, state: StreamState) -> Tensor:
        """The noise level of the last frame, at mid grey and in the frames' units: (*batch,)."""
        return self.findings(state).noise

    def findings(self, state: StreamState) -> Findings:
        """The damage found in the newest frame that has been filtered, as standard deviations in the frames' units."""
        self._check_owner(state)
        if state.size is None:
            raise InputError("the stream has had no frame yet, so it has no noise level.")
        # While a stage before the denoiser holds the first frame back, that frame is judged alone.
        newest = self._stage().memory_of(Denoise, state.memory) or (state.early and state.early.denoising)
        assert newest
        found = self.network.noise.layout.findings(newest.profile)
        # An interlaced frame has findings for each field.
        return Findings(*(part.view(-1, *state.size[:-3]).mean(0) / math.sqrt(3 / state.size[-3]) for part in found))

    def extra_repr(self) -> str:
        return f"preset={self.preset}, realism={self.realism}, sigma={self.sigma}, scale={self.scale}"

    def _default_tensor(self) -> Tensor:
        return self.network.opponent

    def __setattr__(self, name: str, value: Any) -> None:
        # The stages would go on using the old one.
        if name in (*PARTS, "scene") and "_chain" in self.__dict__:
            raise AttributeError(f"a restorer's {name} cannot be replaced: make a new restorer.")
        super().__setattr__(name, value)

    def _stage(self) -> Chain | Fields:
        return self._chain  # type: ignore[return-value]

    def _parts(self) -> Parts:
        return Parts(self.network, self.upscaler, self.smoother, self.detail, self._pyramid)

    def enlarger(self) -> Chain:
        """A filter that only sharpens, enlarges and enhances as this one does, for frames that are restored already."""
        tuning = Tuning(realism=self.realism, strength=self.strength, missing=self.missing)
        return enlarging_chain(self._options, self._parts(), tuning)


def parts_of(restorer: Restorer) -> nn.ModuleDict:
    """The modules whose weights a restorer's file holds."""
    parts = {name: getattr(restorer, name) for name in PARTS}
    return nn.ModuleDict({name: part for name, part in parts.items() if part is not None})

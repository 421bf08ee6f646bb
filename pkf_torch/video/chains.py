"""Which stages a restorer's fixed options ask for, and in what order."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import checked_blur
from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.enhancer import Enhancer
from pkf_torch.video.networks.detail import Detail
from pkf_torch.video.networks.network import Network
from pkf_torch.video.networks.smoother import Smoother
from pkf_torch.video.networks.upscaler import Upscaler
from pkf_torch.video.scene import Scene
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.blend import Blend, Clamp
from pkf_torch.video.stages.bridge import Bridge
from pkf_torch.video.stages.deflicker import Deflicker
from pkf_torch.video.stages.denoise import Denoise
from pkf_torch.video.stages.detail import NetworkUpdate
from pkf_torch.video.stages.dust import Dust
from pkf_torch.video.stages.enhance import EnhancerUpdate, TrackSource
from pkf_torch.video.stages.enlarge import MOST_AHEAD, Enlarge
from pkf_torch.video.stages.fields import Fields
from pkf_torch.video.stages.fill import Fill
from pkf_torch.video.stages.inpaint import Inpaint
from pkf_torch.video.stages.match import MatchScene
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.scratches import Scratches
from pkf_torch.video.stages.smooth import Smooth
from pkf_torch.video.stages.stage import Chain, Stage
from pkf_torch.video.stages.tuning import Tuning, WithoutRealism

SCALES = (1, 2, 4)
MOST_LOOKAHEAD = 32


class Parts(NamedTuple):
    """The restorer's modules. The stages only borrow them, so that each weight has one name in the `state_dict`."""

    network: Network
    upscaler: Upscaler
    smoother: Smoother | None
    detail: Detail | None
    pyramid: Pyramid | None


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    """The options of `Restorer` that cannot change once it is made."""

    lookahead: int
    dust_strength: float  # 0 leaves specks alone
    scratches: bool
    deflicker: bool
    interlaced: bool
    scale: int
    blur: float
    scene: Scene | None
    enhancer: Enhancer | None
    fill_gaps: bool
    fill_masks: bool
    fill_lookahead: int

    def __post_init__(self) -> None:
        checked_blur(self.blur)
        if not isinstance(self.scene, Scene | None):
            raise TypeError(f"scene is a {type(self.scene).__name__}: pass a Scene, from Scene.fit or Scene.load.")
        if as_count("scale", self.scale) not in SCALES:
            raise InputError(f"scale is {self.scale}: pass 1, 2 or 4.")
        for name, frames in (("lookahead", self.lookahead), ("fill_lookahead", self.fill_lookahead)):
            if as_count(name, frames) > MOST_LOOKAHEAD:
                raise InputError(f"{name} is {frames}, and the most is {MOST_LOOKAHEAD}: later frames add nothing.")
        if self.fill_lookahead and not (self.fill_gaps or self.fill_masks):
            raise InputError("fill_lookahead has nothing to fill: pass fill_gaps=True or fill_masks=True too.")
        if self.interlaced and (self.enlarges or self.scene is not None or self.enhancer is not None):
            raise InputError(
                "interlaced frames cannot be enlarged, sharpened, enhanced or matched to a scene: "
                "deinterlace them first."
            )

    @property
    def enlarges(self) -> bool:
        """Sharpening counts too, since one stage does both."""
        return self.scale > 1 or self.blur > 0

    def gathers(self, upscaler: Upscaler) -> bool:
        """Whether it enlarges from many frames."""
        return self.scale > 1 and upscaler.uses_motion

    def lags(self, upscaler: Upscaler) -> tuple[int, int]:
        """The frames of the look-ahead that smoothing has, and those that enlarging has, which gains more from them."""
        if not self.gathers(upscaler):
            return self.lookahead, 0
        enlarging = min(self.lookahead - self.lookahead // 4, MOST_AHEAD)
        return self.lookahead - enlarging, enlarging


def usual_scale(enhancer: Enhancer | None) -> int:
    """The enhancer's own, or the next below it that the restorer has."""
    return 1 if enhancer is None else max(scale for scale in SCALES if scale <= enhancer.scale())


def restoring_chain(options: ChainOptions, parts: Parts, tuning: Tuning) -> Chain | Fields:
    plain = _for_networks(options, tuning)
    smoothing, enlarging = options.lags(parts.upscaler)
    stages = _before_denoising(options, parts, tuning)
    stages.append(Denoise(parts.network, plain, notes_offset=options.lookahead > 0 or options.scale > 1))
    if smoothing and parts.smoother is not None:
        stages.append(Smooth(parts.smoother, parts.network, smoothing, tuning))
    stages.append(Blend(tuning))
    if options.enlarges:
        stages.append(Enlarge(parts.upscaler, options.scale, options.blur, plain, lag=enlarging))
    stages += _realism(options, parts, tuning)
    bridges = options.fill_gaps and options.fill_lookahead > 0
    if parts.pyramid is not None:
        stages.append(Fill(parts.pyramid, options.scale, tuning, bridges=bridges))
    if bridges:
        stages.append(Bridge(options.fill_lookahead, tuning))
    if options.enlarges or parts.pyramid is not None:
        stages.append(Clamp(tuning))
    chain = Chain(stages, tuning)
    return Fields(chain) if options.interlaced else chain


def enlarging_chain(options: ChainOptions, parts: Parts, tuning: Tuning) -> Chain:
    """Only what needs whole frames, for those that were restored by fields."""
    stages: list[Stage[Any]] = [Analyse(tuning, repeats=False, cuts=options.gathers(parts.upscaler))]
    stages.append(Enlarge(parts.upscaler, options.scale, options.blur, _for_networks(options, tuning)))
    if options.scale > 1 or options.enhancer is not None:
        stages += _realism(options, parts, tuning)
    return Chain([*stages, Clamp()], tuning)


def _before_denoising(options: ChainOptions, parts: Parts, tuning: Tuning) -> list[Stage[Any]]:
    network = parts.network
    stages: list[Stage[Any]] = []
    # A scene knows better what lies behind a mask.
    fills_masks = options.fill_masks and options.scene is None
    is_film = options.dust_strength > 0 or options.scratches or options.deflicker
    has_enhancer = options.enhancer is not None
    repeats = is_film or (network.skips_repeats and network.repeat_test is None)
    motion = network.noise.uses_motion or has_enhancer
    cuts = is_film or fills_masks or options.gathers(parts.upscaler)
    if repeats or motion or cuts:
        finds = {"repeats": repeats, "coded_repeats": is_film, "motion": motion, "cuts": cuts}
        stages.append(Analyse(tuning, **finds, flicker=options.deflicker))
    if options.deflicker:
        stages.append(Deflicker(tuning))
    if options.scratches:
        stages.append(Scratches(tuning))
    if options.scratches or fills_masks:
        stages.append(Inpaint(options.fill_lookahead if fills_masks else 1, tuning))
    if options.dust_strength:
        stages.append(Dust(tuning, options.dust_strength))
    if options.scene is not None:
        stages.append(MatchScene(options.scene, options.scale, options.blur, tuning))
    return stages


def _realism(options: ChainOptions, parts: Parts, tuning: Tuning) -> list[Stage[Any]]:
    """The networks of an older file have their own."""
    if options.enhancer is not None:
        update = EnhancerUpdate(options.enhancer, options.scale, tuning, sharpens=options.blur > 0)
        return [TrackSource(tuning), Realism(update, tuning)]
    return [] if parts.detail is None else [Realism(NetworkUpdate(parts.detail, options.scale, tuning), tuning)]


def _for_networks(options: ChainOptions, tuning: Tuning) -> Tuning:
    """An enhancer takes the place of an older network's own realism too."""
    return tuning if options.enhancer is None else WithoutRealism(tuning)

"""Which stages a restorer's fixed options ask for, and in what order."""

from dataclasses import dataclass
from typing import Any

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import checked_blur
from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.enhancer import Enhancer
from pkf_torch.video.models.model import Model, ModelOptions
from pkf_torch.video.scene import Scene
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.blend import Clamp
from pkf_torch.video.stages.bridge import Bridge
from pkf_torch.video.stages.deflicker import Deflicker
from pkf_torch.video.stages.dejitter import Dejitter
from pkf_torch.video.stages.dust import Dust
from pkf_torch.video.stages.enhance import EnhancerUpdate, TrackSource
from pkf_torch.video.stages.fields import Fields
from pkf_torch.video.stages.fill import Fill
from pkf_torch.video.stages.inpaint import Inpaint
from pkf_torch.video.stages.match import MatchScene
from pkf_torch.video.stages.observing import Scanned
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.recolour import Recolour
from pkf_torch.video.stages.scratches import Scratches
from pkf_torch.video.stages.stage import Chain, Stage
from pkf_torch.video.stages.tally import Tally
from pkf_torch.video.stages.tuning import Tuning

SCALES = (1, 2, 4)
MOST_LOOKAHEAD = 32


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    """The options of `Restorer` that cannot change once it is made."""

    lookahead: int
    dust_strength: float  # 0 leaves specks alone
    scratches: bool
    deflicker: bool
    tape: bool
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

    @property
    def invents(self) -> bool:
        return self.fill_gaps or self.scene is not None

    @property
    def for_model(self) -> ModelOptions:
        return ModelOptions(self.lookahead, self.scale, self.blur, adds_realism=self.enhancer is None)


def usual_scale(enhancer: Enhancer | None) -> int:
    """The enhancer's own, or the next below it that the restorer has."""
    return 1 if enhancer is None else max(scale for scale in SCALES if scale <= enhancer.scale())


def restoring_chain(options: ChainOptions, model: Model, pyramid: Pyramid | None, tuning: Tuning) -> Chain | Fields:
    """`pyramid` is for options that invent."""
    stages = _before_the_model(options, model, tuning)
    stages += model.stages(options.for_model, tuning)
    stages += _enhancing(options, tuning)
    bridges = options.fill_gaps and options.fill_lookahead > 0
    if pyramid is not None:
        stages.append(Fill(pyramid, options.scale, tuning, bridges=bridges))
    if bridges:
        stages.append(Bridge(options.fill_lookahead, tuning))
    if options.enlarges or options.invents:
        stages.append(Clamp(tuning))
    chain = Chain(stages, tuning)
    return Fields(chain) if options.interlaced else chain


def enlarging_chain(options: ChainOptions, model: Model, tuning: Tuning) -> Chain:
    """Only what needs whole frames, for those that were restored by fields."""
    # Without enlarging, those have the model's realism already.
    asked = ModelOptions(0, options.scale, options.blur, adds_realism=options.enhancer is None and options.scale > 1)
    needs, enhances = model.needs(asked), options.enhancer is not None
    analyse = Analyse(tuning, repeats=needs.repeats, motion=needs.motion or enhances, cuts=needs.cuts or enhances)
    enlarging = [*model.enlarging_stages(asked, tuning), *_enhancing(options, tuning)]
    return Chain([Scanned(), analyse, *enlarging, Clamp()], tuning)


def _before_the_model(options: ChainOptions, model: Model, tuning: Tuning) -> list[Stage[Any]]:
    # Motion is found only once the lines are back.
    stages: list[Stage[Any]] = [Scanned(), Dejitter(tuning), Recolour(tuning)] if options.tape else []
    # A scene knows better what lies behind a mask.
    fills_masks = options.fill_masks and options.scene is None
    is_film = options.dust_strength > 0 or options.scratches or options.deflicker
    needs = model.needs(options.for_model)
    repeats = needs.repeats or is_film
    follows = is_film or fills_masks or options.enhancer is not None
    motion = needs.motion or follows
    cuts = needs.cuts or follows or options.fill_gaps
    if repeats or motion or cuts:
        finds = {"repeats": repeats, "coded_repeats": is_film, "motion": motion, "cuts": cuts}
        stages.append(Analyse(tuning, **finds, flicker=options.deflicker))
    if options.deflicker:
        stages.append(Deflicker(tuning))
    if options.scratches:
        stages.append(Scratches(tuning))
    if options.scratches or fills_masks:
        stages.append(Inpaint(options.fill_lookahead if fills_masks else 1, tuning))
        stages[-1].expects_gaps = fills_masks
    if options.dust_strength:
        stages.append(Dust(tuning, options.dust_strength))
    if options.dust_strength or options.scratches:
        stages.append(Tally())
    if options.scene is not None:
        stages.append(MatchScene(options.scene, options.scale, options.blur, tuning))
    return stages


def _enhancing(options: ChainOptions, tuning: Tuning) -> list[Stage[Any]]:
    if options.enhancer is None:
        return []
    update = EnhancerUpdate(options.enhancer, options.scale, tuning, sharpens=options.blur > 0)
    return [TrackSource(tuning), Realism(update, tuning)]

"""How the balanced and fast presets are trained. The steps and sizes suit one core."""

from functools import partial

from pkf_torch.video.examples.clips import ExampleSet, Mix
from pkf_torch.video.models.objective import Phase, Recipe
from pkf_torch.video.models.spectral import objectives
from pkf_torch.video.models.spectral.objectives import SpectralObjective
from pkf_torch.video.models.spectral.realism_objective import RealismObjective
from pkf_torch.video.models.spectral.stages.enlarge import MOST_AHEAD

_KINDS = {"clean": 8, "snow": 3, "print": 3, "white": 20, "noise": 16, "camera": 3, "codec": 28, "both": 13, "grain": 6}
_USUAL = Mix(_KINDS)
# Realism has most to make up for after a codec, and nothing where that has left no trace of the detail.
_FOR_REALISM = Mix(
    {"clean": 2, "white": 20, "noise": 9, "codec": 52, "both": 17}, {**_USUAL.codecs, "h264": 130}, (26, 36)
)
_SMALL = Mix({"clean": 54, "print": 2, "white": 8, "noise": 12, "codec": 20, "both": 4}, crf=(14, 32))

_DAMAGED = ((ExampleSet("clips", _USUAL, 80, 0.25), 1),)
_WITH_STILLS = ((_DAMAGED[0][0], 11), (ExampleSet("stills", _USUAL, 80, 0.25, is_still=True), 1))
_DETAILED = ((ExampleSet("realism", _FOR_REALISM, 80, 0.85), 1),)
_HALVED = ((ExampleSet("halved", _SMALL, 48, 0.6, 2), 1),)
_QUARTERED = ((ExampleSet("quartered", _SMALL, 32, 0.7, 4), 1),)

_DAMAGE = partial(SpectralObjective, objectives.damage, "network.noise")
_KALMAN = partial(SpectralObjective, objectives.kalman, "network")
_SMOOTHER = partial(SpectralObjective, objectives.smoother, "smoother")
_SINGLE_FRAME = partial(SpectralObjective, objectives.single_frame)
_ENLARGE = partial(SpectralObjective, objectives.upscaler)
_FUSE = partial(SpectralObjective, objectives.fuser)

_BALANCED = {
    "damage": Phase(_DAMAGE, _DAMAGED, 2000, 1.5e-3, batch=16),
    "kalman": Phase(_KALMAN, _WITH_STILLS, 6000, 5e-4, batch=6),
    "smoother": Phase(_SMOOTHER, _DAMAGED, 200, 3e-4, batch=4, frames=4),
    "single-frame": Phase(partial(_SINGLE_FRAME, "upscaler.single_frame"), _HALVED, 1000, 3e-4, batch=4),
    "enlarge-2": Phase(partial(_ENLARGE, "upscaler.by2"), _HALVED, 3000, 2e-3, batch=4),
    "enlarge-4": Phase(partial(_ENLARGE, "upscaler.by4"), _QUARTERED, 6000, 1.8e-3, batch=4),
    "fuse-2": Phase(partial(_FUSE, "upscaler.fuser2"), _HALVED, 500, 2e-3, batch=2, frames=MOST_AHEAD + 1),
    "fuse-4": Phase(partial(_FUSE, "upscaler.fuser4"), _QUARTERED, 1000, 2e-3, batch=2, frames=MOST_AHEAD + 1),
    "realism-1": Phase(partial(RealismObjective, 1), _DETAILED, 3000, 2e-3, batch=4, frames=2),
    "realism-2": Phase(partial(RealismObjective, 2), _HALVED, 800, 2e-3, batch=4, frames=2),
    "realism-4": Phase(partial(RealismObjective, 4), _QUARTERED, 1500, 2e-3, batch=4, frames=2),
}
_FAST = {
    "damage": _BALANCED["damage"],
    "kalman": _BALANCED["kalman"]._replace(steps=3000, learning_rate=8e-4, batch=8),
    "smoother": _BALANCED["smoother"]._replace(learning_rate=1e-3),
    "single-frame": Phase(partial(_SINGLE_FRAME, "upscaler"), _HALVED, 1000, 5e-4, batch=4),
    "realism-1": _BALANCED["realism-1"]._replace(steps=2000, learning_rate=3e-3),
    "realism-2": _BALANCED["realism-2"]._replace(learning_rate=3e-3),
    "realism-4": _BALANCED["realism-4"]._replace(steps=1200, learning_rate=3e-3),
}

BALANCED = Recipe(_BALANCED, "kalman", "soap", tuning_rate=5e-4, side_loss=objectives.band_losses)
FAST = BALANCED._replace(phases=_FAST)

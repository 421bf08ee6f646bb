"""How the best preset is trained. The steps and sizes suit one large GPU."""

from pkf_torch.video.examples.clips import ExampleSet, Mix
from pkf_torch.video.models.objective import Phase, Recipe
from pkf_torch.video.models.recurrent.objectives import FilterObjective, SmootherObjective
from pkf_torch.video.models.recurrent.realism_objective import RealismObjective

_CROP = 96
_KINDS = {"clean": 5, "snow": 4, "print": 2, "white": 25, "noise": 17, "camera": 8, "codec": 25, "both": 10, "grain": 4}
_STILL_KINDS = {"clean": 6, "snow": 2, "print": 2, "white": 25, "noise": 20, "camera": 30, "codec": 15}
_KINDS_AT_2 = {"clean": 18, "print": 2, "white": 16, "noise": 14, "camera": 2, "codec": 34, "both": 12, "grain": 2}
_KINDS_AT_4 = {"clean": 40, "white": 8, "noise": 10, "codec": 30, "both": 10, "grain": 2}


def _mix(kinds: dict[str, int], told: float = 0.0) -> Mix:
    """It learns to take out even a fair encoder's marks."""
    return Mix(kinds, crf=(21, 39), well_coded=0, told=told)


_CLIPS = ExampleSet("best-1", _mix(_KINDS, told=0.1), _CROP, 0.45)
_STILLS = ExampleSet("best-stills", _mix(_STILL_KINDS, told=0.1), _CROP, 0.45, is_still=True)
_HALVED = ExampleSet("best-2", _mix(_KINDS_AT_2), _CROP, 0.6, 2)
_QUARTERED = ExampleSet("best-4", _mix(_KINDS_AT_4), _CROP, 0.7, 4)
_EVERY_SCALE = ((_CLIPS, 5), (_HALVED, 2), (_QUARTERED, 4))

RECIPE = Recipe(
    phases={
        "filter": Phase(FilterObjective, (*_EVERY_SCALE, (_STILLS, 1)), 36_000, 1e-3, batch=16, frames=6),
        "smoother": Phase(SmootherObjective, _EVERY_SCALE, 4000, 1e-3, batch=16, frames=6),
        "realism": Phase(RealismObjective, _EVERY_SCALE, 4000, 1e-3, batch=16, frames=4),
    },
    denoising="filter",
    optimiser="muon",
    tuning_rate=3e-5,
)

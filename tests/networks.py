"""A tiny restorer of the best preset's family, for the tests in which the weights are not the point."""

import functools

import torch

from pkf_torch.video import Restorer
from pkf_torch.video.models.config import PRESETS

_PARTS = {name: part._replace(sizes=dict.fromkeys(part.sizes, 8)) for name, part in PRESETS["best"].parts.items()}
TINY_BEST = PRESETS["best"]._replace(parts=_PARTS)


@functools.cache
def tiny_weights():
    """The last layers start near zero, which would hide mistakes."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        weights = Restorer(preset=TINY_BEST).state_dict()
    return {name: value * (8 if "leave" in name and "motion" not in name else 1) for name, value in weights.items()}


def tiny_best(**options):
    with torch.random.fork_rng(devices=[]):
        restorer = Restorer(preset=TINY_BEST, **options)
    restorer.model.load_state_dict(tiny_weights())
    return restorer.requires_grad_(False).eval()

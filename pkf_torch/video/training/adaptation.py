"""Adapting a restorer to the noise of one clip, with no clean frames.

The change between two frames where the picture stands still is a sample of the noise alone. The restorer is trained to
take such samples off generated scenes. Those scenes never held the noise, so copying it earns nothing.
"""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import as_floats
from pkf_torch.ops.imaging import downsample
from pkf_torch.video.examples.bank import Makers
from pkf_torch.video.examples.clips import Clips, labelled, rounded
from pkf_torch.video.examples.damage import damage
from pkf_torch.video.examples.dataset import Examples, in_single_precision
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.examples.synthetic import ClipMaker
from pkf_torch.video.examples.textures import fallen_leaves
from pkf_torch.video.models.objective import log_errors
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.training.phases import held_out_batches, train_phase

FEWEST_FRAMES = 8
SIZE = 64
_BATCH = 8
_LENGTH = 12
_FRAMES = 3
# Only a share of the change is kept, so it may learn this many times as fast as tuning does.
_QUICKER = 1.4
_SAMPLES = 4000
_QUIET_SHARE = 0.25
# Half of the clips keep the usual kinds of noise, so that they are not forgotten.
_OWN_SHARE = 0.5
# Keeping only this share of the change in the weights keeps most of the gain, and little of the forgetting.
_KEPT = 0.6
# The fall in the log of the squared error, about 0.2 dB, below which the weights are left as they were.
_WORTHWHILE = 0.05


class Adaptation(NamedTuple):
    """The new restorer, and its gain in dB on generated scenes under the clip's noise. At 0 it is unchanged."""

    restorer: Restorer
    gain: float


class _NoiseBank:
    """Patches of the clip's own noise, in order of the brightness where they were found."""

    def __init__(self, frames: Tensor, sampler: Sampler) -> None:
        length, _, height, width = frames.shape
        places = [
            (sampler.index(1, length), sampler.index(0, height - SIZE + 1), sampler.index(0, width - SIZE + 1))
            for _ in range(_SAMPLES)
        ]

        def pair(place: tuple[int, int, int]) -> Tensor:
            time, top, left = place
            return as_floats(frames[time - 1 : time + 1, :, top : top + SIZE, left : left + SIZE]).float().cpu()

        found = sorted(
            (float(pair(place).mean()), float(pair(place).diff(dim=0).square().mean()), place) for place in places
        )
        # Repeated frames hold no noise. At each brightness, the quietest of the other changes hold the least motion.
        found = [row for row in found if row[1] > 0]
        groups = [sorted(found[start : start + 400], key=lambda row: row[1]) for start in range(0, len(found), 400)]
        kept = sorted(row for group in groups for row in group[: math.ceil(_QUIET_SHARE * len(group))])
        if not kept:
            raise InputError("the frames are all the same, so they show no noise to learn from.")
        self.brightness = [row[0] for row in kept]
        self.patches = torch.cat([pair(row[2]).diff(dim=0) for row in kept]) / math.sqrt(2)

    def damage(self, sampler: Sampler, clean: Tensor) -> Clips:
        nearest = int(np.searchsorted(self.brightness, float(clean.mean())))
        nearest = min(max(nearest, 100), max(len(self.patches) - 100, 100))
        chosen = (nearest + sampler.numbers.permutation(200)[: len(clean)] - 100) % len(self.patches)
        noise = torch.stack([self.patches[index] for index in chosen]).to(clean)
        noise = noise * sampler.scale(0.85, 1.2) * sampler.normal(len(clean), 1, 1, 1).sign()
        return labelled(clean, rounded(clean + noise), noise.square().mean().sqrt())


def adapt(restorer: Restorer, frames: Tensor, *, steps: int = 400, seed: int = 0, progress: bool = False) -> Adaptation:
    """A copy of the restorer that is better at the noise in these frames, (time, 3, height, width).

    The noise must be new in each frame, and some of the picture must stand nearly still.
    """
    if frames.ndim != 4 or frames.shape[1] != 3 or len(frames) < FEWEST_FRAMES or min(frames.shape[2:]) < SIZE:
        raise InputError(
            f"the frames have shape {tuple(frames.shape)}: adapting needs {FEWEST_FRAMES}, of {SIZE}×{SIZE} or more."
        )
    bank = _NoiseBank(frames, Sampler(seed))
    maker = ClipMaker(_pictures(frames, seed))
    adapted = copy.deepcopy(restorer)
    recipe = adapted.model.recipe()
    phase = recipe.phases[recipe.denoising]
    usual_set = phase.examples[0][0]
    usual = functools.partial(damage, mix=usual_set.mix)

    def mixed(sampler: Sampler, clean: Tensor) -> Clips:
        return (bank.damage if sampler.chance(_OWN_SHARE) else usual)(sampler, clean)

    examples = functools.partial(Examples, maker, length=_LENGTH, side=SIZE, device=restorer.device)
    makers = Makers(0)
    held_out = [
        in_single_precision(clips)
        for damager in (bank.damage, usual)
        for clips in held_out_batches(examples(damager, 3 * _BATCH, seed=seed + 1), _BATCH, makers)
    ]
    objective = phase.objective(adapted.model)

    @torch.no_grad()
    def errors() -> Tensor:
        outputs = [objective(clips, objective.initial_state(clips)).outputs[-1] for clips in held_out]
        return torch.cat([*map(log_errors, outputs, (clips.clean for clips in held_out))]).view(2, -1).mean(1)

    before = errors()
    rate = _QUICKER * recipe.tuning_rate
    phase = phase._replace(examples=((usual_set, 1),), steps=steps, learning_rate=rate, batch=_BATCH, frames=_FRAMES)
    source = examples(mixed, _BATCH * steps, seed=seed)
    train_phase(adapted, phase, lambda _: source, makers=makers, seed=seed, compiles=False, progress=progress)
    for learned, original in zip(adapted.parameters(), restorer.parameters(), strict=True):
        learned.data.lerp_(original.data, 1 - _KEPT)
    # What is gained under the usual noise too comes from learning these pictures, not this noise.
    fall, usual_fall = (before - errors()).tolist()
    if fall - max(usual_fall, 0) < _WORTHWHILE:
        return Adaptation(copy.deepcopy(restorer), 0.0)
    return Adaptation(adapted.requires_grad_(False).eval(), 10 * fall / math.log(10))


def _pictures(frames: Tensor, seed: int) -> list[Tensor]:
    """Two photographs, fallen leaves in their colours, and the clip's own mean picture, reduced."""
    from sklearn.datasets import load_sample_images

    photographs = [torch.tensor(array).permute(2, 0, 1) / 255 for array in load_sample_images().images]
    own = sum(downsample(as_floats(frame[None]).float().cpu(), 2)[0] for frame in frames[:32]) / len(frames[:32])
    return [
        *photographs,
        *(fallen_leaves(Sampler(seed, index), picture) for index, picture in enumerate(photographs)),
        torch.as_tensor(own),
    ]

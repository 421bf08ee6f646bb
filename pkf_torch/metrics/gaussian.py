"""The Wasserstein distance between Gaussians, which is the paper's measure of perception."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.linalg import factor, gram, polar, trace

# A covariance of many entries from few samples is mostly noise, and that noise favours an estimate that stands still.
_SAMPLES_PER_ENTRY = 64
_LARGEST_GROUP = 128


class _Gaussians(NamedTuple):
    """One for each group of entries."""

    mean: Tensor
    cov: Tensor


def wasserstein(mean: Tensor, cov: Tensor, true_mean: Tensor, true_cov: Tensor) -> Tensor:
    """The 2-Wasserstein distance between Gaussians: (*batch, n) and (*batch, n, n) -> (*batch,).

    Its square is |m − m'|² + tr(S + S' − 2 (S^½ S' S^½)^½). The covariances may be singular.
    """
    size = mean.shape[-1]
    if true_mean.shape[-1] != size or {cov.shape[-2:], true_cov.shape[-2:]} != {(size, size)}:
        shapes = ", ".join(str(tuple(part.shape)) for part in (mean, cov, true_mean, true_cov))
        raise InputError(f"the shapes are {shapes}: pass (*batch, n) and (*batch, n, n), twice.")
    root, true_root = factor(cov.double()).root, factor(true_cov.double()).root
    # Summing squared differences keeps small distances that a difference of traces would round away.
    turn = polar(root.mT @ true_root)
    spread = (root @ turn - true_root).square().sum((-2, -1)) + (root - root @ turn @ turn.mT).square().sum((-2, -1))
    return ((mean - true_mean).square().sum(-1) + spread).sqrt().to(mean.dtype)


def windowed_wasserstein(sequences: Tensor, truth: Tensor, *, window: int = 1) -> Tensor:
    """The distance between Gaussians fitted to two sets of sequences, on each run of `window` steps.

    Shapes: (samples, time, n), twice -> (time − window + 1,). With window 1 it judges how each step looks, and with a
    longer one, how the sequences move. The fit's own error adds to it, and falls as 1 / √samples.
    """
    if sequences.ndim != 3 or sequences.shape[1:] != truth.shape[1:] or min(len(sequences), len(truth)) < 2:
        shapes = f"{tuple(sequences.shape)} and {tuple(truth.shape)}"
        raise InputError(f"the shapes are {shapes}: pass (samples, time, n) twice, with 2 or more samples.")
    if not 1 <= window <= truth.shape[1]:
        raise InputError(f"window is {window}: pass 1 to {truth.shape[1]}, the number of steps.")

    def fitted(samples: Tensor, start: int) -> tuple[Tensor, Tensor]:
        runs = samples[:, start : start + window].flatten(1).double()
        return runs.mean(0), torch.atleast_2d(runs.T.cov())

    starts = range(truth.shape[1] - window + 1)
    return torch.stack([wasserstein(*fitted(sequences, at), *fitted(truth, at)) for at in starts]).to(sequences.dtype)


def perception_distances(sequences: Tensor, truth: Tensor) -> dict[str, float]:
    """How far the law of some sequences is from the truth's, in single steps and in motion.

    Each distance is Wasserstein's between Gaussians that are fitted to all the steps together, over the truth's own
    spread. So 0 is the truth's law, and 1 is what a sequence that stays at the truth's mean gets. The entries are
    judged jointly in groups, with one entry for each 64 steps of the smaller set, and at most 128.

    Args:
        sequences: (batch, time, *shape).
        truth: (batch, time, *shape), with any batch and time.

    Returns:
        "frames", for the law of one step, and "motion", for the joint law of two successive changes. A distance is NaN
        if there are too few steps for it, or if the truth does not vary.
    """
    if sequences.ndim < 3 or sequences.shape[2:] != truth.shape[2:] or not sequences.numel() or not truth.numel():
        shapes = f"{tuple(sequences.shape)} and {tuple(truth.shape)}"
        raise InputError(f"the shapes are {shapes}: pass (batch, time, *shape) twice, with one shape for a step.")
    samples = min(sequences.shape[:2].numel(), truth.shape[:2].numel())
    size = max(min(samples // _SAMPLES_PER_ENTRY, _LARGEST_GROUP, truth.shape[2:].numel()), 1)
    ours, true = _laws(sequences, size), _laws(truth, size)
    return {kind: _relative_distance(ours[kind], true[kind]) for kind in ours}


def _laws(sequences: Tensor, size: int) -> dict[str, _Gaussians | None]:
    groups = _in_groups(sequences, size)
    return {"frames": _fitted(groups), "motion": _fitted(_changes(groups))}


def _in_groups(sequences: Tensor, size: int) -> Tensor:
    """(batch, time, *shape) -> (groups, batch, time, size). The last group is filled with zeros."""
    entries = sequences.detach().flatten(2).double()
    return functional.pad(entries, (0, -entries.shape[-1] % size)).unflatten(-1, (-1, size)).movedim(2, 0)


def _changes(groups: Tensor) -> Tensor:
    """Each change beside the next. One alone would not tell motion from noise of the same strength."""
    changes = groups.diff(dim=2)
    return torch.cat([changes[:, :, :-1], changes[:, :, 1:]], -1)


def _fitted(groups: Tensor) -> _Gaussians | None:
    """On the CPU, which suits decompositions that are many and small. None if there are no samples."""
    if not groups.numel():
        return None
    samples = groups.flatten(1, 2)
    mean = samples.mean(1)
    return _Gaussians(mean.cpu(), gram((samples - mean[:, None]).mT).cpu() / samples.shape[1])


def _relative_distance(ours: _Gaussians | None, true: _Gaussians | None) -> float:
    if ours is None or true is None or not true.cov.any():
        return math.nan
    return math.sqrt(wasserstein(*ours, *true).square().sum() / trace(true.cov).sum())

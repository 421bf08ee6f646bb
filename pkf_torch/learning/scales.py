"""Bringing a guess's variances to the data's units.

A variance that is far too small has almost no slope, so EM and L-BFGS would both take it for a maximum.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import torch
from torch import Tensor

from pkf_torch.linalg import diagonal, factor
from pkf_torch.runtime.workers import mean_over_workers
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, values_of
from pkf_torch.statespace.low_rank import flattened
from pkf_torch.statespace.model import LinearGaussianModel

Model = TypeVar("Model", LinearGaussianModel, DiagonalGaussianModel)
# The parts that have free entries, each with the mask of its fixed ones.
Free = Mapping[str, Tensor | None]

# The ranges that a guess's variances are tried in, as shares of their typical sizes.
_RANGES = ((0.3, 0.3), (1e-2, 1.0), (1e-4, 1e2))
_FLOORS = (1e-2, 1e-4, 1e-6)
_MOST_LIFTED_ALONE = 16


@torch.no_grad()
def scaled_guess(model: Model, free: Free, y: Tensor, score: Callable[[Model], float]) -> Model:
    """The guess, or the same with variances nearer the size of the data, whichever scores best."""
    shares = _shares(model, free, y)
    if not shares:
        return model
    candidates: list[Model] = [model]
    for bounds in _RANGES:
        candidates.append(_scaled(model, {name: share.clamp(*bounds) / share for name, share in shares.items()}))
    return max(candidates, key=score)


@torch.no_grad()
def lifted(model: Model, free: Free, y: Tensor, score: Callable[[Model], float], least_gain: float) -> Model | None:
    """A fitted model with some negligible variance raised, if that scores better."""
    shares = {name: share for name, share in _shares(model, free, y).items() if not name.startswith("initial")}
    scored = [(score(trial), trial) for trial in (_scaled(model, factors) for factors in _lifts(shares))]
    if not scored:
        return None
    best_score, best = max(scored, key=lambda pair: pair[0])
    return best if best_score > score(model) + least_gain else None


def _lifts(shares: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """Each small variance alone if they are few, since one that is rightly zero would hide another's gain."""
    for floor in _FLOORS:
        for name, share in shares.items():
            is_small = (share < floor / 10).flatten()
            places = is_small.nonzero()[:, 0]
            order = torch.arange(share.numel(), device=share.device)
            for chosen in [is_small] if len(places) > _MOST_LIFTED_ALONE else order == places[:, None]:
                yield {name: torch.where(chosen.view(share.shape), floor / share, 1)}


def _is_matrix(model: Model, name: str) -> bool:
    return isinstance(model, LinearGaussianModel) and getattr(model, name).ndim - (name in model.time_varying) > 1


def _shares(model: Model, free: Free, y: Tensor) -> dict[str, Tensor]:
    """Each variance over its typical size. It is NaN where the variance is fixed or zero, or has no such size."""
    typical = _typical_linear(model, y) if isinstance(model, LinearGaussianModel) else _typical_diagonal(model, y)
    shares = {}
    for name in [name for name in typical if name in free]:
        part = getattr(model, name).detach().real
        mask = torch.zeros_like(part, dtype=torch.bool) if free[name] is None else free[name]
        assert mask is not None
        if _is_matrix(model, name):
            part, mask = diagonal(part), diagonal(mask)
        is_shared = isinstance(model, LinearGaussianModel) and part.ndim == (name in model.time_varying)
        size = _pooled(typical[name], torch.Size() if is_shared else part.shape)
        shares[name] = torch.where((part > 0) & ~mask, part / size, torch.nan)
    return shares


def _pooled(sizes: Tensor, shape: torch.Size) -> Tensor:
    """The geometric mean over the entries that share a value."""
    logs = sizes.log().expand(torch.broadcast_shapes(sizes.shape, shape))
    known = logs.isfinite()
    return (logs.where(known, 0).sum_to_size(shape) / known.sum_to_size(shape)).exp()


def _scaled(model: Model, factors: dict[str, Tensor]) -> Model:
    parts = {}
    for name, change in factors.items():
        part = getattr(model, name).detach()
        if not _is_matrix(model, name):
            parts[name] = part * change.nan_to_num(1)
            continue
        root, whitener = factor(part)
        rank = (whitener * root.mT).sum((-2, -1))
        # The directions of a singular covariance are part of the model's form, so it is scaled as a whole.
        is_singular = rank < (diagonal(part) > 0).sum(-1) - 0.5
        common = change.log().nanmean(-1, keepdim=True).exp()
        scale = torch.where(is_singular[..., None] & ~change.isnan(), common, change).nan_to_num(1).sqrt()
        parts[name] = part * scale[..., None] * scale[..., None, :]
    return model.replace(**parts)


def _powers(y: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """For each sensor: half the mean square of its steps, and its mean square. Gaps do not count as steps."""
    y = y.reshape(-1, *y.shape[-1 - axes :])
    is_read = ~y.isnan()
    times = torch.arange(y.shape[1], device=y.device).view(-1, *[1] * axes)
    held = y.gather(1, (times * is_read).cummax(1).values)
    values = ((y[:, 1:] - held[:, :-1]) / 2**0.5, y)
    steps, levels = (mean_over_workers(part.abs().square().nanmean((0, 1))) for part in values)
    return steps, levels


def _typical_diagonal(model: DiagonalGaussianModel, y: Tensor) -> dict[str, Tensor]:
    steps, levels = _powers(y, model.state_axes)
    gain = values_of(model).observation.abs().square()
    return {"observation_var": steps, "process_var": steps / gain, "initial_var": levels / gain}


def _typical_linear(model: LinearGaussianModel, y: Tensor) -> dict[str, Tensor]:
    steps, levels = _powers(flattened(model, y), 1)
    sensor, transition = (
        part.detach().square().reshape(-1, *part.shape[-2:]).mean(0) for part in (model.observation, model.transition)
    )

    def of_states(readings: Tensor) -> Tensor:
        """The most that each state could vary without moving a reading, at once or later, by more than it moves."""
        sizes = _least_ratio(readings, sensor)
        for _ in range(len(sizes)):
            if sizes.isfinite().all():
                break
            sizes = torch.where(sizes.isfinite(), sizes, _least_ratio(sizes, transition))
        return sizes

    return {"observation_cov": steps, "process_cov": of_states(steps), "initial_cov": of_states(levels)}


def _least_ratio(effects: Tensor, gains: Tensor) -> Tensor:
    return torch.where((gains > 0) & (effects[:, None] > 0), effects[:, None] / gains, torch.inf).amin(0)

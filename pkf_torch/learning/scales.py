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
from pkf_torch.statespace.model import LinearGaussianModel, system_of

Model = TypeVar("Model", LinearGaussianModel, DiagonalGaussianModel)
# The parts that have free entries, each with the mask of its fixed ones.
Free = Mapping[str, Tensor | None]

# The ranges that a guess's variances are tried in, as shares of their typical sizes.
_RANGES = ((0.3, 0.3), (1e-2, 1.0), (1e-4, 1e2))
_FLOORS = (1e-2, 1e-4, 1e-6)
_MOST_LIFTED_ALONE = 16


@torch.no_grad()
def scaled_guess(model: Model, free: Free, y: Tensor, score: Callable[[Model], float]) -> Model:
    """The guess, or the same with its gains and variances nearer the data's size, whichever scores best."""
    candidates: list[Model] = [model]
    starts: list[Model] = [model, _with_scaled_sensors(model, free, y)] if "observation" in free else [model]
    for start in starts:
        shares = _shares(start, free, y)
        for bounds in _RANGES:
            candidates.append(_scaled(start, {name: share.clamp(*bounds) / share for name, share in shares.items()}))
    return max(candidates, key=score)


def _with_scaled_sensors(model: Model, free: Free, y: Tensor) -> Model:
    """Each free sensor reads the process noise as half the variance of its own steps."""
    sensor = model.observation.detach()
    is_fixed = _fixed_entries(free, "observation", sensor)
    if isinstance(model, DiagonalGaussianModel):
        values = values_of(model)
        read = values.observation.abs().square() * values.process_var
        change = _pooled(_powers(y, model.state_axes)[0] / read, sensor.shape)
    else:
        steps = _powers(flattened(model, y), 1)[0]
        gains = _mean_square(sensor)
        is_fixed = (is_fixed & (sensor != 0)).any(-1, keepdim=True)
        is_anchor = _mean_square(is_fixed.double()) > 0
        variances = diagonal(system_of(model).process_cov[..., -1, :, :]).reshape(-1, model.state_size).mean(0)
        if "process_cov" in free:
            # A fixed sensor sets the units of the states that it reads.
            anchored = _least_ratio(steps, gains * is_anchor)
            variances = anchored.where(anchored.isfinite(), variances)
        change = (steps / (gains @ variances))[:, None]
    scale = torch.where(~is_fixed & (change > 0) & change.isfinite(), change / 2, 1).sqrt()
    return model.replace(observation=sensor * scale)


def _fixed_entries(free: Free, name: str, part: Tensor) -> Tensor:
    mask = free[name]
    return torch.zeros_like(part, dtype=torch.bool) if mask is None else mask


def _mean_square(matrices: Tensor) -> Tensor:
    return matrices.detach().square().reshape(-1, *matrices.shape[-2:]).mean(0)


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
        mask = _fixed_entries(free, name, part)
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
    sensor = _mean_square(model.observation)
    transition = _mean_square(model.transition)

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

"""Fitting a model to clean latents, and to what was observed of them. With the states given, that is regression."""

import warnings

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.latents import Pairs, as_groups, check_time_axis, ever_changes, later_rows, rows_of
from pkf_torch.learning.low_rank import fit_low_rank
from pkf_torch.learning.regression import evidence_of, regress_sensors, stationary_dynamics
from pkf_torch.learning.subspace import (
    LARGEST_GAIN,
    column_blocks,
)
from pkf_torch.linalg import factor, gram
from pkf_torch.statespace.checks import ArrayLike, as_count
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.model import LinearGaussianModel

MOST_FULL_STATES = 2048
_FEWEST_STEPS = 4
# A full covariance of the sensors' noise needs this many steps for each sensor.
_STEPS_PER_SENSOR = 10


@torch.no_grad()
def fit_pairs(
    states: ArrayLike, observations: ArrayLike | None = None, rank: int | None = None, *, diagonal: bool = False
) -> LinearGaussianModel | DiagonalGaussianModel:
    """Fit a stable, stationary model to clean sequences, and its sensors, bias included, to what was observed of them.

    Args:
        states: clean latents, (batch, time, *shape). One sequence of vectors may be (time, size), and sequences of
            unequal length a list of (time, *shape).
        observations: what was observed at the same steps, in any shape, with NaN for what was not. By default, the
            states themselves.
        rank: how many principal directions of the latents to keep, with full dynamics among them.
        diagonal: whether each entry of a vector is to be on its own, as those of maps are without a rank.

    Returns:
        With `rank`, a `LowRankModel`, whose filters take and give the latents' shapes. Without it, a
        `LinearGaussianModel` of vectors, or a `DiagonalGaussianModel` of latents that have more axes.
    """
    pairs = _checked_pairs(states, observations)
    if rank is None:
        return _fit_diagonal(pairs) if diagonal or pairs.clean[0].ndim > 3 else _fit_full(pairs)
    if diagonal:
        raise InputError("a diagonal model has no rank: pass only one of them.")
    model = fit_low_rank(pairs, as_count("rank", rank, 1))
    if model.rank < rank:
        warnings.warn(f"these states support a rank of only {model.rank}, not {rank}.", stacklevel=3)
    return model


def _checked_pairs(states: ArrayLike, observations: ArrayLike | None) -> Pairs:
    clean = as_groups("states", states)
    if any(group.isnan().any() for group in clean):
        raise InputError("states has NaN: pass clean sequences, and mark gaps only in the observations.")
    for group in clean:
        check_time_axis("states", group)
    if sum(group.shape[:2].numel() for group in clean) < _FEWEST_STEPS:
        raise InputError(f"states has too few steps to learn from: pass {_FEWEST_STEPS} or more.")
    if not ever_changes(clean):
        raise InputError("the states never change, so there is nothing to fit.")
    if observations is None:
        return Pairs(clean, clean)
    observed = [group.to(clean[0].device) for group in as_groups("observations", observations)]
    lengths = [[tuple(group.shape[:2]) for group in groups] for groups in (clean, observed)]
    if lengths[0] != lengths[1]:
        raise InputError(
            f"states has (batch, time) of {lengths[0]}, and observations has {lengths[1]}: pass one for each step."
        )
    if all(group.isnan().all() for group in observed):
        raise InputError("observations is all NaN, so there is nothing to learn the sensors from.")
    return Pairs(clean, observed)


def _fit_diagonal(pairs: Pairs) -> DiagonalGaussianModel:
    shape = pairs.clean[0].shape[2:]
    if pairs.observed[0].shape[2:] != shape:
        raise InputError(
            f"the states are {tuple(shape)} and the observations {tuple(pairs.observed[0].shape[2:])}, "
            "but a diagonal model needs one shape: pass rank=."
        )
    later = later_rows(pairs.clean)
    observed = rows_of(pairs.observed)
    blocks = [
        _diagonal_parts(x, observed[:, columns].double(), later) for columns, x in column_blocks(rows_of(pairs.clean))
    ]
    parts = {name: torch.cat([block[name] for block in blocks]).view(shape) for name in blocks[0]}
    return DiagonalGaussianModel(**pairs.cast(**parts), state_axes=len(shape))


def _diagonal_parts(x: Tensor, y: Tensor, later: Tensor) -> dict[str, Tensor]:
    def slope(effect: Tensor, cause: Tensor) -> Tensor:
        return ((effect * cause).nansum(0) / cause.square().nansum(0)).nan_to_num(0, 0, 0)

    centred = x - x.mean(0)
    variance = centred.square().mean(0)
    transition = slope(centred[later], centred[later - 1]).clamp(-LARGEST_GAIN, LARGEST_GAIN)
    paired = x.masked_fill(y.isnan(), torch.nan)
    moved = paired - paired.nanmean(0)
    count = (~y.isnan()).sum(0)
    spread = variance + (paired.nanmean(0) - x.mean(0)).square()
    leverage = 1 / count + (spread / moved.square().nansum(0)).nan_to_num(0, torch.inf)
    evidence = evidence_of(count, leverage, 2, len(x))
    gain = slope(y - y.nanmean(0), moved) * (evidence > 0)
    offset = (y - gain * x).nanmean(0)
    return {
        "transition": transition,
        "observation": gain,
        "process_var": variance * (1 - transition.square()),
        "observation_var": (y - gain * x - offset).square().nanmean(0).div(evidence).where(evidence > 0, 1),
        "initial_var": variance,
        "mean": x.mean(0),
        "observation_offset": offset.nan_to_num(),
    }


def _fit_full(pairs: Pairs) -> LinearGaussianModel:
    later = later_rows(pairs.clean)
    size = pairs.clean[0].shape[-1]
    if size > MOST_FULL_STATES or len(later) < 2 * size:
        raise InputError(
            f"a full model needs at most {MOST_FULL_STATES} latents and two steps for each, and there are {size} with "
            f"{len(later)} steps: pass rank=, or diagonal=True."
        )
    if pairs.observed[0].ndim > 3:
        raise InputError("the observations of a full model are vectors: flatten them, or pass rank=.")
    x = rows_of(pairs.clean).double()
    mean = x.mean(0)
    root, whitener = factor(gram((x - mean).T) / len(x))
    white = (x - mean) @ whitener.T
    parts = stationary_dynamics(white, later, root, whitener)
    parts |= {"initial_mean": mean, "transition_offset": mean - parts["transition"] @ mean}
    if pairs.observed is pairs.clean:
        return LinearGaussianModel(**pairs.cast(**parts, observation=torch.eye(size).to(x)), observation_cov=0.0)
    y = rows_of(pairs.observed)
    sensors = regress_sensors(y, white)
    noise_cov = sensors.error_var()
    whole = ~y.isnan().any(1)
    if y.shape[1] <= MOST_FULL_STATES and int(whole.sum()) - size > _STEPS_PER_SENSOR * y.shape[1]:
        noise = y[whole] - white[whole] @ sensors.gain.T - sensors.offset
        noise_cov = gram(noise.T) / (len(noise) - size - 1)
    gain = sensors.gain @ whitener
    parts |= {"observation": gain, "observation_cov": noise_cov, "observation_offset": sensors.offset - gain @ mean}
    return LinearGaussianModel(**pairs.cast(**parts))

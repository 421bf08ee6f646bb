"""Where to start fitting an ARMA model, whose likelihood has many peaks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.learning.arma_peaks import Peak, peaks
from pkf_torch.learning.scales import Free
from pkf_torch.runtime.workers import has_joined
from pkf_torch.statespace.arma import ArmaModel
from pkf_torch.statespace.stationary import UnstableError

# The search for peaks reads at most this many values, and allows for this many gaps in a single series.
_MOST_VALUES = 4096
_MOST_GAPS = 64
# Where that search is only a guide, this many of its peaks are climbed, but for those this far below the best.
_RIVALS = 3
_FAR_BELOW = 10.0
# A zero this near the unit circle is its own mirror image.
_ON_CIRCLE = 1e-3


def arma_starts(guess: nn.Module, free: Free, y: Tensor, score: Callable[[Any], float]) -> list[Any]:
    """The models to climb from: the best alone if the search saw the true likelihood, or else several and the guess."""
    # Workers have data of their own, and must all start from one model.
    if not _is_plain(guess) or has_joined() or not {"transition", "process_cov"} & free.keys():
        return [guess]
    has_mean = "observation_offset" in free
    centred = y if has_mean or guess.observation_offset is None else y - guess.observation_offset
    series = centred.reshape(-1, y.shape[-2]).cpu().numpy()
    is_whole = series.size <= _MOST_VALUES and np.isnan(series).sum() <= (_MOST_GAPS if len(series) == 1 else 0)
    found = peaks(series if is_whole else _without_gaps(series), guess.orders, has_mean=has_mean)
    is_free = all(name in free and free[name] is None for name in ("transition", "process_cov"))
    if is_whole and is_free and not guess.observation_cov.any():
        return [max([guess, *_models(guess, free, found[:1])], key=score)]
    scored = sorted(((score(model), model) for model in _models(guess, free, found)), key=lambda pair: -pair[0])
    return [*(model for height, model in scored[:_RIVALS] if height > scored[0][0] - _FAR_BELOW), guess]


def mirrored(model: nn.Module, free: Free) -> Any:
    """The same process with its zeros inside the unit circle, or None if they are.

    A zero and its mirror image give one likelihood. Two zeros that are each other's images cannot become a complex
    pair, as a double zero can, so a climb may stop there.
    """
    if not _is_plain(model) or "process_cov" not in free or not (abs(model.zeros()) > 1 + _ON_CIRCLE).any():
        return None
    return model.replace(process_cov=_process_cov(model, model.numerator, float(model.input_var)))


def _is_plain(model: object) -> TypeGuard[ArmaModel]:
    """Whether it is one stationary ARMA process."""
    if not isinstance(model, ArmaModel):
        return False
    return model.is_stationary and not model.batch_shape and not model.time_varying and model.observation_size == 1


def _without_gaps(series: np.ndarray) -> np.ndarray:
    """As many of the series as the search reads, with lines drawn across their gaps."""
    rows = [row[np.argmax(~np.isnan(row)) :][:_MOST_VALUES] for row in series if not np.isnan(row).all()]
    steps = max(map(len, rows))
    rows = [row for row in rows if len(row) == steps][: _MOST_VALUES // steps]
    return np.stack([np.interp(range(steps), np.flatnonzero(~np.isnan(row)), row[~np.isnan(row)]) for row in rows])


def _process_cov(model: ArmaModel, numerator: Tensor, input_var: float) -> Tensor:
    loadings = functional.pad(numerator, (0, model.state_size - len(numerator)))
    return input_var * loadings[:, None] * loadings


def _models(guess: ArmaModel, free: Free, found: list[Peak]) -> Iterator[ArmaModel]:
    """The guess, with each peak's values in its free entries."""
    for peak in found:
        transition = guess.transition.clone()
        transition[: guess.orders[0], 0] = -transition.new_tensor(peak.denominator[1:])
        process_cov = _process_cov(guess, transition.new_tensor(peak.numerator), peak.input_var)
        parts = {"transition": transition, "process_cov": process_cov}
        parts["observation_offset"] = transition.new_tensor([peak.mean])
        for name in parts.keys() & free.keys():
            if (mask := free[name]) is not None:
                parts[name] = torch.where(mask, getattr(guess, name), parts[name])
        with suppress(UnstableError):
            yield guess.replace(**{name: part for name, part in parts.items() if name in free})

"""Fitting a linear or a diagonal Gaussian model to observations alone, by EM or by gradient on the likelihood."""

import warnings
from collections.abc import Collection
from typing import Any, TypeVar

import torch
from torch import Tensor

from pkf_torch.filters import DiagonalKalmanFilter, KalmanFilter
from pkf_torch.filters.contract import as_observations
from pkf_torch.learning.diagonal_em import diagonal_iteration
from pkf_torch.learning.linear_em import Parts, linear_iteration
from pkf_torch.learning.trainer import train
from pkf_torch.progress import progress_bar
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor, checked_names
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, Values, diagonal_parts
from pkf_torch.statespace.model import PARTS, LinearGaussianModel, parts_of
from pkf_torch.storage import PathLike

Model = TypeVar("Model", LinearGaussianModel, DiagonalGaussianModel)


def fit_likelihood(
    model: Model,
    y: ArrayLike,
    *,
    fixed: Collection[str] = (),
    controls: ArrayLike | None = None,
    steps: int = 300,
    learning_rate: float = 0.03,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Model:
    """A new model, found from `model` by Adam on the likelihood of y, (*batch, time, m). `fixed` parts are kept."""
    y = _sequences(model, y, controls)
    trainable = model.trainable(fixed=fixed)
    filter = KalmanFilter(trainable) if isinstance(trainable, LinearGaussianModel) else DiagonalKalmanFilter(trainable)
    given: dict[str, Any] = {} if controls is None else {"controls": controls}
    count = int((~y.isnan()).sum())

    def loss(step: int) -> Tensor:
        return -filter.log_likelihood(y, **given).sum() / count

    train(trainable, loss, steps=steps, learning_rate=learning_rate, checkpoint=checkpoint, progress=progress)
    return _rebuilt(model, _parts(trainable))


@torch.no_grad()
def fit_em(
    model: Model,
    y: ArrayLike,
    *,
    fixed: Collection[str] = (),
    controls: ArrayLike | None = None,
    iterations: int = 200,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> Model:
    """A new model, found from `model` by expectation–maximisation on y, (*batch, time, m). NaN is not observed.

    `fixed` names parts to keep. Each part keeps its shape, so a scalar or diagonal covariance stays so. It stops once
    an iteration gains less than `tolerance` in log-likelihood per observed value.
    """
    y = _widened(_sequences(model, y, controls)).to(model.transition.device)
    if isinstance(model, LinearGaussianModel) and (model.time_varying or model.batch_shape):
        raise ValueError("EM fits one model that is constant in time: use fit_likelihood for this one.")
    parts = {name: _widened(part) for name, part in _parts(model).items()}
    free = set(parts) - set(
        checked_names("fixed", fixed, PARTS if isinstance(model, LinearGaussianModel) else Values._fields)
    )
    pushes = None if controls is None else as_tensor("controls", controls).to(y)
    last = -torch.inf
    count = int((~y.isnan()).sum())
    for _ in progress_bar(range(as_count("iterations", iterations, 1)), "EM", shown=progress):
        if isinstance(model, LinearGaussianModel):
            score, better = linear_iteration(parts, free, y, pushes)
        else:
            score, better = diagonal_iteration(parts, free, y, model.state_axes)
        if score / count < last + tolerance:
            break
        last = score / count
        parts = better
    else:
        if tolerance > 0:
            warnings.warn(f"EM was still improving after {iterations} iterations: allow it more.", stacklevel=3)
    return _rebuilt(model, parts)


def _parts(model: Model) -> Parts:
    return parts_of(model) if isinstance(model, LinearGaussianModel) else diagonal_parts(model)


def _rebuilt(model: Model, parts: Parts) -> Model:
    """A model like this one, with other values."""
    precision = model.dtype.to_real()
    plain = {
        name: part.detach().to(precision.to_complex() if part.is_complex() else precision)
        for name, part in parts.items()
    }
    if isinstance(model, LinearGaussianModel):
        return LinearGaussianModel(**plain, time_varying=model.time_varying)
    return DiagonalGaussianModel(**plain, state_axes=model.state_axes)


def _widened(values: Tensor) -> Tensor:
    return values.detach().to(torch.promote_types(values.dtype, torch.float64))


def _sequences(model: Model, y: ArrayLike, controls: ArrayLike | None) -> Tensor:
    if not isinstance(model, LinearGaussianModel | DiagonalGaussianModel):
        raise TypeError(f"model is a {type(model).__name__}: pass a LinearGaussianModel or a DiagonalGaussianModel.")
    if controls is not None and isinstance(model, DiagonalGaussianModel):
        raise ValueError("controls were passed, but a diagonal model takes none.")
    axes: int = model.state_axes if isinstance(model, DiagonalGaussianModel) else 1
    y = as_observations(y, lambda: model.transition.new_empty(0, dtype=model.dtype), ("time", *["sensors"] * axes))
    if y.shape[-1 - axes] < 2 or y.isnan().all():
        raise ValueError(f"y has shape {tuple(y.shape)}, or nothing observed: pass 2 or more steps to learn from.")
    return y

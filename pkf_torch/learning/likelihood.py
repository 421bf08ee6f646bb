"""Fitting a linear or a diagonal Gaussian model to observations alone, by EM or by gradient on the likelihood."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters import KalmanFilter
from pkf_torch.filters.contract import as_observations
from pkf_torch.filters.diagonal.smoother import TwoWayFilter
from pkf_torch.filters.prior import PriorWarning
from pkf_torch.learning import trainer
from pkf_torch.learning.diagonal_em import diagonal_iteration
from pkf_torch.learning.lbfgs import climb
from pkf_torch.learning.linear_em import Parts, linear_iteration
from pkf_torch.progress import progress_bar
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor, checked_names
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, Values, diagonal_parts
from pkf_torch.statespace.model import PARTS, LinearGaussianModel, model_from, parts_of
from pkf_torch.storage import PathLike
from pkf_torch.workers import has_joined, mean_over_workers

Model = TypeVar("Model", LinearGaussianModel, DiagonalGaussianModel)

_USUAL_RATE = 0.03
# In log-likelihood per observed value.
_TOLERANCE = 1e-6
# EM crawls near the top. After this many iterations L-BFGS takes over, up to these sizes of data and model.
_EM_ITERATIONS = 25
_MOST_CLIMBED_VALUES = 2**20
_MOST_CLIMBED_PARAMETERS = 1000


def fit_likelihood(
    model: Model,
    y: ArrayLike,
    *,
    fixed: Collection[str] = (),
    controls: ArrayLike | None = None,
    steps: int = 300,
    learning_rate: float = _USUAL_RATE,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Model:
    """A new model, found from `model` by climbing the likelihood of y, (*batch, time, m). `fixed` parts are kept.

    It takes at most `steps` steps of L-BFGS, and warns if that was too few. The guess and the data may have any scale.
    `learning_rate` sets only how far the search first looks.
    """
    y = _sequences(model, y, controls)
    if not learning_rate > 0:
        raise InputError(f"learning_rate is {learning_rate}: pass a positive number.")
    trainable = _trainable(model, _parts(model), fixed)
    begun = trainer.resume(checkpoint, as_count("steps", steps), trainable).step
    with progress_bar(None, "fitting", shown=progress, total=steps, initial=begun) as bar:

        def report(taken: int) -> None:
            bar.update(begun + taken - bar.n)
            trainer.save(checkpoint, trainer.Progress(begun + taken), trainable)

        terms = _terms(trainable, y, controls)
        tolerance = _TOLERANCE * _count(y)
        first_step = learning_rate / _USUAL_RATE
        outcome = climb(
            trainable, terms, steps=steps - begun, tolerance=tolerance, first_step=first_step, report=report
        )
    if not outcome.converged and begun < steps:
        warnings.warn(f"the fit has not converged after {steps} steps: allow it more.", stacklevel=2)
    return _finished(model, _parts(trainable), y, controls)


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
    an iteration gains less than `tolerance` in log-likelihood per observed value. EM slows down long before the top, so
    for a small problem the iterations after the 25th are those of `fit_likelihood`, unless `tolerance` is 0.
    """
    y = _widened(_sequences(model, y, controls)).to(model.transition.device)
    if isinstance(model, LinearGaussianModel) and (model.time_varying or model.batch_shape):
        raise InputError("EM fits one model that is constant in time: use fit_likelihood for this one.")
    parts = {name: _widened(part) for name, part in _parts(model).items()}
    free = set(parts) - set(
        checked_names("fixed", fixed, PARTS if isinstance(model, LinearGaussianModel) else Values._fields)
    )
    pushes = None if controls is None else as_tensor("controls", controls).to(y)
    size = sum(parts[name].numel() for name in free)
    is_small = y.numel() <= _MOST_CLIMBED_VALUES and size <= _MOST_CLIMBED_PARAMETERS
    climbs = is_small and tolerance > 0 and as_count("iterations", iterations, 1) > _EM_ITERATIONS and not has_joined()
    least_gain = tolerance * int((~y.isnan()).sum())
    last = -torch.inf
    converged = False
    for _ in progress_bar(
        range(_EM_ITERATIONS if climbs else as_count("iterations", iterations, 1)), "EM", shown=progress
    ):
        with _any_prior():
            if isinstance(model, LinearGaussianModel):
                score, better = linear_iteration(parts, free, y, pushes)
            else:
                score, better = diagonal_iteration(parts, free, y, model.state_axes)
        converged = score < last + least_gain
        if converged:
            break
        last = score
        parts = better
    if climbs:
        with torch.inference_mode(False), torch.enable_grad():
            trainable = _trainable(model, parts, fixed)
            terms = _terms(trainable, y.clone(), None if pushes is None else pushes.clone())
            converged = climb(trainable, terms, steps=iterations - _EM_ITERATIONS, tolerance=least_gain).converged
        parts = _parts(trainable)
    if tolerance > 0 and not converged:
        warnings.warn(f"EM was still improving after {iterations} iterations: allow it more.", stacklevel=3)
    return _finished(model, parts, y, controls)


def _count(y: Tensor) -> float:
    return float(mean_over_workers((~y.isnan()).sum()))


@contextmanager
def _any_prior() -> Iterator[None]:
    """Only the fitted model's prior is worth a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PriorWarning)
        yield


def _terms(model: Model, y: Tensor, controls: ArrayLike | None) -> Callable[[], Tensor]:
    """Gives the log density of each step of y under the model as it then is."""
    y = _widened(y)

    def terms() -> Tensor:
        if isinstance(model, DiagonalGaussianModel):
            return TwoWayFilter(model).forwards(y).log_likelihood
        with _any_prior():
            return KalmanFilter(model).posterior(y, controls=controls).log_likelihood

    return terms


def _parts(model: Model) -> Parts:
    return parts_of(model) if isinstance(model, LinearGaussianModel) else diagonal_parts(model)


def _like(model: Model, parts: Parts) -> Model:
    if isinstance(model, LinearGaussianModel):
        return model_from(parts, model.time_varying)
    return DiagonalGaussianModel(**parts, state_axes=model.state_axes)


def _trainable(model: Model, parts: Parts, fixed: Collection[str]) -> Model:
    return _like(model, {name: _widened(part) for name, part in parts.items()}).trainable(fixed=fixed)


def _finished(model: Model, parts: Parts, y: Tensor, controls: ArrayLike | None) -> Model:
    """A model like this one, with other values. It warns if their prior does not suit the data."""
    precision = model.dtype.to_real()
    plain = {
        name: part.detach().to(precision.to_complex() if part.is_complex() else precision)
        for name, part in parts.items()
    }
    fitted = _like(model, plain)
    if isinstance(fitted, LinearGaussianModel):
        first = None if controls is None else as_tensor("controls", controls)[..., :1, :]
        KalmanFilter(fitted)(y[..., :1, :], controls=first)
    return fitted


def _widened(values: Tensor) -> Tensor:
    return values.detach().to(torch.promote_types(values.dtype, torch.float64))


def _sequences(model: Model, y: ArrayLike, controls: ArrayLike | None) -> Tensor:
    if not isinstance(model, LinearGaussianModel | DiagonalGaussianModel):
        raise TypeError(f"model is a {type(model).__name__}: pass a LinearGaussianModel or a DiagonalGaussianModel.")
    if controls is not None and isinstance(model, DiagonalGaussianModel):
        raise InputError("controls were passed, but a diagonal model takes none.")
    axes: int = model.state_axes if isinstance(model, DiagonalGaussianModel) else 1
    y = as_observations(y, lambda: model.transition.new_empty(0, dtype=model.dtype), ("time", *["sensors"] * axes))
    if y.shape[-1 - axes] < 2 or y.isnan().all():
        raise InputError(f"y has shape {tuple(y.shape)}, or nothing observed: pass 2 or more steps to learn from.")
    return y

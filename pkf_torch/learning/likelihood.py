"""Fitting a linear or a diagonal Gaussian model to observations alone, by EM or by gradient on the likelihood."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.filters import KalmanFilter
from pkf_torch.filters.contract import as_observations
from pkf_torch.filters.diagonal.smoother import TwoWayFilter
from pkf_torch.filters.plan import Method
from pkf_torch.filters.prior import any_prior
from pkf_torch.learning import trainer
from pkf_torch.learning.arma import arma_starts, mirrored
from pkf_torch.learning.diagonal_em import diagonal_iteration
from pkf_torch.learning.lbfgs import Outcome, maximise
from pkf_torch.learning.linear_em import Parts, linear_iteration
from pkf_torch.learning.scales import Model, lifted, scaled_guess
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.runtime.records import map_tensors
from pkf_torch.runtime.workers import has_joined, mean_over_workers
from pkf_torch.statespace.checks import ArrayLike, as_count, as_tensor
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, Values, check_time_axis, diagonal_parts
from pkf_torch.statespace.low_rank import observation_axes
from pkf_torch.statespace.model import PARTS, LinearGaussianModel, parts_of
from pkf_torch.statespace.trainable import Fixed, free_parts
from pkf_torch.storage import PathLike

_USUAL_RATE = 0.03
# In log-likelihood per observed value.
_TOLERANCE = 1e-6
# EM crawls near the top. After this many iterations L-BFGS takes over, up to these sizes of data and model.
_EM_ITERATIONS = 25
_MOST_CLIMBED_VALUES = 2**20
_MOST_CLIMBED_PARAMETERS = 1000
_STUCK = "the fit stopped where the likelihood still rises: start from another guess, or fix more of the parts."


class _LikelihoodFilter(KalmanFilter):
    """Under exact sensors, variances fade to rounding. The likelihood ignores those, so planning may stay parallel."""

    _method = Method(swamped=1e-3)


class _Problem(NamedTuple):
    """What a fit is to, in float64, and the gain in log-likelihood below which it has converged."""

    y: Tensor
    controls: Tensor | None
    fixed: Fixed
    free: dict[str, Tensor | None]
    least_gain: float

    def terms(self, model: Model) -> Tensor:
        """The log density of each step."""
        if isinstance(model, DiagonalGaussianModel):
            return TwoWayFilter(model).forwards(self.y).log_likelihood
        with any_prior():
            return _LikelihoodFilter(model).posterior(self.y, controls=self.controls).log_likelihood

    def score(self, model: Model) -> float:
        return float(mean_over_workers(self.terms(model).sum()).nan_to_num(-torch.inf))

    def lifted(self, model: Model) -> Model | None:
        """A model from which a fit that has stopped at this one may gain more."""
        better = lifted(model, self.free, self.y, self.score, self.least_gain)
        return mirrored(model, self.free) if better is None else better

    @torch.no_grad()
    def starts(self, guess: Model) -> list[Any]:
        """The models to fit from, the most promising first."""
        return arma_starts(scaled_guess(guess, self.free, self.y, self.score), self.free, self.y, self.score)


def fit_likelihood(
    model: Model,
    y: ArrayLike,
    *,
    fixed: Fixed = (),
    controls: ArrayLike | None = None,
    steps: int = 300,
    learning_rate: float = _USUAL_RATE,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Model:
    """Fit a model to observations alone, by L-BFGS on their likelihood. It warns if it stops short of a maximum.

    Args:
        model: the first guess, linear or diagonal. It and the data may have any units. Each part keeps its shape.
        y: (*batch, time, m), with NaN for what was not observed.
        fixed: names of parts to keep, or a dict from names to masks of bools, whose true entries are kept.
        controls: u, (*batch, time, k), if the model has a control matrix.
        steps: the most steps of L-BFGS.
        learning_rate: sets only how far the search first looks.
        checkpoint: a file in which to keep the progress, and from which to go on.
        progress: whether to show a bar.

    Returns:
        A new model of the same class and dtype.
    """
    y = _sequences(model, y, controls)
    if not learning_rate > 0:
        raise InputError(f"learning_rate is {learning_rate}: pass a positive number.")
    problem = _problem(model, y, fixed, controls, _TOLERANCE)
    start, *rivals = problem.starts(_in_double(model))
    trainable = start.trainable(fixed=fixed)
    begun = reached = trainer.resume(checkpoint, as_count("steps", steps), trainable).step
    with progress_bar(None, "fitting", shown=progress, total=steps, initial=begun) as bar:

        def report(taken: int, fitted: nn.Module) -> None:
            nonlocal reached
            reached = begun + taken
            bar.update(reached - bar.n)
            trainer.save(checkpoint, trainer.Progress(reached), fitted)

        trainable, outcome = _by_lbfgs(trainable, problem, steps - begun, learning_rate / _USUAL_RATE, report)
        if rivals and begun < steps:
            trainable, outcome = _best_climb(trainable, outcome, rivals, problem, steps)
            trainer.save(checkpoint, trainer.Progress(reached), trainable)
    if outcome is Outcome.UNFINISHED and begun < steps:
        warnings.warn(f"the fit has not converged after {steps} steps: allow it more.", stacklevel=2)
    if outcome is Outcome.STUCK:
        warnings.warn(_STUCK, stacklevel=2)
    return _finished(model, trainable, y, controls)


@torch.no_grad()
def fit_em(
    model: Model,
    y: ArrayLike,
    *,
    fixed: Fixed = (),
    controls: ArrayLike | None = None,
    iterations: int = 200,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> Model:
    """Fit a model to observations alone, by expectation–maximisation. It warns if it stops short of a maximum.

    EM slows down long before the top, so for a small problem the iterations after the 25th are those of
    `fit_likelihood`, unless `tolerance` is 0. All of them are, for a linear model with masks or a stationary start,
    where EM's step has no closed form.

    Args:
        model: the first guess: diagonal, or linear with no batch and constant in time. Each part keeps its shape, so a
            scalar or diagonal covariance stays so.
        y: (*batch, time, m), with NaN for what was not observed.
        fixed: names of parts to keep, or a dict from names to masks of bools, whose true entries are kept.
        controls: u, (*batch, time, k), if the model has a control matrix.
        iterations: the most to take.
        tolerance: it stops once an iteration gains less log-likelihood than this for each observed value.
        progress: whether to show a bar.

    Returns:
        A new model of the same class and dtype.
    """
    y = _sequences(model, y, controls)
    if isinstance(model, LinearGaussianModel) and (model.time_varying or model.batch_shape):
        raise InputError("EM fits one model that is constant in time: use fit_likelihood for this one.")
    problem = _problem(model, y, fixed, controls, tolerance)
    count = _em_iterations(model, problem, as_count("iterations", iterations, 1))
    starts: list[Any] = problem.starts(_in_double(model)) if tolerance > 0 else [_in_double(model)]
    fitted, *rivals = starts
    fitted, outcome = _by_em(fitted, problem, count, progress)
    if count < iterations:
        with torch.inference_mode(False), torch.enable_grad():
            problem = map_tensors(Tensor.clone, problem)
            fitted, outcome = _by_lbfgs(fitted.trainable(fixed=fixed), problem, iterations - count)
            fitted, outcome = _best_climb(fitted, outcome, rivals, problem, iterations - count)
    if tolerance > 0 and outcome is Outcome.UNFINISHED:
        warnings.warn(f"EM was still improving after {iterations} iterations: allow it more.", stacklevel=3)
    if tolerance > 0 and outcome is Outcome.STUCK:
        warnings.warn(_STUCK, stacklevel=3)
    return _finished(model, fitted, y, controls)


def _problem(model: Model, y: Tensor, fixed: Fixed, controls: ArrayLike | None, tolerance: float) -> _Problem:
    y = _widened(y).to(model.transition.device)
    free = free_parts(fixed, _parts(model), PARTS if isinstance(model, LinearGaussianModel) else Values._fields)
    # A model may hold a part fixed by its very form, as an ARMA model does its sensor.
    parameters = dict(model.trainable(fixed=fixed).named_parameters())
    moving = {name.removeprefix("parametrizations.").split(".")[0] for name in parameters}
    free = {name: mask for name, mask in free.items() if name in moving}
    pushes = None if controls is None else as_tensor("controls", controls).to(y)
    return _Problem(y, pushes, fixed, free, tolerance * float(mean_over_workers((~y.isnan()).sum())))


def _em_iterations(model: Model, problem: _Problem, iterations: int) -> int:
    """How many of the iterations are EM's own. L-BFGS takes the rest."""
    has_masks = any(mask is not None for mask in problem.free.values())
    if isinstance(model, LinearGaussianModel) and (model.is_stationary or has_masks):
        return 0
    size = sum(getattr(model, name).numel() for name in problem.free)
    is_small = problem.y.numel() <= _MOST_CLIMBED_VALUES and size <= _MOST_CLIMBED_PARAMETERS
    return min(iterations, _EM_ITERATIONS) if is_small and problem.least_gain > 0 and not has_joined() else iterations


def _by_em(model: Model, problem: _Problem, iterations: int, progress: bool) -> tuple[Model, Outcome]:
    last = -torch.inf
    for _ in progress_bar(range(iterations), "EM", shown=progress):
        with any_prior():
            if isinstance(model, LinearGaussianModel):
                score, parts = linear_iteration(model, set(problem.free), problem.y, problem.controls)
            else:
                score, parts = diagonal_iteration(model, problem.free, problem.y)
        better = model.replace(**parts) if score >= last + problem.least_gain else problem.lifted(model)
        if better is None:
            return model, Outcome.CONVERGED
        last = score
        model = better
    return model, Outcome.UNFINISHED


def _by_lbfgs(
    trainable: Model,
    problem: _Problem,
    steps: int,
    first_step: float = 1.0,
    report: Callable[[int, nn.Module], None] = lambda taken, model: None,
) -> tuple[Model, Outcome]:
    """`report` is told the steps taken, and the model that they led to."""
    taken = 0
    while True:
        outcome, count = maximise(
            trainable,
            functools.partial(problem.terms, trainable),
            steps=steps - taken,
            tolerance=problem.least_gain,
            first_step=first_step,
            report=lambda count: report(taken + count, trainable),  # noqa: B023 (called only within this turn)
        )
        taken += count
        better = None if outcome is Outcome.UNFINISHED else problem.lifted(trainable)
        if better is None:
            return trainable, outcome
        trainable = better.trainable(fixed=problem.fixed)


def _best_climb(
    fitted: Model, outcome: Outcome, rivals: Sequence[Model], problem: _Problem, steps: int
) -> tuple[Model, Outcome]:
    """This fit, unless one from a rival start ends higher."""
    for rival in rivals:
        other, its_outcome = _by_lbfgs(rival.trainable(fixed=problem.fixed), problem, steps)
        with torch.no_grad():
            if problem.score(other) > problem.score(fitted) + problem.least_gain:
                fitted, outcome = other, its_outcome
    return fitted, outcome


def _parts(model: Model) -> Parts:
    return parts_of(model) if isinstance(model, LinearGaussianModel) else diagonal_parts(model)


def _in_double(model: Model) -> Model:
    return model.replace(**{name: _widened(part) for name, part in _parts(model).items()})


def _finished(guess: Model, fitted: Model, y: Tensor, controls: ArrayLike | None) -> Model:
    """The guess with the fitted values. It warns if their prior does not suit the data."""
    precision = guess.dtype.to_real()
    plain = {
        name: part.detach().to(precision.to_complex() if part.is_complex() else precision)
        for name, part in _parts(fitted).items()
    }
    model = guess.replace(**plain)
    if isinstance(model, LinearGaussianModel):
        first = None if controls is None else as_tensor("controls", controls)[..., :1, :]
        KalmanFilter(model)(y.narrow(_time_axis(model), 0, 1), controls=first)
    return model


def _time_axis(model: Model) -> int:
    return -1 - (model.state_axes if isinstance(model, DiagonalGaussianModel) else len(observation_axes(model)))


def _widened(values: Tensor) -> Tensor:
    return values.detach().to(torch.promote_types(values.dtype, torch.float64))


def _sequences(model: Model, y: ArrayLike, controls: ArrayLike | None) -> Tensor:
    if not isinstance(model, LinearGaussianModel | DiagonalGaussianModel):
        raise TypeError(f"model is a {type(model).__name__}: pass a LinearGaussianModel or a DiagonalGaussianModel.")
    if controls is not None and isinstance(model, DiagonalGaussianModel):
        raise InputError("controls were passed, but a diagonal model takes none.")
    axes: int = -1 - _time_axis(model)
    y = as_observations(y, lambda: model.transition.new_empty(0, dtype=model.dtype), ("time", *["sensors"] * axes))
    if isinstance(model, DiagonalGaussianModel):
        check_time_axis(model, y)
    if y.shape[-1 - axes] < 2 or y.isnan().all():
        raise InputError(f"y has shape {tuple(y.shape)}, or nothing observed: pass 2 or more steps to learn from.")
    return y

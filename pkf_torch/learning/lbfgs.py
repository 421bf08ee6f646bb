"""Maximising a likelihood by L-BFGS, in units that the likelihood itself supplies."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.runtime.workers import mean_over_workers
from pkf_torch.statespace.stationary import UnstableError
from pkf_torch.statespace.trainable import log_scales

# The units are measured again after this many steps.
_ROUND = 20
_PROBES = 6
# Within a round, a standard deviation changes by at most e to this power.
_MOST_CHANGE = 2.5
_LEAST_GAIN = 1e-7
# A slope of this many standard errors is not that of a maximum.
_STEEP = 6
# A standard deviation that has fallen by e to this power was stopped by rounding, not by a maximum.
_COLLAPSE = 28


class Outcome(Enum):
    CONVERGED = auto()
    UNFINISHED = auto()
    STUCK = auto()


def maximise(
    model: nn.Module,
    terms: Callable[[], Tensor],
    *,
    steps: int,
    tolerance: float,
    first_step: float = 1.0,
    report: Callable[[int], None] = lambda taken: None,
) -> tuple[Outcome, int]:
    """Maximise the sum of `terms()`, each step's log density, over the parameters of a trainable float64 model.

    It has converged once a whole round gains less than `tolerance`. `first_step` is the length that a round tries
    first, in standard errors. `report` is told the steps taken after each round, which are also returned.
    """
    parameters = list(model.parameters())
    start = _flat(parameters) if parameters else torch.zeros(0)
    taken = 0
    while parameters and taken < steps:
        gain, count, is_steep = _round(model, terms, min(_ROUND, steps - taken), first_step)
        taken += max(count, 1)
        report(taken)
        if gain < tolerance:
            has_collapsed = ((start - _flat(parameters)) * _flat(log_scales(model)) > _COLLAPSE).any()
            return Outcome.STUCK if is_steep or has_collapsed else Outcome.CONVERGED, taken
    return Outcome.UNFINISHED if parameters else Outcome.CONVERGED, taken


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    """Complex values count as two real ones."""
    parts = [torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in tensors]
    return torch.cat([part.detach().flatten() for part in parts]).cpu()


@torch.no_grad()
def _assign(parameters: list[nn.Parameter], values: Tensor) -> None:
    views = [torch.view_as_real(part) if part.is_complex() else part for part in parameters]
    for view, piece in zip(views, values.split([view.numel() for view in views]), strict=True):
        view.copy_(piece.view(view.shape))


def _standard_errors(parameters: list[nn.Parameter], values: Tensor) -> Tensor:
    """From the squares of the terms' gradients, which sums with random weights estimate. Zero where nothing depends."""
    generator = torch.Generator().manual_seed(0)
    squares = []
    for _ in range(_PROBES):
        weights = torch.randn(values.shape, generator=generator).to(values)
        gradients = torch.autograd.grad(values, parameters, weights, retain_graph=True, materialize_grads=True)
        squares.append(_flat(gradients).square())
    information = mean_over_workers(torch.stack(squares).mean(0))
    return torch.where(information > 0, information.rsqrt(), 0)


class _Search:
    """Evaluates the likelihood at flat vectors of the parameters, and remembers the best."""

    def __init__(self, model: nn.Module, terms: Callable[[], Tensor]) -> None:
        self._parameters = list(model.parameters())
        self._terms = terms
        self.best = _flat(self._parameters)
        self.score = -math.inf

    def at(self, point: Tensor) -> tuple[float, Tensor]:
        """The log-likelihood, which is −∞ where it cannot be worked out, and its gradient."""
        _assign(self._parameters, point)
        try:
            total = self._terms().sum()
        except UnstableError:
            return -math.inf, torch.zeros_like(point)
        gradient = mean_over_workers(_flat(torch.autograd.grad(total, self._parameters, materialize_grads=True)))
        score = float(mean_over_workers(total.detach()))
        if not (math.isfinite(score) and gradient.isfinite().all()):
            return -math.inf, torch.zeros_like(gradient)
        if score > self.score:
            self.best = point
            self.score = score
        return score, gradient

    def finish(self) -> None:
        _assign(self._parameters, self.best)


def _round(model: nn.Module, terms: Callable[[], Tensor], steps: int, first_step: float) -> tuple[float, int, bool]:
    """The gain, the steps that it took, and whether the slope at its start was too steep for a maximum."""
    from scipy.optimize import Bounds, minimize

    search = _Search(model, terms)
    before, gradient = search.at(search.best)
    if not math.isfinite(before):
        raise InputError("the likelihood of the first guess is not finite: start from a model nearer the data.")
    values = terms()
    errors = _standard_errors(list(model.parameters()), values)
    is_log = _flat(log_scales(model)) > 0
    # A variance that is far too small to matter has no slope in its logarithm, so it gets a step in the variance.
    lift = torch.where(is_log & (errors > 1), (2 * gradient.relu() * errors.square()).log1p() / 2, 0)
    if lift.max() > 1:
        search.at(search.best + lift)
    # Far from the top the gradients are large, and the errors that they imply too small.
    misfit = 1 + float(mean_over_workers((values.detach().amax() - values.detach()).median()))
    units = first_step * torch.where(is_log, (errors * misfit).clamp_max(1), errors * math.sqrt(misfit))
    reach = torch.where(is_log & (units > 0), _MOST_CHANGE / units, torch.inf).numpy()
    start = search.best

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        score, gradient = search.at(start + units * torch.from_numpy(point))
        return min(before - score, abs(before) + 1) / misfit, -(units * gradient).numpy() / misfit

    options = {"maxiter": steps, "ftol": _LEAST_GAIN, "gtol": 1e-5, "maxcor": _ROUND}
    found = minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=Bounds(-reach, reach), options=options
    )
    search.finish()
    # A variance that is falling to zero has little left to gain, however sure that fall is.
    is_spent = is_log & (gradient < 0) & (gradient > -1)
    is_steep = bool(((gradient * errors).abs() > _STEEP)[~is_spent].any())
    return search.score - before, found.nit, is_steep

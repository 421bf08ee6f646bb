"""Everything the Kalman filter knows at each step: means, covariances, innovations and likelihood."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.diffuse import DiffuseParts, with_infinities
from pkf_torch.filters.missing import Missing, without_nan
from pkf_torch.filters.path import kalman_path
from pkf_torch.filters.plan import Gains, KalmanRun, first_plan
from pkf_torch.filters.readings import examined
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import diagonal, factor, gram, holds, in_chunks
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.checks import ArrayLike, broadcast_batches
from pkf_torch.statespace.precision import full_precision
from pkf_torch.statespace.schedule import apply, join, unroll
from pkf_torch.statespace.system import check_controls, observe, refuse_lost_controls


class Posterior(NamedTuple):
    """The filter's belief at each step, after and before that step's observation.

    Covariances are (*batch, time, n, n), with only the batch axes that they differ along. `innovation` is y less
    its prediction, NaN where not observed. `log_likelihood`, (*batch, time), is that of what was observed.
    """

    mean: Tensor
    cov: Tensor
    predicted_mean: Tensor
    predicted_cov: Tensor
    innovation: Tensor
    log_likelihood: Tensor


class Means(NamedTuple):
    """Each (*batch, time, n): the estimate of a step's state, that of the state before, and the prediction."""

    filtered: Tensor
    previous: Tensor
    predicted: Tensor


class Covariances(NamedTuple):
    """Schedules with an entry for each step. `analysis` is the filter's own record."""

    filtered: Tensor
    predicted: Tensor
    diffuse: DiffuseParts | None
    analysis: Any

    def whole(self) -> tuple[Tensor, Tensor]:
        """The filtered and the predicted covariances, infinite where a diffuse start still leaves them so."""
        if self.diffuse is None:
            return self.filtered, self.predicted
        filtered = with_infinities(self.filtered, self.diffuse.filtered)
        return filtered, with_infinities(self.predicted, self.diffuse.predicted)


class Likelihood(NamedTuple):
    innovation: Tensor
    log_likelihood: Tensor  # (*batch, time, 1)


class Moments(NamedTuple):
    """In float64. `likelihood` is there if it was asked for."""

    means: Means
    covs: Covariances
    likelihood: Likelihood | None

    def posterior(self) -> Posterior:
        assert self.likelihood is not None
        innovation, log_likelihood = self.likelihood
        cov, predicted_cov = self.covs.whole()
        return Posterior(
            self.means.filtered, cov, self.means.predicted, predicted_cov, innovation, log_likelihood[..., 0]
        )


def moments(
    y: Tensor, state: FilterState, controls: ArrayLike | None, missing: Missing, *, with_likelihood: bool
) -> tuple[Moments, FilterState]:
    pieces, state = _moments_by_span(y, state, controls, missing, with_likelihood=with_likelihood)
    means, likelihood = combine(
        lambda parts: torch.cat(parts, -2), [(piece.means, piece.likelihood) for piece in pieces]
    )
    return Moments(means, combine(join, [piece.covs for piece in pieces]), likelihood), state


def total_log_likelihood(y: Tensor, state: FilterState, controls: ArrayLike | None, missing: Missing) -> Tensor:
    """The sum over time, (*batch,). It spares the joining of all the other moments."""
    pieces, _ = _moments_by_span(y, state, controls, missing, with_likelihood=True)
    sums = [piece.likelihood.log_likelihood.sum((-2, -1)) for piece in pieces if piece.likelihood is not None]
    return sum(sums[1:], sums[0])


def _moments_by_span(
    y: Tensor, state: FilterState, controls: ArrayLike | None, missing: Missing, *, with_likelihood: bool
) -> tuple[list[Moments], FilterState]:
    first, plan = state.step, state.plan
    steps = y.shape[-2]
    if steps == 0:
        return [_no_moments(y, state, with_likelihood=with_likelihood)], state
    dtype = y.dtype
    y, has_gaps = examined(y, state, missing)
    y, mask = without_nan(y) if has_gaps else (y, None)
    mean = state.means[0].to(plan.spec.device, torch.float64)
    y = y.to(mean)
    pushes = check_controls(plan.spec.system, controls, steps, mean)
    if missing == "detect":
        refuse_lost_controls(pushes)
    push_batch = () if pushes is None else pushes.shape[:-2]
    y = y.expand(*broadcast_batches(y=y.shape[:-2], state=mean.shape[:-1], controls=push_batch), -1, -1)
    pieces = []
    with full_precision(mean.device):
        for plan, start, stop in state.plan.spans(first, first + steps, mask):
            here = slice(start - first, stop - first)
            push = None if pushes is None else pushes[..., here, :]
            pieces.append(
                _span_moments(plan.span(start, stop), mean, y[..., here, :], push, with_likelihood=with_likelihood)
            )
            mean = pieces[-1].means.filtered[..., -1, :]
    return pieces, state._replace(step=first + steps, means=(mean,), plan=plan).after_call(dtype)


def _span_moments(gains: Gains, start: Tensor, y: Tensor, controls: Tensor | None, *, with_likelihood: bool) -> Moments:
    path = kalman_path(KalmanRun.of(gains), start, y, controls)
    previous = path.means[..., :-1, :]
    predicted = apply(gains.system.transition, previous)
    predicted = predicted if path.drive is None else predicted + path.drive
    covs = Covariances(gains.kalman.error_cov, gains.kalman.prior_cov, gains.diffuse, gains.analysis)
    return Moments(
        Means(path.means[..., 1:, :], previous, predicted),
        map_tensors(lambda schedule: unroll(schedule, y.shape[-2]), covs),
        _likelihood(gains, y - observe(gains.system, predicted)) if with_likelihood else None,
    )


def _no_moments(y: Tensor, state: FilterState, *, with_likelihood: bool) -> Moments:
    """One step gives every field its shape."""
    spec = state.plan.spec
    control = spec.system.control
    pushes = None if control is None else control.new_zeros(1, control.shape[-1])
    fresh = FilterState(0, state.means, first_plan(spec, 1))
    one, _ = moments(
        y.new_zeros(*y.shape[:-2], 1, y.shape[-1]), fresh, pushes, "planned", with_likelihood=with_likelihood
    )
    means, likelihood = map_tensors(lambda vectors: vectors[..., :0, :], (one.means, one.likelihood))
    return Moments(means, map_tensors(lambda schedule: schedule[..., :0, :, :], one.covs), likelihood)


def _likelihood(gains: Gains, innovation: Tensor) -> Likelihood:
    """log N(innovation; 0, S), on the directions in which S has variance."""
    sensors, kalman = gains.sensors, gains.kalman
    steps, count = innovation.shape[-2:]
    always = torch.ones(1, count, 1, dtype=torch.bool, device=innovation.device)
    active = unroll(always[:, :1] if sensors.active is None else sensors.active, steps)[..., 0, 0]
    mask = unroll(always if sensors.mask is None else sensors.mask, steps)[..., 0] & active[..., None]
    known = innovation * mask
    readings = known if sensors.reduction is None else apply(sensors.reduction, known)
    distance = apply(kalman.whitener, readings).square().sum(-1)

    root = kalman.innovation_root
    # An unseen sensor was planned as pure unit noise: it adds 1 to the rank and nothing to the determinant.
    whitener = kalman.whitener if gains.diffuse is None else factor(gram(root)).whitener
    constant = _log_volume(root, whitener)[..., None, None]
    constant = unroll(constant, steps)[..., 0, 0] + math.log(2 * math.pi) * mask.sum(-1).to(constant.dtype)
    noise_whitener = sensors.noise_whitener
    if noise_whitener is not None:
        # What the reduced readings leave out is pure sensor noise.
        assert sensors.basis is not None
        if noise_whitener.shape[-1] == 1:
            white = known * unroll(noise_whitener, steps)[..., 0]
            log_scale = noise_whitener.log().sum((-2, -1))
        else:
            white = apply(noise_whitener, known)
            log_scale = torch.linalg.slogdet(noise_whitener).logabsdet
        distance = distance + (white - apply(sensors.basis, readings)).square().sum(-1)
        constant = constant - 2 * unroll(log_scale[..., None, None], steps)[..., 0, 0]
    log_likelihood = torch.where(active, -(distance + constant) / 2, 0)
    return Likelihood(torch.where(mask, innovation, math.nan), log_likelihood[..., None])


def _log_volume(root: Tensor, whitener: Tensor) -> Tensor:
    """The log of a covariance's determinant where it has variance, less log 2π for each direction that has none."""
    size = root.shape[-1]
    if holds((root.detach().triu(1) == 0).all(-1) & (diagonal(root) > 0)):
        return 2 * diagonal(root).log().sum(-1)
    rank = (whitener * root.mT).detach().sum((-2, -1)).round()
    # The rows are in the sensors' own units, and a decomposition would lose the small ones.
    is_full = (rank == size)[..., None, None]
    units = torch.where(is_full, root.detach().abs().amax(-1, keepdim=True), 1)
    kept = torch.arange(size, device=root.device) < rank[..., None]
    (spreads,) = in_chunks(lambda matrices: [torch.linalg.svdvals(matrices)], root / units)
    log_scale = torch.where(kept, spreads, 1).log().sum(-1) + units.log().sum((-2, -1))
    return 2 * log_scale + math.log(2 * math.pi) * (rank - size)

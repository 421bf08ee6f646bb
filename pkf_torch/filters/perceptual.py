"""The filters of Freirich, Michaeli and Meir that have a closed form: tic and the perceptual Kalman filter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import Realistic
from pkf_torch.filters.cost import Cost, CostToGo, cost_to_go_of, cost_weights
from pkf_torch.filters.coupling import couple_steps
from pkf_torch.filters.linear import LinearFilter
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.path import KalmanPath
from pkf_torch.filters.plan import Carry, Gains, KalmanRun, Method, Plan
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import couple, diagonal, factor, gram
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.model import LinearGaussianModel, refuse_diffuse
from pkf_torch.statespace.recursion import accumulate, recur
from pkf_torch.statespace.schedule import align, summed, traces
from pkf_torch.statespace.system import System
from pkf_torch.statespace.terms import Term

_NO_NOISE = 1e-8


def _fresh(from_noise: Tensor, noise: Tensor) -> list[Term]:
    """Fresh noise is needed only where the data cannot supply the variance."""
    return [Term(from_noise, noise)] if from_noise.shape[-1] else []


class TicRun(NamedTuple):
    transport: Tensor
    from_noise: Tensor


class TicAnalysis(NamedTuple):
    """The covariances of the state and of its Kalman estimate, and the trace of the offset's."""

    marginal_cov: Tensor
    estimate_cov: Tensor
    excess: Tensor


def plan_tic(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    system = gains.system
    zero = system.transition.new_zeros(system.transition.shape[-2:])
    marginal, estimated = (zero, zero) if before.analysis is None else before.analysis[:2]
    marginal_cov, settled = accumulate(system.transition, system.process_cov, marginal, steps)
    estimate_cov, converged = accumulate(system.transition, gram(gains.kalman.update_root), estimated, steps)
    marginal_cov, estimate_cov = align(marginal_cov, estimate_cov)
    estimate = factor(estimate_cov, diagonal(marginal_cov))
    from_source, from_noise = couple(factor(marginal_cov).root, estimate.root)
    excess = (from_source - estimate.root).square().sum((-2, -1)) + from_noise.square().sum((-2, -1))
    analysis = TicAnalysis(marginal_cov, estimate_cov, excess[..., None, None])
    return gains._replace(
        running=TicRun(from_source @ estimate.whitener, from_noise), analysis=analysis
    ), settled and converged


class TicFilter(Realistic, LinearFilter):
    """The temporally inconsistent filter: each output alone has the state's distribution, but their motion does not.

    Args:
        model: a `LinearGaussianModel`.
        horizon: the number of steps, or None for an endless stream.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _method = Method(plan_tic)
    _extra_means = 1
    _noises = 1
    # Faint directions of the estimate are amplified up to a million times, and their rounding with them.
    _least_precision = torch.float64

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        missing: Missing = "detect",
    ) -> None:
        super().__init__(model, horizon=horizon, observed=observed, missing=missing)
        refuse_diffuse(model, "a perceptual filter")
        self.realism = realism

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        state = super()._start(plan, batch_shape)
        return state._replace(means=(state.means[0],) * 2)

    def _excess_error(self, gains: Gains, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        analysis: TicAnalysis = gains.analysis
        return traces(analysis.excess, steps), offset_cov

    def _offset(
        self, kalman: KalmanRun, own: TicRun, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        estimate = path.means[..., 1:, :]
        drive = torch.zeros_like(estimate) if path.drive is None else path.drive.expand_as(estimate)
        prior_means = recur(kalman.transition, drive, extra[0])
        centred = estimate - prior_means[..., 1:, :]
        coupled = summed([Term(own.transport, centred), *_fresh(own.from_noise, noise)])
        return coupled - centred, (prior_means[..., -1, :],)


class ConsistentFilter(Realistic, LinearFilter):
    """A filter x̂ = A x̂ + J with white J ~ N(0, Q), so that its output has the model's joint distribution."""

    _extra_means = 1
    _noises = 1

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        cost: Cost = "total",
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        missing: Missing = "detect",
    ) -> None:
        super().__init__(model, horizon=horizon, observed=observed, missing=missing)
        refuse_diffuse(model, "a perceptual filter")
        self.realism = realism
        size = max(model.batch_shape.numel(), 1) * model.state_size**2
        # A model that varies in time ends, and so does its cost.
        self._weights = cost_weights(cost, model.steps if horizon is None else self.horizon, size)

    def _options(self) -> tuple[object, ...]:
        return *super()._options(), self._weights

    def _objective(self, system: System) -> Any:
        return cost_to_go_of(system.transition, self._weights)

    def _excess_error(self, gains: Gains, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        covs, _ = accumulate(gains.system.transition, self._mismatch(gains), offset_cov, steps)
        return traces(covs, steps), covs[..., -1, :, :]

    def _mismatch(self, gains: Gains) -> Tensor:
        """What each step adds to the offset's covariance: Q + M − X − X'."""
        raise NotImplementedError


def mismatch_from(gains: Gains, cross: Tensor) -> Tensor:
    """Q + M − X − X', from the schedule of X."""
    process_root, update_root, cross = align(gains.system.process_root, gains.kalman.update_root, cross)
    return gram(process_root) + gram(update_root) - cross - cross.mT


def innovations(minus_predictor: Tensor, path: KalmanPath) -> Tensor:
    """y_k − C A x*_{k-1}."""
    return summed([Term(minus_predictor, path.means[..., :-1, :]), path.readings])


def minus_predictor_of(gains: Gains) -> Tensor:
    """−C A, where C A x is what the sensors are expected to read next."""
    return -torch.matmul(*align(gains.sensors.matrix, gains.system.transition))


class PerceptualRun(NamedTuple):
    """J_k − u_k = `offset_gain` (innovation) + `from_noise` ξ."""

    minus_predictor: Tensor
    offset_gain: Tensor
    from_noise: Tensor


class PerceptualAnalysis(NamedTuple):
    excess_root: Tensor
    noisy: Tensor | bool  # whether a step uses fresh noise


def plan_perceptual(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    """With e = W (innovation), the update is u = F e, and J = L (U V' e + (I − U U') ξ) is coupled to it."""
    cost_to_go: CostToGo = gains.objective
    kalman, process_root = gains.kalman, gains.system.process_root
    from_source, from_noise = couple_steps(process_root, kalman.update_root, cost_to_go.cost)
    from_source, update_root, whitener = align(from_source, kalman.update_root, kalman.whitener)
    excess_root = from_source - update_root
    running = PerceptualRun(minus_predictor_of(gains), excess_root @ whitener, from_noise)
    analysis = PerceptualAnalysis(excess_root, _is_noisy(from_noise, process_root))
    return gains._replace(running=running, analysis=analysis), True


def _is_noisy(from_noise: Tensor, process_root: Tensor) -> Tensor | bool:
    """Drawing noise can take a sixth of the time, and a step that sees the whole state needs none."""
    if not from_noise.shape[-1]:
        return False
    sizes = (torch.linalg.matrix_norm(root.detach(), keepdim=True) for root in (from_noise, process_root))
    fresh, whole = align(*sizes)
    return fresh > _NO_NOISE * whole


class PerceptualKalmanFilter(ConsistentFilter):
    """The perceptual Kalman filter: an estimator whose output has the joint distribution of the model's states.

    Each step's innovation is mapped to that step's process noise, in the way that costs least over the horizon.

    Args:
        model: a `LinearGaussianModel`.
        horizon: the number of steps, or None for an endless stream.
        cost: what to minimise: the "total" error, the "terminal" one, or a sum with a weight for each step. The last
            two need a horizon.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _method = Method(plan_perceptual, has_kernel=True)

    def _mismatch(self, gains: Gains) -> Tensor:
        analysis: PerceptualAnalysis = gains.analysis
        running: PerceptualRun = gains.running
        return torch.add(*align(gram(analysis.excess_root), gram(running.from_noise)))

    def _offset(
        self, kalman: KalmanRun, own: PerceptualRun, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """d_k = A d_{k-1} + J_k − u_k, in which J_k − u_k is linear in the innovation and in fresh noise."""
        innovation = innovations(own.minus_predictor, path)
        excess = [Term(own.offset_gain, innovation), *_fresh(own.from_noise, noise)]
        offsets = recur(kalman.transition, excess, extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :],)

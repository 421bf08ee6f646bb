"""The filters of Freirich, Michaeli and Meir that have a closed form: tic and the perceptual Kalman filter."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.filters.contract import Realistic
from pkf_torch.filters.cost import Cost, cost_to_go, cost_weights, endless_cost
from pkf_torch.filters.linear import KALMAN_GAINS, FilterState, KalmanPath, LinearFilter, accumulate
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.plan import Plan
from pkf_torch.filters.planner import traces
from pkf_torch.linalg import couple, diagonal, factor, gram, sandwich
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, align, apply, iterate, recur

_NO_NOISE = 1e-8


class RealisticFilter(Realistic, LinearFilter):
    """A filter that gives up some accuracy to look like the model's own states."""

    _extra_means = 1
    _noises = 1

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
        self.realism = realism


def _with_noise(values: Tensor, gains: Matrices, noise: Tensor) -> Tensor:
    """Fresh noise is needed only where the data cannot supply the variance."""
    return values + apply(gains["from_noise"], noise) if gains["from_noise"].shape[-1] else values


class TicFilter(RealisticFilter):
    """The temporally inconsistent filter: each output alone has the state's distribution, but their motion does not."""

    _carried = ("error_cov", "marginal_cov", "estimate_cov")
    _running_gains = (*KALMAN_GAINS, "stretch", "from_noise")
    # Faint directions of the estimate are amplified up to a million times, and their rounding with them.
    _least_precision = torch.float64

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        state = super()._start(plan, batch_shape)
        return state._replace(means=(state.means[0],) * 2)

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        def advance(
            marginal_cov: Tensor, estimate_cov: Tensor, transition: Tensor, process_cov: Tensor, update_root: Tensor
        ) -> Matrices:
            return {
                "marginal_cov": sandwich(transition, marginal_cov) + process_cov,
                "estimate_cov": sandwich(transition, estimate_cov) + gram(update_root),
            }

        inputs = {name: gains[name] for name in ("transition", "process_cov", "update_root")}
        covs, converged = iterate(advance, {name: carried[name] for name in self._carried[1:]}, inputs, steps)
        estimate = factor(covs["estimate_cov"], diagonal(covs["marginal_cov"]))
        from_source, from_noise = couple(factor(covs["marginal_cov"]).root, estimate.root)
        excess = (from_source - estimate.root).square().sum((-2, -1)) + from_noise.square().sum((-2, -1))
        more = {"stretch": from_source @ estimate.whitener, "from_noise": from_noise, "excess": excess[..., None, None]}
        return covs | more, converged

    def _excess_error(self, gains: Matrices, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        return traces(gains["excess"], steps), offset_cov

    def _offset(
        self, gains: Matrices, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        estimate = path.means[..., 1:, :]
        drive = torch.zeros_like(estimate) if path.drive is None else path.drive.expand_as(estimate)
        prior_means = recur(gains["transition"], drive, extra[0])
        centred = estimate - prior_means[..., 1:, :]
        return _with_noise(apply(gains["stretch"], centred) - centred, gains, noise), (prior_means[..., -1, :],)


class ConsistentFilter(RealisticFilter):
    """A filter x̂ = A x̂ + J with white J ~ N(0, Q), so that its output has the model's joint distribution."""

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
        super().__init__(model, horizon=horizon, observed=observed, realism=realism, missing=missing)
        size = max(model.batch_shape.numel(), 1) * model.state_size**2
        # A model that varies in time ends, and so does its cost.
        self._weights = cost_weights(cost, model.steps if horizon is None else self.horizon, size)

    def _parts(self) -> Matrices:
        parts = super()._parts()
        if self._weights is None:
            return parts | {"cost": endless_cost(parts["transition"])}
        cost, log_scale = cost_to_go(parts["transition"], self._weights)
        return parts | {"cost": cost, "log_cost_scale": log_scale}

    def _excess_error(self, gains: Matrices, offset_cov: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        return accumulate(gains["transition"], self._mismatch(gains), offset_cov, steps)

    def _mismatch(self, gains: Matrices) -> Tensor:
        """What each step adds to the offset's covariance: Q + M − X − X'."""
        raise NotImplementedError


def mismatch_from(gains: Matrices, cross: Tensor) -> Tensor:
    """Q + M − X − X', from the schedule of X."""
    process_root, update_root, cross = align(gains["process_root"], gains["update_root"], cross)
    return gram(process_root) + gram(update_root) - cross - cross.mT


def innovations(gains: Matrices, path: KalmanPath) -> Tensor:
    return path.readings - apply(gains["foresight"], path.means[..., :-1, :])


def foresight(gains: Matrices) -> Matrices:
    """C A: what the sensors are expected to read next."""
    return {"foresight": torch.matmul(*align(gains["sensor"], gains["transition"]))}


class PerceptualKalmanFilter(ConsistentFilter):
    """The perceptual Kalman filter: its output looks and moves like the model's states.

    Each step's innovation is stretched into that step's process noise, in the way that costs least over the horizon.
    """

    _running_gains = (*KALMAN_GAINS, "foresight", "offset_gain", "from_noise")

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        names = ("process_root", "update_root", "cost", "whitener")
        process_root, update_root, cost, whitener = align(*(gains[name] for name in names))
        from_source, from_noise = couple(process_root, update_root, cost)
        excess_root = from_source - update_root
        more = {"offset_gain": excess_root @ whitener, "excess_root": excess_root, "from_noise": from_noise}
        # Drawing noise can take a sixth of the time, and a step that sees the whole state needs none.
        sizes = [torch.linalg.matrix_norm(root.detach(), keepdim=True) for root in (from_noise, process_root)]
        return more | {"noisy": sizes[0] > _NO_NOISE * sizes[1]} | foresight(gains), True

    def _mismatch(self, gains: Matrices) -> Tensor:
        return gram(gains["excess_root"]) + gram(gains["from_noise"])

    def _offset(
        self, gains: Matrices, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        drive = _with_noise(apply(gains["offset_gain"], innovations(gains, path)), gains, noise)
        offsets = recur(gains["transition"], drive, extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :],)

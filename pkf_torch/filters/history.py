"""The full-history perceptual filter of Freirich, Michaeli and Meir, theorem 4.1 and appendix C."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.filters.cost import Cost, CostToGo, cost_to_go_of
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.path import KalmanPath
from pkf_torch.filters.perceptual import ConsistentFilter, innovations, minus_predictor_of, mismatch_from
from pkf_torch.filters.plan import Carry, Gains, KalmanRun, Method, Plan
from pkf_torch.filters.recursive.solver import Task
from pkf_torch.filters.recursive.tasks import tasks_of
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import gram, identity_like, polar, side_by_side
from pkf_torch.runtime.records import combine
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.schedule import apply
from pkf_torch.statespace.system import System

# The most states × steps. Planning takes the cube of this, thousands of times.
MOST_VALUES = 256
_TOLERANCE = 1e-5
_MOST_ITERATIONS = 5000


class NoiseLoadings(NamedTuple):
    """`to_process_noise` maps a step's e and fresh noise to its share of each later J. `cross` is Cov(J, estimate)."""

    to_process_noise: Tensor
    cross: Tensor


class HistoryObjective(NamedTuple):
    cost_to_go: CostToGo
    loadings: NoiseLoadings


class HistoryRun(NamedTuple):
    minus_predictor: Tensor
    to_white: Tensor
    padding: Tensor
    to_process_noise: Tensor


def plan_history(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    """Where a step brings less than a full innovation, fresh noise makes e white."""
    objective: HistoryObjective = gains.objective
    turn = polar(gains.kalman.update_root)
    padding = identity_like(gains.system.transition) - gram(turn)
    running = HistoryRun(
        minus_predictor_of(gains), turn @ gains.kalman.whitener, padding, objective.loadings.to_process_noise
    )
    return gains._replace(running=running), True


class FullHistoryFilter(ConsistentFilter):
    """A perceptual filter whose process noise may draw on every innovation so far. A reference, for short horizons.

    With e the white innovations and j the white process noise of all steps, j = W e + noise, for the
    block-triangular contraction W of least cost. `RecursivePerceptualFilter` reaches the same cost with a state of
    fixed size.

    Args:
        model: a `LinearGaussianModel`.
        horizon: the number of steps. Times the number of states, it may be at most 256.
        cost: what to minimise: the "total" error, the "terminal" one, or a sum with a weight for each step.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    _method = Method(plan_history, is_sequential=True)
    _noises = 2

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int,
        cost: Cost = "total",
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        missing: Missing = "detect",
    ) -> None:
        if horizon is None or horizon * model.state_size > MOST_VALUES:
            most = MOST_VALUES // model.state_size
            raise InputError(
                f"horizon is {horizon}, and the most for this model is {most}: use RecursivePerceptualFilter."
            )
        super().__init__(model, horizon=horizon, cost=cost, observed=observed, realism=realism, missing=missing)

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        """The last vector holds what past steps have committed to the process noise of each step to come."""
        state = super()._start(plan, batch_shape)
        committed = state.means[0].new_zeros(
            *state.means[0].shape[:-1], plan.spec.objective.loadings.to_process_noise.shape[-2]
        )
        return state._replace(means=(*state.means, committed))

    def _check_follows(self, state: FilterState) -> None:
        raise InputError(
            "the model has changed, and a FullHistoryFilter has committed its later steps to the old one: start a new "
            "stream, or use RecursivePerceptualFilter."
        )

    def _objective(self, system: System) -> HistoryObjective:
        cost_to_go = cost_to_go_of(system.transition, self._weights)
        batch = self.model.batch_shape
        size = self.model.state_size
        if system.transition.device.type == "meta" or not batch.numel():
            zeros = system.transition.new_zeros(*batch, 1, size, 2 * size)
            return HistoryObjective(cost_to_go, NoiseLoadings(zeros, zeros[..., :size]))
        solved = [_noise_loadings(task) for task in tasks_of(system, cost_to_go, self._weights, batch)]
        return HistoryObjective(
            cost_to_go, combine(lambda parts: torch.stack(parts).view(*batch, *parts[0].shape), solved)
        )

    def _mismatch(self, gains: Gains) -> Tensor:
        objective: HistoryObjective = gains.objective
        return mismatch_from(gains, objective.loadings.cross)

    def _offset(
        self, kalman: KalmanRun, own: HistoryRun, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        innovation = innovations(own.minus_predictor, path)
        filler, fresh = noise.chunk(2, -1)
        size = extra[0].shape[-1]
        white = apply(own.to_white, innovation) + apply(own.padding, filler)
        committed, process_noises = extra[1], []
        for share in apply(own.to_process_noise, torch.cat([white, fresh], -1)).unbind(-2):
            committed = committed + share
            process_noises.append(committed[..., :size])
            committed = functional.pad(committed[..., size:], (0, size))
        offsets = recur(kalman.transition, torch.stack(process_noises, -2) - apply(kalman.gain, innovation), extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :], committed)


def _noise_loadings(task: Task) -> NoiseLoadings:
    steps, size, _ = task.cost.shape
    # Row k holds the Kalman estimate of step k, as a function of all the e.
    estimates = torch.block_diag(*(task.update_root @ polar(task.update_root).mT)).view(steps, size, -1)
    for step in range(1, steps):
        estimates[step] += task.transition[step] @ estimates[step - 1]
    causal = torch.kron(estimates.new_ones(steps, steps).tril(), estimates.new_ones(size, size))
    share = _best_contraction((task.reward.mT @ estimates).flatten(0, 1), causal) * (1 - 1e-10)
    from_noise = torch.linalg.cholesky(identity_like(share) - gram(share))
    from_white, from_noise = (task.process_root @ part.reshape(steps, size, -1) for part in (share, from_noise))
    columns = side_by_side(*(part.view(steps * size, steps, size).transpose(0, 1) for part in (from_white, from_noise)))
    to_process_noise = torch.stack([column.roll(-step * size, 0) for step, column in enumerate(columns)])
    return NoiseLoadings(to_process_noise, from_white @ estimates.mT)


def _best_contraction(reward: Tensor, causal: Tensor) -> Tensor:
    """The causal W of norm at most 1 that maximises ⟨R, W⟩, by Douglas–Rachford splitting.

    Any matrix that agrees with R on the causal entries bounds the maximum by its nuclear norm.
    """
    if not reward.any():
        return reward
    reward = reward / torch.linalg.svdvals(reward).mean()
    point, best, best_value = reward, torch.zeros_like(reward), 0.0
    for iteration in range(_MOST_ITERATIONS):
        left, values, right = torch.linalg.svd(point)
        contraction = left * values.clamp_max(1) @ right
        excess = point - contraction
        point = excess + (contraction - excess + reward) * causal
        if iteration % 20 == 0:
            feasible = contraction * causal / torch.linalg.matrix_norm(contraction * causal, 2).clamp_min(1)
            if (value := float((feasible * reward).sum())) > best_value:
                best, best_value = feasible, value
            if torch.linalg.svdvals(torch.lerp(excess, reward, causal)).sum() <= best_value * (1 + _TOLERANCE):
                break
    return best

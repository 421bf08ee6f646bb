"""The recursive perceptual filter of Freirich, Michaeli and Meir, section 4.1, at its optimum."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.cache import PlanCache
from pkf_torch.filters.cost import Cost, CostToGo, cost_to_go_of
from pkf_torch.filters.missing import Missing, checked_pattern
from pkf_torch.filters.path import KalmanPath
from pkf_torch.filters.perceptual import ConsistentFilter, innovations, minus_predictor_of, mismatch_from
from pkf_torch.filters.plan import Carry, Gains, KalmanRun, Method
from pkf_torch.filters.recursive.policy import SETTLED, Policy, by_coefficients, by_price
from pkf_torch.filters.recursive.solver import Budget, Certificate, plan_prices
from pkf_torch.filters.recursive.tasks import fingerprint, tasks_of
from pkf_torch.linalg import factor, gram, occurs
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, register
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.schedule import align, iterate, join, summed, unroll
from pkf_torch.statespace.system import System
from pkf_torch.statespace.terms import Term
from pkf_torch.storage import PathLike, open_model, save_model

MOST_STEPS = 20_000
MOST_NUMBERS = 2**25


class Coefficients(NamedTuple):
    """Π and Φ in J = Π u + Φ A υ + noise, where u is the Kalman update and υ is what earlier steps left unused."""

    from_update: ArrayLike
    from_leftover: ArrayLike


class Solution(NamedTuple):
    """A plan as it is saved. The fingerprint tells which tasks it solves."""

    policy: Policy
    certificate: Certificate
    fingerprint: Tensor

    def solves(self, expected: Tensor, tolerance: float) -> bool:
        same_shape = self.fingerprint.shape == expected.shape
        return same_shape and torch.allclose(self.fingerprint, expected, rtol=tolerance, atol=0)


class RecursiveObjective(NamedTuple):
    """`rule` is a `Policy`, or the two schedules of the user's coefficients."""

    cost_to_go: CostToGo
    rule: tuple[Tensor, ...]


class RecursiveRun(NamedTuple):
    minus_predictor: Tensor
    # What the white leftover, the innovation and the noise each add: to the offset from the Kalman estimate, and to the
    # next white leftover.
    to_offset: tuple[Tensor, Tensor, Tensor]
    to_leftover: tuple[Tensor, Tensor, Tensor]


class RecursiveAnalysis(NamedTuple):
    leftover_root: Tensor
    to_process_noise: Tensor
    spent: Tensor


def plan_recursive(gains: Gains, before: Carry, steps: int) -> tuple[Gains, bool]:
    objective: RecursiveObjective = gains.objective
    system, kalman = gains.system, gains.kalman
    size = system.transition.shape[-1]
    leftover_root = system.transition.new_zeros(size, size) if before.analysis is None else before.analysis[0]
    advance = by_price if isinstance(objective.rule, Policy) else by_coefficients
    inputs = (system.transition, kalman.update_root, system.process_root, *objective.rule)
    spending, converged = iterate(advance, [leftover_root], inputs, steps, SETTLED)
    to_process_noise, renewal, update_root, whitener = align(
        spending.to_process_noise, spending.renewal, kalman.update_root, kalman.whitener
    )
    excess = (to_process_noise[..., size:-size] - update_root) @ whitener
    to_offset = to_process_noise[..., :size], excess, to_process_noise[..., -size:]
    to_leftover = renewal[..., :size], renewal[..., size:-size] @ whitener, renewal[..., -size:]
    running = RecursiveRun(minus_predictor_of(gains), to_offset, to_leftover)
    analysis = RecursiveAnalysis(spending.leftover_root, spending.to_process_noise, spending.spent)
    return gains._replace(running=running, analysis=analysis), converged


class RecursivePerceptualFilter(ConsistentFilter):
    """The filter of least cost among all whose output has the model's joint distribution.

    Where the PKF drops what it cannot use at once, this filter keeps it for later. It plans on first use.

    Args:
        model: a `LinearGaussianModel`.
        horizon: the number of steps, or None for an endless stream.
        cost: what to minimise: the "total" error, the "terminal" one, or a sum with a weight for each step. The last
            two need a horizon.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        realism: from 0, the estimate of least error, to 1, the model's exact distribution.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
        tolerance: planning stops once the cost is certified to be within this share of the least possible.
        iterations: the most that planning takes. By default, that follows from the model's size.
        progress: whether to show a bar while it plans.
        coefficients: (Π, Φ), each (n, n) or (time, n, n), to stand in for the plan. They may be parameters to train.
            Any that ask for more variance than the process noise has are scaled back, so the distribution always holds.
    """

    from_update: Tensor | None
    from_leftover: Tensor | None

    _method = Method(plan_recursive, plan_numbers=2**21, horizon_numbers=2**23, is_sequential=True)
    _extra_means = 2

    def __init__(
        self,
        model: LinearGaussianModel,
        *,
        horizon: int | None = None,
        cost: Cost = "total",
        observed: ArrayLike | None = None,
        realism: float = 1.0,
        missing: Missing = "detect",
        tolerance: float = 1e-3,
        iterations: int | None = None,
        progress: bool = False,
        coefficients: Sequence[ArrayLike] | None = None,
    ) -> None:
        if horizon is None and observed is not None:
            horizon = min(len(checked_pattern(observed)), model.steps or MOST_NUMBERS)
        most = min(MOST_STEPS, MOST_NUMBERS // max(model.batch_shape.numel() * model.state_size**2, 1))
        if coefficients is None and (steps := as_count("horizon", horizon or model.steps or 0)) > most:
            raise InputError(f"the horizon is {steps}, and the most here is {most}: pass None for an endless stream.")
        given = dict.fromkeys(Coefficients._fields) if coefficients is None else Coefficients(*coefficients)._asdict()
        super().__init__(model, horizon=horizon, cost=cost, observed=observed, realism=realism, missing=missing)
        register(self, given)
        self._given(model.transition.device)
        count = None if iterations is None else as_count("iterations", iterations, 1)
        self._budget = Budget(as_share("tolerance", tolerance), count, progress)
        self._solution: Solution | None = None

    def certificate(self) -> Certificate:
        """The plan's cost at realism 1 and the bound on it, each (*model batch,). For an endless stream, per step."""
        return map_tensors(Tensor.clone, self._planned().certificate)

    def coefficients(self, steps: int) -> Coefficients:
        """The coefficients that the plan uses, as a start for training.

        Args:
            steps: how many steps.

        Returns:
            Π and Φ, each (*model batch, steps, n, n).
        """
        rows, last = [], self.model.transition.new_zeros(1, *self.model.transition.shape[-2:], dtype=torch.float64)
        for gains, count in self._expected(as_count("steps", steps, 1)):
            analysis: RecursiveAnalysis = gains.analysis
            roots = unroll(analysis.leftover_root, count)
            carried = unroll(gains.system.transition, count) @ join([last, roots])[..., :-1, :, :]
            size, last = roots.shape[-1], roots[..., -1:, :, :]
            to_process_noise = unroll(analysis.to_process_noise, count)
            sources = (
                (unroll(gains.kalman.update_root, count), to_process_noise[..., size:-size]),
                (carried, to_process_noise[..., :size]),
            )
            whiteners = [factor(gram(root)).whitener for root, _ in sources]
            rows.append(
                [gain @ (white @ root).mT @ white for (root, gain), white in zip(sources, whiteners, strict=True)]
            )
        return Coefficients(*(join(column).detach() for column in zip(*rows, strict=True)))

    def save_plan(self, path: PathLike) -> None:
        """Save the plan as safetensors, after making it if need be.

        Args:
            path: the file to write.
        """
        policy, certificate, prints = self._planned()
        tensors = policy._asdict() | certificate._asdict() | {"fingerprint": prints}
        save_model(path, "plan", tensors, {"horizon": self.horizon, "states": self.model.state_size})

    def load_plan(self, path: PathLike) -> None:
        """Use a saved plan in place of planning.

        Args:
            path: a file that `save_plan` wrote for this model, horizon, cost and gaps.
        """
        with open_model(path, "plan", finite=False) as (tensors, _):
            policy = Policy(*(tensors[name].double() for name in Policy._fields))
            certificate = Certificate(tensors["cost"].double(), tensors["bound"].double())
            solution = Solution(policy, certificate, tensors["fingerprint"].double())
            if not all(schedule.isfinite().all() for schedule in policy):
                raise InputError("prices that are not finite")
        expected = self._fingerprint(self._system()).cpu()
        if not solution.solves(expected, 1e-3):
            raise InputError(f"{path} was planned for another model, horizon, cost or gaps: plan again.")
        self._solution = solution._replace(fingerprint=expected)
        self._cache = PlanCache()

    def _fingerprint(self, system: System) -> Tensor:
        cost_to_go = cost_to_go_of(system.transition, self._weights)
        return fingerprint(tasks_of(system, cost_to_go, self._weights, self.model.batch_shape))

    def _planned(self) -> Solution:
        if self.from_update is not None:
            raise InputError("this filter runs the coefficients that it was given, so it has no plan.")
        with torch.no_grad():
            self._first_plan(1)
        assert self._solution is not None
        return self._solution

    def _given(self, device: torch.device) -> tuple[Tensor, ...]:
        """The user's coefficients as schedules, whose last entry holds."""
        size = self.model.state_size
        schedules = []
        for name in Coefficients._fields if self.from_update is not None else ():
            value = getattr(self, name)
            if value.shape[-2:] != (size, size) or not value.numel() or occurs(~value.isfinite()):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)}: pass finite (time, {size}, {size}), or one matrix."
                )
            schedule = value if value.ndim > 2 else value[None]
            schedules.append(schedule.to(device, torch.float64, copy=True))
        return tuple(schedules)

    def _objective(self, system: System) -> RecursiveObjective:
        cost_to_go = cost_to_go_of(system.transition, self._weights)
        return RecursiveObjective(cost_to_go, self._given(system.transition.device) or self._policy(system, cost_to_go))

    def _policy(self, system: System, cost_to_go: CostToGo) -> Policy:
        like = system.transition
        batch = self.model.batch_shape
        if like.device.type == "meta" or not batch.numel():
            ones = torch.ones_like(like[..., :1, :, :])
            return Policy(ones, ones, ones[..., :1, :1])
        tasks = tasks_of(system, cost_to_go, self._weights, batch)
        expected = fingerprint(tasks)
        if self._solution is None or not self._solution.solves(expected, 1e-9):
            solved = [plan_prices(task, self._budget) for task in tasks]
            policy, certificate = combine(
                lambda parts: torch.stack(parts).view((*batch, *parts[0].shape)).cpu(), solved
            )
            self._solution = Solution(policy, certificate, expected)
        return map_tensors(lambda schedule: schedule.to(like, copy=True), self._solution.policy)

    def _mismatch(self, gains: Gains) -> Tensor:
        analysis: RecursiveAnalysis = gains.analysis
        return mismatch_from(gains, torch.matmul(*align(gains.system.process_root, analysis.spent.mT)))

    def _offset(
        self, kalman: KalmanRun, own: RecursiveRun, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        sources = innovations(own.minus_predictor, path), noise
        retention, *to_leftover = own.to_leftover
        recall, *to_offset = own.to_offset
        leftovers = recur(retention, list(map(Term, to_leftover, sources)), extra[1])
        excess = summed(list(map(Term, to_offset, sources)))
        offsets = recur(kalman.transition, [Term(recall, leftovers[..., :-1, :]), excess], extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :], leftovers[..., -1, :])

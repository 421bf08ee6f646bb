"""The recursive perceptual filter of Freirich, Michaeli and Meir, section 4.1, at its optimum."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.cost import Cost
from pkf_torch.filters.linear import KALMAN_GAINS, KalmanPath
from pkf_torch.filters.missing import Missing, checked_pattern
from pkf_torch.filters.perceptual import ConsistentFilter, foresight, innovations, mismatch_from
from pkf_torch.filters.recursive.planning import Budget, Certificate, plan_prices
from pkf_torch.filters.recursive.policy import POLICY, SETTLED, by_coefficients, by_price
from pkf_torch.filters.recursive.tasks import fingerprint, tasks_of
from pkf_torch.linalg import factor, gram, holds, side_by_side
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, register
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, align, apply, iterate, join, recur, unroll
from pkf_torch.storage import PathLike, open_model, save_model

MOST_STEPS = 20_000
MOST_NUMBERS = 2**25


class Coefficients(NamedTuple):
    """Π and Φ in J = Π u + Φ A υ + noise, where u is the Kalman update and υ is what earlier steps left unused."""

    from_update: ArrayLike
    from_leftover: ArrayLike


class RecursivePerceptualFilter(ConsistentFilter):
    """The filter of least cost among all whose output has the model's joint distribution.

    Where the PKF drops what it cannot use at once, this filter keeps it for later. It plans on first use, until its
    cost is certified to be within `tolerance` of the least possible, or for at most `iterations`.

    `coefficients`, each (n, n) or (time, n, n), stand in for the plan, and may be parameters to train. Any that ask
    for more variance than the process noise has are scaled back, so the distribution always holds.
    """

    from_update: Tensor | None
    from_leftover: Tensor | None

    _carried = ("error_cov", "leftover_root")
    _running_gains = (*KALMAN_GAINS, "foresight", "response", "recall", "retention")
    _extra_means = 2
    _plan_numbers, _horizon_numbers = 2**21, 2**23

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
            raise ValueError(f"the horizon is {steps}, and the most here is {most}: pass None for an endless stream.")
        given = dict.fromkeys(Coefficients._fields) if coefficients is None else Coefficients(*coefficients)._asdict()
        super().__init__(model, horizon=horizon, cost=cost, observed=observed, realism=realism, missing=missing)
        register(self, given)
        self._given()
        count = None if iterations is None else as_count("iterations", iterations, 1)
        self._budget = Budget(as_share("tolerance", tolerance), count, progress)
        self._solution: Matrices | None = None

    def certificate(self) -> Certificate:
        """The plan's cost at realism 1 and the bound on it, each (*model batch,). For an endless stream, per step."""
        solution = self._planned()
        return Certificate(solution["cost"].clone(), solution["bound"].clone())

    def coefficients(self, steps: int) -> Coefficients:
        """The coefficients that the first `steps` steps use, each (*model batch, steps, n, n)."""
        rows, last = [], self.model.transition.new_zeros(1, *self.model.transition.shape[-2:], dtype=torch.float64)
        for gains, count in self._expected(as_count("steps", steps, 1)):
            roots = unroll(gains["leftover_root"], count)
            carried = unroll(gains["transition"], count) @ join([last, roots])[..., :-1, :, :]
            size, last = roots.shape[-1], roots[..., -1:, :, :]
            shock = unroll(gains["shock"], count)
            sources = (unroll(gains["update_root"], count), shock[..., size:-size]), (carried, shock[..., :size])
            whiteners = [factor(gram(root)).whitener for root, _ in sources]
            rows.append(
                [gain @ (white @ root).mT @ white for (root, gain), white in zip(sources, whiteners, strict=True)]
            )
        return Coefficients(*(join(column).detach() for column in zip(*rows, strict=True)))

    def save_plan(self, path: PathLike) -> None:
        save_model(path, "plan", self._planned(), {"horizon": self.horizon, "states": self.model.state_size})

    def load_plan(self, path: PathLike) -> None:
        """Use a saved plan in place of planning. It must be for this model, horizon, cost and gaps."""
        with open_model(path, "plan", finite=False) as (tensors, _):
            solution = {name: tensors[name].double() for name in (*POLICY, "cost", "bound", "fingerprint")}
            if not all(solution[name].isfinite().all() for name in POLICY):
                raise ValueError("prices that are not finite")
        expected = fingerprint(tasks_of(super()._parts(), self._weights, self.model.batch_shape))
        if not _matches(solution, expected, 1e-3):
            raise ValueError(f"{path} was planned for another model, horizon, cost or gaps: plan again.")
        self._solution, self._cache = solution | {"fingerprint": expected}, None

    def _planned(self) -> Matrices:
        if self.from_update is not None:
            raise ValueError("this filter runs the coefficients that it was given, so it has no plan.")
        with torch.no_grad():
            self._first_plan(1)
        assert self._solution is not None
        return self._solution

    def _given(self) -> Matrices:
        """The user's coefficients as schedules, whose last entry holds."""
        size, schedules = self.model.state_size, {}
        for name in Coefficients._fields:
            if (value := getattr(self, name)) is not None:
                if value.shape[-2:] != (size, size) or not value.numel() or holds(~value.sum().isfinite()):
                    raise ValueError(
                        f"{name} has shape {tuple(value.shape)}: pass finite (time, {size}, {size}), or one matrix."
                    )
                schedules[name] = (value if value.ndim > 2 else value[None]).to(
                    self.model.transition.device, torch.float64, copy=True
                )
        return schedules

    def _parts(self) -> Matrices:
        parts = super()._parts()
        if given := self._given():
            return parts | given
        like, batch = parts["transition"], self.model.batch_shape
        if like.device.type == "meta" or not batch.numel():
            return parts | {
                name: torch.ones_like(like[..., :1, :, :] if name in ("worth", "price") else like[..., :1, :1, :1])
                for name in POLICY
            }
        tasks = tasks_of(parts, self._weights, batch)
        expected = fingerprint(tasks)
        if self._solution is None or not _matches(self._solution, expected, 1e-9):
            solved = [plan_prices(task, self._budget) for task in tasks]
            stacked = {name: torch.stack([item[name] for item in solved]) for name in solved[0]}
            self._solution = {name: part.view((*batch, *part.shape[1:])).cpu() for name, part in stacked.items()}
            self._solution["fingerprint"] = expected
        return parts | {name: self._solution[name].to(like, copy=True) for name in POLICY}

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        advance, policy = (by_coefficients, Coefficients._fields) if "from_update" in gains else (by_price, POLICY)
        inputs = {name: gains[name] for name in ("transition", "update_root", "process_root", *policy)}
        more, converged = iterate(advance, {"leftover_root": carried["leftover_root"]}, inputs, steps, SETTLED)
        shock, renewal, update_root, whitener = align(
            more["shock"], more.pop("renewal"), gains["update_root"], gains["whitener"]
        )
        size = shock.shape[-2]
        # What the innovation and the noise add: to the offset from the Kalman estimate, and to the white leftover.
        to_offset = side_by_side((shock[..., size:-size] - update_root) @ whitener, shock[..., -size:])
        to_leftover = side_by_side(renewal[..., size:-size] @ whitener, renewal[..., -size:])
        more["response"] = side_by_side(to_offset.mT, to_leftover.mT).mT
        return more | {"recall": shock[..., :size], "retention": renewal[..., :size]} | foresight(gains), converged

    def _mismatch(self, gains: Matrices) -> Tensor:
        return mismatch_from(gains, torch.matmul(*align(gains["process_root"], gains["spent"].mT)))

    def _offset(
        self, gains: Matrices, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        to_offset, to_leftover = apply(gains["response"], torch.cat([innovations(gains, path), noise], -1)).chunk(2, -1)
        leftovers = recur(gains["retention"], to_leftover, extra[1])
        offsets = recur(gains["transition"], to_offset + apply(gains["recall"], leftovers[..., :-1, :]), extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :], leftovers[..., -1, :])


def _matches(solution: Matrices, expected: Tensor, tolerance: float) -> bool:
    found = solution["fingerprint"]
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=tolerance, atol=0)

"""The full-history perceptual filter of Freirich, Michaeli and Meir, theorem 4.1 and appendix C."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters.cost import Cost
from pkf_torch.filters.linear import KALMAN_GAINS, FilterState, KalmanPath
from pkf_torch.filters.missing import Missing
from pkf_torch.filters.perceptual import ConsistentFilter, foresight, innovations, mismatch_from
from pkf_torch.filters.plan import Plan
from pkf_torch.filters.recursive.planning import Task
from pkf_torch.filters.recursive.tasks import tasks_of
from pkf_torch.linalg import gram, identity_like, polar, side_by_side
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.schedule import Matrices, apply, recur

# The most states × steps. Planning takes the cube of this, thousands of times.
MOST_VALUES = 256
_TOLERANCE = 1e-5
_MOST_ITERATIONS = 5000


class FullHistoryFilter(ConsistentFilter):
    """A perceptual filter in which each shock may draw on every innovation so far. A reference, for short horizons.

    With e the white innovations and j the white shocks of all steps, j = W e + noise, for the block-triangular
    contraction W of least cost. `RecursivePerceptualFilter` reaches the same cost with a state of fixed size.
    """

    _running_gains = (*KALMAN_GAINS, "foresight", "to_white", "padding", "spread")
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
            raise ValueError(
                f"horizon is {horizon}, and the most for this model is {most}: use RecursivePerceptualFilter."
            )
        super().__init__(model, horizon=horizon, cost=cost, observed=observed, realism=realism, missing=missing)

    def _start(self, plan: Plan, batch_shape: Sequence[int]) -> FilterState:
        """The last vector holds what past steps have pledged to each shock to come."""
        state = super()._start(plan, batch_shape)
        pledged = state.means[0].new_zeros(*state.means[0].shape[:-1], plan.parts["spread"].shape[-2])
        return state._replace(means=(*state.means, pledged))

    def _parts(self) -> Matrices:
        parts, batch, size = super()._parts(), self.model.batch_shape, self.model.state_size
        if parts["transition"].device.type == "meta" or not batch.numel():
            shapes = {"spread": (size, 2 * size), "cross": (size, size)}
            return parts | {name: parts["transition"].new_zeros(*batch, 1, *shape) for name, shape in shapes.items()}
        solved = [_plan_history(task) for task in tasks_of(parts, self._weights, batch)]
        return parts | {
            name: torch.stack([item[name] for item in solved]).view(*batch, *part.shape)
            for name, part in solved[0].items()
        }

    def _plan_more(self, gains: Matrices, carried: Matrices, steps: int) -> tuple[Matrices, bool]:
        """Where a step brings less than a full innovation, fresh noise makes e white."""
        turn = polar(gains["update_root"])
        more = {"to_white": turn @ gains["whitener"], "padding": identity_like(gains["transition"]) - gram(turn)}
        return more | foresight(gains), True

    def _mismatch(self, gains: Matrices) -> Tensor:
        return mismatch_from(gains, gains["cross"])

    def _offset(
        self, gains: Matrices, path: KalmanPath, extra: Sequence[Tensor], noise: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        innovation, (filler, fresh), size = innovations(gains, path), noise.chunk(2, -1), extra[0].shape[-1]
        white = apply(gains["to_white"], innovation) + apply(gains["padding"], filler)
        pledged, shocks = extra[1], []
        for pledge in apply(gains["spread"], torch.cat([white, fresh], -1)).unbind(-2):
            pledged = pledged + pledge
            shocks.append(pledged[..., :size])
            pledged = functional.pad(pledged[..., size:], (0, size))
        offsets = recur(gains["transition"], torch.stack(shocks, -2) - apply(gains["gain"], innovation), extra[0])
        return offsets[..., 1:, :], (offsets[..., -1, :], pledged)


def _plan_history(task: Task) -> Matrices:
    """`spread` maps a step's e and fresh noise to its share of each shock from then on. `cross` is Cov(J, estimate)."""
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
    spread = torch.stack([column.roll(-step * size, 0) for step, column in enumerate(columns)])
    return {"spread": spread, "cross": from_white @ estimates.mT}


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

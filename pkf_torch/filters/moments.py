"""Everything the Kalman filter knows at each step: means, covariances, innovations and likelihood."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters.contract import full_precision, working_dtype
from pkf_torch.filters.linear import FilterState, kalman_path
from pkf_torch.filters.planner import PlannedFilter
from pkf_torch.linalg import sandwich
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.model import broadcast_batches, check_controls, observe
from pkf_torch.statespace.schedule import Matrices, align, apply, join, unroll

_SCHEDULES = {"cov": "error_cov", "predicted_cov": "prior_cov", "back_gain": "back_gain", "back_root": "back_root"}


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


def moments(
    kalman: PlannedFilter, y: Tensor, state: FilterState, controls: ArrayLike | None, *, likelihood: bool
) -> tuple[Matrices, FilterState]:
    """The fields of `Posterior` in float64, with `previous_mean` and, if they were planned, the backward steps."""
    first, (mean, *_), plan = state
    steps = y.shape[-2]
    if steps == 0:
        # One unobserved step gives every field its shape.
        blank = y.new_full((*y.shape[:-2], 1, y.shape[-1]), math.nan if kalman.missing == "detect" else 0.0)
        pushes = (
            plan.parts["control"].new_zeros(1, plan.parts["control"].shape[-1]) if "control" in plan.parts else None
        )
        fresh = FilterState(0, state.means, kalman._first_plan(1))
        fields, _ = moments(kalman, blank, fresh, pushes, likelihood=likelihood)
        return {name: field.narrow(_time_axis(name), 0, 0) for name, field in fields.items()}, state
    y, seen = kalman._without_gaps(y.to(working_dtype(y)), plan, first)
    mean = mean.to(plan.parts["transition"])
    y = y.to(mean)
    pushes = check_controls(plan.parts, controls, steps, mean)
    batch = broadcast_batches(
        y=y.shape[:-2], state=mean.shape[:-1], controls=() if pushes is None else pushes.shape[:-2]
    )
    y, rows = y.expand(*batch, -1, -1), []
    with full_precision(mean.device):
        for plan, start, stop in kalman._spans(state.plan, first, first + steps, seen):
            gains, count, here = plan.span(start, stop), stop - start, slice(start - first, stop - first)
            path = kalman_path(gains, mean, y[..., here, :], None if pushes is None else pushes[..., here, :])
            predicted = apply(gains["transition"], path.means[..., :-1, :])
            predicted = predicted if path.drive is None else predicted + path.drive
            row = {
                "mean": path.means[..., 1:, :],
                "previous_mean": path.means[..., :-1, :],
                "predicted_mean": predicted,
            }
            row |= {name: unroll(gains[source], count) for name, source in _SCHEDULES.items() if source in gains}
            if likelihood:
                row |= _evidence(gains, y[..., here, :] - observe(gains, predicted))
            mean = path.means[..., -1, :]
            rows.append(row)
    fields = {
        name: join([row[name] for row in rows])
        if _time_axis(name) == -3
        else torch.cat([row[name] for row in rows], _time_axis(name))
        for name in rows[0]
    }
    return fields, FilterState(first + steps, (mean,), plan)


def _time_axis(name: str) -> int:
    return -1 if name == "log_likelihood" else -2 if name.endswith("mean") or name == "innovation" else -3


def _evidence(gains: Matrices, innovation: Tensor) -> Matrices:
    """log N(innovation; 0, S), on the directions in which S has variance."""
    steps, sensors = innovation.shape[-2:]
    always = torch.ones(1, sensors, 1, dtype=torch.bool, device=innovation.device)
    active = unroll(gains.get("active", always[:, :1]), steps)[..., 0, 0]
    seen = unroll(gains.get("seen", always), steps)[..., 0] & active[..., None]
    known = innovation * seen
    readings = apply(gains["reduction"], known) if "reduction" in gains else known
    distance = apply(gains["whitener"], readings).square().sum(-1)

    sensor, prior, sensor_cov, whitener = align(
        *(gains[name] for name in ("sensor", "prior_cov", "sensor_cov", "whitener"))
    )
    root = (sandwich(sensor, prior) + sensor_cov) @ whitener.mT
    rank = (whitener * root.mT).detach().sum((-2, -1), keepdim=True).round()
    kept = torch.arange(root.shape[-1], device=root.device) < rank
    # An unseen sensor was planned as pure unit noise: it adds 1 to the rank and nothing to the determinant.
    spreads = torch.linalg.svdvals(root)[..., None, :]
    constant = 2 * torch.where(kept, spreads, 1).log().sum(-1, keepdim=True)
    constant = constant + math.log(2 * math.pi) * (rank - root.shape[-1])
    constant = unroll(constant, steps)[..., 0, 0] + math.log(2 * math.pi) * seen.sum(-1).to(constant.dtype)
    if "reduction" in gains:
        # What the reduced readings leave out is pure sensor noise.
        noise_whitener = gains["noise_whitener"]
        if noise_whitener.shape[-1] == 1:
            white, log_scale = known * unroll(noise_whitener, steps)[..., 0], noise_whitener.log().sum((-2, -1))
        else:
            white, log_scale = apply(noise_whitener, known), torch.linalg.slogdet(noise_whitener).logabsdet
        distance = distance + white.square().sum(-1) - readings.square().sum(-1)
        constant = constant - 2 * unroll(log_scale[..., None, None], steps)[..., 0, 0]
    return {
        "innovation": torch.where(seen, innovation, math.nan),
        "log_likelihood": torch.where(active, -(distance + constant) / 2, 0),
    }

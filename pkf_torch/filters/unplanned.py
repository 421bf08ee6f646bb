"""The Kalman filter and the PKF as one kernel, for sequences whose gaps give each its own gains."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.filters.contract import draw_steps
from pkf_torch.filters.host import moved
from pkf_torch.filters.noise import draws_every_step
from pkf_torch.filters.plan import Carry
from pkf_torch.filters.runner import Inputs
from pkf_torch.filters.state import FilterState
from pkf_torch.linalg import is_transformed, needs_gradients
from pkf_torch.runtime.records import tensors_in
from pkf_torch.statespace.schedule import unroll
from pkf_torch.statespace.system import dense_noise, known_drive
from pkf_torch.statespace.terms import by_model, by_sequence

# The kernel takes its steps in turn. One sequence of more is planned on the host, and then run parallel in time.
_MOST_STEPS_ALONE = 4096


class Unplanned(NamedTuple):
    """The Kalman estimates, the PKF's offsets from them if it is one, and the next state."""

    estimates: Tensor
    offsets: Tensor | None
    state: FilterState


def runs_unplanned(state: FilterState, inputs: Inputs, gate: float | None) -> bool:
    spec = state.plan.spec
    if gate is None and inputs.y.shape[-2] > _MOST_STEPS_ALONE and state.means[0].shape[:-1].numel() == 1:
        return False
    sizes = {"states": state.means[0].shape[-1], "sensors": inputs.y.shape[-1]}
    if not spec.method.has_kernel or not native.is_supported("filter_each", *inputs, *state.means, **sizes):
        return False
    before = state.plan.before(state.step)
    model = list(tensors_in((spec.system, spec.objective, before)))
    is_plain = not needs_gradients(*model) and not is_transformed(*model)
    return is_plain and before.diffuse is None and state.means[0].numel() > 0


def run_unplanned(
    state: FilterState, inputs: Inputs, gate: float | None, generator: torch.Generator | None
) -> Unplanned:
    """y has NaN for gaps. The state's vectors have the whole batch: the estimate, and then any offset."""
    y, controls, noise = inputs
    mean, offset = (*state.means, None)[:2]
    assert mean is not None
    spec, batch, steps = state.plan.spec, mean.shape[:-1], y.shape[-2]
    stop = state.step + steps
    system, objective = spec.between(state.step, stop)
    system = system._replace(observation_cov=dense_noise(system))
    system, cost, error_cov = moved((system, objective[:1], state.plan.before(state.step).error_cov), y.device)
    if system.observation_offset is not None:
        y = y - unroll(system.observation_offset, steps)[..., 0]
    if system.observed is not None:
        y = y.where(unroll(system.observed, steps)[..., 0], torch.nan)
    pushes = None if controls is None else controls.double()
    schedules = ("transition", "process_cov", "observation", "observation_cov", "process_root")
    arguments = {name: by_model(getattr(system, name), batch, steps) for name in schedules} | {
        "cost": by_model(cost[0], batch, steps) if cost else None,
        "y": by_sequence(y, batch, 2),
        "drive": by_sequence(known_drive(system.control, system.transition_offset, pushes, steps), batch, 2),
        "mean": by_sequence(mean, batch, 1),
        "offset": by_sequence(offset, batch, 1),
        "error_cov": by_sequence(error_cov, batch, 2),
    }
    if offset is not None and noise is None:
        used = [True]
        if not draws_every_step(mean, generator):
            # A seed must mean what it does on the CPU, where only the steps that use noise draw it.
            used = native.call("filter_each", **arguments, noise=None, gate=gate).is_noisy.tolist()
        noise = draw_steps((*batch, steps, mean.shape[-1]), mean, generator, used)
    found = native.call("filter_each", **arguments, noise=by_sequence(noise, batch, 2), gate=gate)
    paths = [
        path.unflatten(0, (*batch, 1)).squeeze(-3) for path in (found.estimates, found.offsets) if path is not None
    ]
    after = Carry(found.error_cov.view(*batch, *found.error_cov.shape[1:]), None, ())
    means = tuple(path[..., -1, :] for path in paths)
    state = state._replace(step=stop, means=means, plan=state.plan.handed_over(stop, spec, after))
    return Unplanned(paths[0], None if offset is None else paths[1], state)

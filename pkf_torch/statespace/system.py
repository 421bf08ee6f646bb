"""A linear Gaussian model as schedules, the form that sampling and planning work from."""

from typing import NamedTuple

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import occurs
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.statespace.schedule import apply, unroll


class System(NamedTuple):
    """Checked float64 schedules, in which step 0 is like any other: A = I, and Q is the initial covariance.

    Vectors, and a diagonal `observation_cov`, are one column. `observed` marks the steps that are not planned gaps.
    With a `diffuse` start, the initial covariance is infinite, and Q holds zero for it.
    """

    transition: Tensor
    observation: Tensor
    process_cov: Tensor
    process_root: Tensor
    observation_cov: Tensor
    initial_mean: Tensor
    control: Tensor | None
    transition_offset: Tensor | None
    observation_offset: Tensor | None
    observed: Tensor | None = None
    diffuse: bool = False

    @property
    def start(self) -> Tensor:
        """The mean before step 0."""
        return self.initial_mean[..., 0, :, 0]


def check_controls(system: System, controls: ArrayLike | None, steps: int, like: Tensor) -> Tensor | None:
    if system.control is None:
        if controls is not None:
            raise InputError("controls were passed, but the model has no control matrix.")
        return None
    expected = (steps, system.control.shape[-1])
    if controls is None:
        raise InputError(f"the model has a control matrix: pass controls of shape (*batch, {steps}, {expected[1]}).")
    controls = as_tensor("controls", controls)
    if controls.shape[-2:] != expected:
        raise InputError(f"controls has shape {tuple(controls.shape)}: pass (*batch, {steps}, {expected[1]}).")
    return controls.to(like)


def refuse_lost_controls(controls: Tensor | None) -> None:
    """This takes a host sync."""
    if controls is not None and occurs(~controls.isfinite()):
        raise InputError("controls has NaN or infinite values: only y may have gaps, so fill them in.")


def known_drive(control: Tensor | None, offset: Tensor | None, controls: Tensor | None, steps: int) -> Tensor | None:
    """B u + b at each step, or None if the model has neither."""
    drive = None if control is None or controls is None else apply(control, controls)
    if offset is None:
        return drive
    offset = unroll(offset, steps)[..., 0]
    return offset if drive is None else drive + offset


def observe(system: System, states: Tensor) -> Tensor:
    """C x + d at each step."""
    observations = apply(system.observation, states)
    if system.observation_offset is not None:
        observations = observations + unroll(system.observation_offset, states.shape[-2])[..., 0]
    return observations


def dense_noise(system: System) -> Tensor:
    """The schedule of R, as matrices."""
    cov = system.observation_cov
    return cov[..., 0].diag_embed() if cov.shape[-1] == 1 else cov

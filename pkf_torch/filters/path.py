"""The Kalman filter's means over a span of steps, given its gains."""

from typing import NamedTuple

from torch import Tensor

from pkf_torch.filters.plan import KalmanRun
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.schedule import apply, unroll
from pkf_torch.statespace.system import known_drive
from pkf_torch.statespace.terms import Term


class KalmanPath(NamedTuple):
    """The Kalman estimates over a span, the one before it first, and the readings less what is known to drive them."""

    means: Tensor
    readings: Tensor
    drive: Tensor | None


def kalman_path(gains: KalmanRun, start: Tensor, y: Tensor, controls: Tensor | None) -> KalmanPath:
    """x = (I − K C) A x + K (y − d − C b) + b, where b is the known drive."""
    steps = y.shape[-2]
    if gains.observation_offset is not None:
        y = y - unroll(gains.observation_offset, steps)[..., 0]
    readings = y if gains.reduction is None else apply(gains.reduction, y)
    drive = known_drive(gains.control, gains.transition_offset, controls, steps)
    if drive is None:
        return KalmanPath(recur(gains.closed_loop, [Term(gains.gain, readings)], start), readings, None)
    readings = readings - apply(gains.sensor, drive)
    return KalmanPath(recur(gains.closed_loop, [Term(gains.gain, readings), drive], start), readings, drive)

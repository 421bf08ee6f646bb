"""Telling a camera's shake from the path that it was meant to take. Poses are those of `camera.py`."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters.smoother import KalmanSmoother
from pkf_torch.ops.camera import turned
from pkf_torch.ops.imaging import or_one
from pkf_torch.statespace.model import LinearGaussianModel

# A soft, a middle and a stiff smoother each halve a sway of this period, in seconds.
_PERIODS = (0.25, 1.25, 30.0)
# A slower clip is a time-lapse, and is smoothed as if it had this many frames a second.
_LEAST_RATE = 12
# The stiff one is taken unless the middle one sways about it by this many times the shake, as when a pan starts.
_MOST_SWAY = 2.5
# The path keeps within this many radii of the soft one, which follows a whip pan, and within that many of the camera.
_LEEWAY = 0.12
_MOST_CORRECTION = 0.25
# A camera is steady if its steps vary by less than this many radii, or than this many times their own error.
_LEAST_SHAKE = 3e-4
_SIGNIFICANCE = 4.0
_HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


def smoother_matrices(reach: int, rate: float) -> Tensor:
    """The Kalman smoothers of a camera that keeps its speed, over `reach` frames to each side of one.

    They are linear, so each is run once, and gives the matrix from readings to estimates: (3, time, time).
    """
    precision = _taper(reach)
    frequencies = 2 * math.pi / (max(rate, _LEAST_RATE) * torch.tensor(_PERIODS, **_HOST))
    constant_velocity = LinearGaussianModel(
        transition=torch.tensor([[1, 1], [0, 1]], **_HOST),
        observation=torch.tensor([[1, 0]], **_HOST),
        process_cov=frequencies[:, None, None] ** 4 * torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]], **_HOST),
        observation_cov=1 / precision[:, None, None],
        initial_cov=1e6,
        time_varying=["observation_cov"],
    )
    impulses = torch.eye(len(precision), **_HOST)[:, None, :, None]
    return KalmanSmoother(constant_velocity)(impulses)[..., 0].permute(1, 2, 0).clone()


def path_around(steps: Tensor) -> Tensor:
    """From the step into each frame, (batch, time, 4), the poses that take its points to the middle frame's."""
    centre = steps.shape[1] // 2
    total = steps.cumsum(1)
    total = total - total[:, centre, None]
    shifts = turned(steps[..., :2], total - steps).cumsum(1)
    return torch.cat([shifts - shifts[:, centre, None], total[..., 2:]], 2)


def steady_pose(steps: Tensor, error_var: Tensor, in_shot: Tensor, smoothers: Tensor) -> Tensor:
    """Where a steady camera would have been, seen from the middle frame: (batch, 4). All is in float64, on the host.

    Args:
        steps: into each frame of the window, (batch, time, 4).
        error_var: of each step.
        in_shot: (batch, time), the frames that are of the middle one's shot.
        smoothers: as `smoother_matrices` gives them.
    """
    centre = steps.shape[1] // 2
    readings = path_around(steps) * in_shot[..., None]
    # A reading that equals its own estimate says nothing. Those of other shots are solved for so, and are left out.
    left_out = torch.eye(steps.shape[1], **_HOST) - smoothers * ~in_shot[:, None, None]
    paths = torch.linalg.solve(left_out, smoothers @ readings[:, None])
    soft, middle, stiff = paths.unbind(1)

    counts = in_shot * _taper(centre)
    # The soft smoother leaves only the quickest shake, and the middle one leaves part of a pan's start too.
    shake_var = (_mean((readings - soft).square(), counts) * _mean((readings - middle).square(), counts)).sqrt()
    sway = _mean((stiff - middle).square(), counts) / or_one(_MOST_SWAY**2 * shake_var)
    pose = torch.lerp(middle[:, centre], stiff[:, centre], 1 / (1 + sway.square()))
    pose = soft[:, centre] + _within(pose - soft[:, centre], _LEEWAY)
    has_step = functional.pad(in_shot, (1, -1))
    return _within(pose, _MOST_CORRECTION) * is_shaking(steps, error_var, counts * has_step)


def is_shaking(steps: Tensor, error_var: Tensor, counts: Tensor) -> Tensor:
    """From 0 to 1, whether the camera's speed varies by more than water, flames or noise explain: (batch, 1)."""
    step_var = _mean((steps - _mean(steps, counts)[:, None]).square(), counts).sum(1, keepdim=True)
    doubt = _LEAST_SHAKE**2 + _SIGNIFICANCE**2 * _mean(error_var, counts).sum(1, keepdim=True)
    return (step_var / doubt - 1).clamp(0, 1)


def _taper(reach: int) -> Tensor:
    """Frames enter and leave the window gently, or each would jolt the estimate."""
    return 1 - (torch.arange(-reach, reach + 1, **_HOST) / (reach + 1)) ** 4


def _mean(series: Tensor, counts: Tensor) -> Tensor:
    return (series * counts[..., None]).sum(1) / or_one(counts.sum(1, keepdim=True))


def _within(values: Tensor, limit: float) -> Tensor:
    """Clamped, with a round corner."""
    return values * (1 + (values / limit) ** 8) ** -0.125

"""Fixed-gain trackers for a constant velocity or a constant acceleration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.stepwise import StepwiseFilter, times


class AlphaBetaFilter(StepwiseFilter[tuple[Tensor, Tensor]]):
    """A fixed-gain tracker at constant velocity: (*batch, time, size) -> all the positions, then all the velocities.

    Its `gains` are those that the Kalman filter settles to. Each track starts at its first measurement, at rest.

    Args:
        index: the manoeuvring index, σ_acceleration × interval² / σ_measurement.
        size: how many positions are tracked.
        interval: the time between steps.
    """

    transition: Tensor
    gain: Tensor

    def __init__(self, index: float, *, size: int = 1, interval: float = 1.0) -> None:
        super().__init__()
        if not (0 < index < math.inf and 0 < interval < math.inf and size >= 1):
            raise InputError(f"index, interval and size are {index}, {interval} and {size}: each must be above 0.")
        self.gains = self._optimal_gains(index)
        order = len(self.gains)
        self._sensors, self._outputs = size, order * size
        transition = torch.tensor([[1, interval, interval**2 / 2], [0, 1, interval], [0, 0, 1]], dtype=torch.float64)
        self.register_buffer("transition", transition[:order, :order].clone())
        self.register_buffer(
            "gain", transition.new_tensor([gain / interval**power for power, gain in enumerate(self.gains)])
        )

    @staticmethod
    def _optimal_gains(index: float) -> tuple[float, ...]:
        """Kalata's closed form, with r = √(1 − α)."""
        root = 4 / (4 + index + math.sqrt(index**2 + 8 * index))
        return 1 - root**2, 2 * (1 - root) ** 2

    def initial_state(self, batch_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        tracks = self.gain.new_zeros(*batch_shape, self._sensors, len(self.gain))
        return tracks, torch.zeros_like(tracks[..., :1], dtype=torch.bool)

    def _batch_shape(self, state: tuple[Tensor, Tensor]) -> Sequence[int]:
        return state[0].shape[:-2]

    def _default_tensor(self) -> Tensor:
        return self.gain

    def _advance(
        self, y: Tensor, mask: Tensor | None, state: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        tracks, started = state
        read = torch.ones_like(started) if mask is None else mask[..., None]
        predicted = times(self.transition, tracks)
        gain = torch.where(started, self.gain, self.transition[:, 0])
        tracks = predicted + gain * read * (y[..., None] - predicted[..., :1])
        return tracks.mT.flatten(-2), (tracks, started | read)


class AlphaBetaGammaFilter(AlphaBetaFilter):
    """A fixed-gain tracker at constant acceleration. It gives what `AlphaBetaFilter` does, and then the accelerations.

    The acceleration's gain is γ / interval², with γ = β² / (2α).

    Args:
        index: the manoeuvring index, with the spread of the acceleration's step in it.
        size: how many positions are tracked.
        interval: the time between steps.
    """

    @staticmethod
    def _optimal_gains(index: float) -> tuple[float, ...]:
        """Gray and Murray: r = √(1 − α) solves 2 (1 − r)³ = index × r (1 + r)."""
        from scipy.optimize import brentq

        root = brentq(lambda root: 2 * (1 - root) ** 3 - index * root * (1 + root), 0, 1, xtol=1e-300)
        alpha, beta = 1 - root**2, 2 * (1 - root) ** 2
        return alpha, beta, beta**2 / (2 * alpha)

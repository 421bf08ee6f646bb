"""The example systems of Freirich, Michaeli and Meir, "Perceptual Kalman Filters", appendix I."""

import torch
from torch import Tensor

from pkf_torch.statespace.model import LinearGaussianModel

__all__ = ["coupled_pendulums", "oscillator", "random_model"]


def _matrix(*rows: tuple[float, ...]) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64)


def oscillator(*, damping: float = 1.0) -> LinearGaussianModel:
    """A harmonic oscillator with one noisy sensor.

    Args:
        damping: a factor on the transition.
    """
    return LinearGaussianModel(damping * _matrix((1, 0.005), (-0.01, 1)), [[1, -0.5]], 1.0, 1.0, 0.8)


def coupled_pendulums() -> LinearGaussianModel:
    """Two inverted pendulums on carts, held up by feedback. Positions and angles are seen; velocities are not."""
    interval = 5e-4
    cart = _matrix((0, 1, 0, 0), (2.9156, 0, -0.0005, 0), (0, 0, 0, 1), (-1.6663, 0, 0.0002, 0))
    spring = _matrix((0, 0, 0, 0), (0.0011, 0, 0.0005, 0), (0, 0, 0, 0), (-0.0003, 0, -0.0002, 0))
    force = _matrix((0, -0.0042, 0, 0.0167)).T
    feedbacks = _matrix((11396.0, 7196.2, 573.96, 1199.0), (29241, 18135, 2875.3, 3693.9))
    rates = torch.block_diag(*(cart + force * feedback for feedback in feedbacks))
    rates += torch.kron(_matrix((0, 1), (1, 0)), spring)
    initial = _matrix(
        (0.154, 0.142, -0.143, 0.093),
        (0.142, 0.144, -0.124, 0.058),
        (-0.143, -0.124, 0.167, -0.148),
        (0.093, 0.058, -0.148, 0.192),
    )
    process = _matrix(
        (0.642, -0.136, 0.78, 0.262),
        (-0.136, 0.894, -0.248, 0.074),
        (0.78, -0.248, 1.284, -0.314),
        (0.262, 0.074, -0.314, 1.766),
    )
    sensor = torch.kron(_matrix((1, 1 / 8), (1 / 8, 1)), _matrix((0.375, -0.33), (-0.33, 0.771)))
    identity = torch.eye(8, dtype=torch.float64)
    return LinearGaussianModel(
        transition=identity + interval * rates,
        observation=identity[::2],
        process_cov=torch.block_diag(process, process) * 1e-2 * interval,
        observation_cov=sensor * 1e-2 * interval,
        initial_cov=torch.block_diag(initial, initial) * 5e-4,
    )


def random_model(states: int, sensors: int, *, generator: torch.Generator | None = None) -> LinearGaussianModel:
    """A stationary float32 model of unit variance, whose modes decay by 0.8 to 0.99 a step, with diagonal noise.

    Args:
        states: n, how many entries a state has.
        sensors: m, how many an observation has.
        generator: the source of randomness.
    """
    rotation = torch.linalg.qr(torch.randn(states, states, generator=generator)).Q
    transition = rotation * torch.linspace(0.8, 0.99, states)
    return LinearGaussianModel(
        transition=transition,
        observation=torch.randn(sensors, states, generator=generator) / states**0.5,
        process_cov=torch.eye(states) - transition @ transition.T,
        observation_cov=0.5 + torch.rand(sensors, generator=generator),
        initial_cov=1.0,
    )

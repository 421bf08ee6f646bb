"""Perceptual Kalman filters for PyTorch.

Names load on first use, so that the command line can answer `--help` without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pkf_torch.errors import InputError

if TYPE_CHECKING:
    from pkf_torch.filters import *  # noqa: F403

__version__ = "0.2.0"

__all__ = [  # noqa: F405
    "DiagonalGaussianModel",
    "DiagonalKalmanFilter",
    "DiagonalKalmanSmoother",
    "DiagonalPerceptualFilter",
    "DiagonalTicFilter",
    "FixedLagSmoother",
    "FullHistoryFilter",
    "InputError",
    "KalmanFilter",
    "KalmanSmoother",
    "LinearGaussianModel",
    "LowRankModel",
    "PerceptualKalmanFilter",
    "RecursivePerceptualFilter",
    "TicFilter",
    "detach",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("pkf_torch.filters"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

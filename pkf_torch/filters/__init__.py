"""The filters, and the models that they run on."""

from pkf_torch.filters.contract import detach
from pkf_torch.filters.diagonal.filter import DiagonalKalmanFilter, DiagonalPerceptualFilter, DiagonalTicFilter
from pkf_torch.filters.diagonal.smoother import DiagonalKalmanSmoother
from pkf_torch.filters.history import FullHistoryFilter
from pkf_torch.filters.kalman import KalmanFilter
from pkf_torch.filters.perceptual import PerceptualKalmanFilter, TicFilter
from pkf_torch.filters.recursive.filter import RecursivePerceptualFilter
from pkf_torch.filters.smoother import FixedLagSmoother, KalmanSmoother
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.low_rank import LowRankModel
from pkf_torch.statespace.model import LinearGaussianModel

__all__ = [
    "DiagonalGaussianModel",
    "DiagonalKalmanFilter",
    "DiagonalKalmanSmoother",
    "DiagonalPerceptualFilter",
    "DiagonalTicFilter",
    "FixedLagSmoother",
    "FullHistoryFilter",
    "KalmanFilter",
    "KalmanSmoother",
    "LinearGaussianModel",
    "LowRankModel",
    "PerceptualKalmanFilter",
    "RecursivePerceptualFilter",
    "TicFilter",
    "detach",
]

"""Classical and partially linear estimators, and checks of whether a model fits."""

from pkf_torch.estimators.arma import ArmaFilter, LatticeFilter
from pkf_torch.estimators.consistency import nees, nis, whiteness
from pkf_torch.estimators.extended import ExtendedKalmanFilter
from pkf_torch.estimators.fusion import fuse, wavelet_denoise
from pkf_torch.estimators.imm import InteractingMultipleModel
from pkf_torch.estimators.partially_linear import PartiallyLinearEstimator, PartiallyLinearTracker
from pkf_torch.estimators.recursive import RecursiveLeastSquares
from pkf_torch.estimators.sparse import SparsePrior
from pkf_torch.estimators.static import condition, least_squares, pseudo_inverse
from pkf_torch.estimators.tracking import AlphaBetaFilter, AlphaBetaGammaFilter
from pkf_torch.estimators.wiener import deconvolve, wiener_filter
from pkf_torch.statespace.arma import ArmaModel

__all__ = [
    "AlphaBetaFilter",
    "AlphaBetaGammaFilter",
    "ArmaFilter",
    "ArmaModel",
    "ExtendedKalmanFilter",
    "InteractingMultipleModel",
    "LatticeFilter",
    "PartiallyLinearEstimator",
    "PartiallyLinearTracker",
    "RecursiveLeastSquares",
    "SparsePrior",
    "condition",
    "deconvolve",
    "fuse",
    "least_squares",
    "nees",
    "nis",
    "pseudo_inverse",
    "wavelet_denoise",
    "whiteness",
    "wiener_filter",
]

"""Measures of distortion and of perception.

Video is (*batch, time, channels, height, width), in [0, 1]. A batch gives one result over all its frames, and no change
is measured from one clip to the next. The first argument is always what is judged, the second the truth.
"""

from pkf_torch.metrics.comparison import Comparison
from pkf_torch.metrics.distortion import psnr, ssim
from pkf_torch.metrics.features import ResNetFeatures, frechet_distances
from pkf_torch.metrics.gaussian import perception_distances, wasserstein, windowed_wasserstein
from pkf_torch.metrics.learned import dists, feature_flicker, lpips
from pkf_torch.metrics.perception import detail, flicker, spectrum_distance
from pkf_torch.metrics.vgg import VggDistances
from pkf_torch.metrics.warping import warping_error

__all__ = [
    "Comparison",
    "ResNetFeatures",
    "VggDistances",
    "detail",
    "dists",
    "feature_flicker",
    "flicker",
    "frechet_distances",
    "lpips",
    "perception_distances",
    "psnr",
    "spectrum_distance",
    "ssim",
    "warping_error",
    "wasserstein",
    "windowed_wasserstein",
]

import pytest
import torch
from footage import photograph
from helpers import assert_near, seeded

import pkf_torch as pkf
from pkf_torch import estimators
from pkf_torch.estimators import PartiallyLinearEstimator, SparsePrior
from pkf_torch.metrics import psnr
from pkf_torch.video import Blur

PRIOR = SparsePrior(0.1, 25.0, 0.2)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def sparse(*shape):
    return normal(*shape) * torch.where(torch.rand(shape) < 0.1, 5, 0.2**0.5)


def test_shrinkage_is_the_posterior_mean_and_em_finds_its_prior():
    grid, noisy = torch.linspace(-40, 40, 40001).double()[:, None], torch.tensor([-6, 0.3, 2.5]).double()
    density = sum(share * (-grid.square() / 2 / var).exp() / var**0.5 for share, var in ((0.1, 25), (0.9, 0.2)))
    posterior = density * (-(grid - noisy).square() / 2).exp()
    assert_near(PRIOR.shrink(noisy, 1.0), (grid * posterior).sum(0) / posterior.sum(0), 1e-6)
    x = sparse(200_000)
    z = x + normal(200_000)
    assert_near(PRIOR.error_var(1.0), (PRIOR.shrink(z, 1.0) - x).square().mean(), 0.02)
    assert_near(torch.cat(SparsePrior.fit(z, 1.0, iterations=60)) / torch.tensor(PRIOR), [1, 1, 1], 0.06)


def test_the_gain_is_the_best_regression_on_the_innovation():
    dictionary, sensor = torch.linalg.qr(normal(4, 4)).Q, normal(3, 4)
    x = sparse(200_000, 4) @ dictionary.T
    y, z = x @ sensor.T + 0.5 * normal(200_000, 3), x + normal(200_000, 4)
    exact = PartiallyLinearEstimator.sparse(PRIOR, dictionary, 1.0, sensor, 0.25)
    denoised = exact.denoiser(z)
    best = torch.linalg.lstsq(y - denoised @ sensor.T, x - denoised).solution
    assert_near(exact.gain, best.T, 0.02)
    assert_near(PartiallyLinearEstimator.fit(exact.denoiser, sensor, 0.25, x, z).gain, best.T, 0.02)
    assert (exact(y, z) - x).square().mean() < 0.7 * (denoised - x).square().mean()


def test_the_tracker_is_the_batch_estimator_on_the_steps_so_far():
    steps, transition = 12, [[2.0, -1], [1, 0]]
    to_position = torch.ones(steps, steps).tril().double().matrix_power(2)
    pushes = sparse(5, steps)
    y, z = pushes @ to_position.T + 2 * normal(5, steps), pushes + normal(5, steps)
    batch = PartiallyLinearEstimator.sparse(PRIOR, torch.eye(steps).double(), 1.0, to_position, 4.0)
    tracker = estimators.PartiallyLinearTracker(transition, [[1.0], [0]], [[1.0, 0]], 4.0, prior=PRIOR, noise_var=1.0)
    assert_near(tracker(torch.stack([y, z], -1))[:, -1, 0], batch(y, z) @ to_position[-1])


def test_with_a_gaussian_drive_the_tracker_is_the_kalman_filter():
    transition, y = [[2.0, -1, 0], [1, 0, 0], [0, 1, 0]], normal(20, 2)
    tracker = estimators.PartiallyLinearTracker(
        transition, [[1.0], [0], [0]], [[1.0, 0, 0]], 4.0, prior=SparsePrior(0.5, 3.0, 3.0), noise_var=2.0
    )
    model = pkf.LinearGaussianModel(transition, [[1.0, 0, 0], [1, -2, 1]], [3.0, 0, 0], [4.0, 2.0], [3.0, 0, 0])
    assert_near(tracker(y), pkf.KalmanFilter(model)(y), 1e-6)


@pytest.mark.parametrize("size", [(128, 160), (45, 67)])
def test_fusion_beats_either_picture_alone(size):
    clean, blur = photograph()[None, :, 200 : 200 + size[0], 300 : 300 + size[1]], Blur(3.2)
    blurred, noisy = (blur(clean) * 255).round() / 255, clean + 45 / 255 * torch.randn(clean.shape, generator=seeded())
    alone = (
        estimators.wavelet_denoise(noisy, 45 / 255),
        estimators.deconvolve(blurred, blur.kernel(clean), sigma=1.3e-6**0.5, gradient_var=3e-3),
    )
    assert (
        psnr(estimators.fuse(blurred, noisy, blur.kernel(clean)), clean)
        > max(psnr(picture, clean) for picture in alone) + 0.5
    )

"""The tutorial's estimators, against SciPy, filterpy, scikit-image and closed forms."""

import numpy as np
import pytest
import torch
from filterpy import kalman as peer
from footage import photograph
from helpers import assert_near, joint_gaussian, random_model, random_parts, seeded
from scipy import linalg, signal
from skimage import restoration

import pkf_torch as pkf
from pkf_torch import estimators
from pkf_torch.estimators.wiener import frequency_response
from pkf_torch.metrics import psnr
from pkf_torch.video import Blur


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_the_pseudo_inverse_whole_and_truncated():
    matrix, y = normal(6, 3) @ normal(3, 5), normal(4, 6)
    assert_near(estimators.pseudo_inverse(matrix, y), y.numpy() @ linalg.pinv(matrix).T)
    values = linalg.svdvals(matrix)
    truncated = y.numpy() @ linalg.pinv(matrix, atol=(values[1] + values[2]) / 2).T
    assert_near(estimators.pseudo_inverse(matrix, y, rank=2), truncated)
    assert_near(estimators.pseudo_inverse(matrix, y, rtol=1.01 * values[2] / values[0]), truncated)


def test_least_squares_is_generalised_least_squares_on_what_was_seen():
    matrix, y, root = normal(7, 3), normal(7), normal(7, 9)
    y[2], seen = torch.nan, [0, 1, 3, 4, 5, 6]
    for noise_cov in (root @ root.T, root[:, 0].square()):
        weight = (noise_cov if noise_cov.ndim == 2 else noise_cov.diag())[seen][:, seen].inverse()
        cov = (matrix[seen].T @ weight @ matrix[seen]).inverse()
        estimate = estimators.least_squares(matrix, y, observation_cov=noise_cov)
        assert_near(estimate.mean, cov @ matrix[seen].T @ weight @ y[seen])
        assert_near(estimate.cov, cov)


def test_the_tutorials_constant_is_estimated_by_the_sample_mean():
    readings, counts = 3 + normal(20), torch.arange(1, 21)
    batch = estimators.least_squares(torch.ones(20, 1), readings, observation_cov=4.0)
    assert_near(torch.cat([batch.mean, batch.cov[0]]), [readings.mean(), 4 / 20])
    running = estimators.RecursiveLeastSquares(1)(torch.stack([torch.ones(20), readings], 1))
    assert_near(running[:, 0], readings.cumsum(0) / counts, 1e-7)


def test_forgetting_weights_rows_geometrically():
    rows = normal(30, 4)
    expected = estimators.least_squares(
        rows[:, :3], rows[:, 3], observation_cov=0.9 ** torch.arange(30.0).double()
    ).mean
    assert_near(estimators.RecursiveLeastSquares(3, forgetting=0.9)(rows)[-1], expected, 1e-6)


def test_conditioning_matches_the_precision_form():
    root, mean, values = normal(4, 6), normal(4), torch.tensor([torch.nan, 1, torch.nan, -2]).double()
    precision, free, given = (root @ root.T).inverse(), [0, 2], [1, 3]
    estimate, cov = estimators.condition(mean, root @ root.T, values), precision[free][:, free].inverse()
    assert_near(estimate.cov[free][:, free], cov)
    assert_near(estimate.mean[free], mean[free] - cov @ precision[free][:, given] @ (values - mean)[given])
    assert_near(estimate.mean[given], values[given])


def test_wiener_deconvolution_matches_scikit_image_and_sharpens():
    picture, blur = photograph("camera")[0, 100:165, 200:281].double(), Blur(1.5)
    blurred, kernel, impulse = blur(picture), blur.kernel(picture), np.ones((1, 1))
    ours = estimators.wiener_filter(
        blurred, signal_power=1.0, noise_power=0.01, response=frequency_response(kernel, picture.shape), dims=2
    )
    assert_near(ours, restoration.wiener(blurred.numpy(), kernel.numpy(), 0.01, impulse, clip=False))
    sharp = estimators.deconvolve(blurred, kernel, sigma=1e-3, gradient_var=1e-2)
    assert psnr(sharp[None, None], picture[None, None]) > psnr(blurred[None, None], picture[None, None]) + 4


@pytest.mark.parametrize(("b", "a"), [signal.butter(4, 0.3), ([2, 1, 0.5], [2]), ([1], [2, -1, 0.4]), ([3], [1])])
def test_arma_filters_match_scipy_in_both_forms(b, a):
    x, direct = normal(2, 50, 3), estimators.ArmaFilter(b, a, size=3)
    for filter in (direct, direct.to_lattice(), direct.to_lattice().to_direct()):
        assert_near(filter(x), signal.lfilter(b, a, x, axis=1))


def test_an_arma_model_has_the_filters_autocovariance():
    b, a = [1, 0.6, 0.2], [1, -1.2, 0.5]
    model = estimators.ArmaFilter(b, a).state_space(input_var=2.0, observation_cov=0.3)
    impulse = signal.lfilter(b, a, np.eye(1, 500)[0])
    expected = 2 * np.correlate(impulse, impulse, "full")[499:505] + 0.3 * np.eye(1, 6)[0]
    assert_near(joint_gaussian(model, 6)[1][-6:, -6:], linalg.toeplitz(expected))
    assert pkf.PerceptualKalmanFilter(model).expected_mse(5).isfinite().all()


@pytest.mark.parametrize("index", [0.01, 0.7, 30])
@pytest.mark.parametrize("kind", [estimators.AlphaBetaFilter, estimators.AlphaBetaGammaFilter])
def test_fixed_gains_are_the_steady_kalman_gains(kind, index):
    tracker = kind(index, interval=0.5)
    order = len(tracker.gains)
    transition, drive = tracker.transition.numpy(), index / 0.25 * np.array([[0.125], [0.5], [1]])[:order]
    prior = linalg.solve_discrete_are(transition.T, np.eye(order, 1), drive @ drive.T, np.eye(1))
    assert_near(tracker.gain, prior[:, 0] / (prior[0, 0] + 1), 1e-6)
    y = normal(3000, 1).cumsum(0)
    model = pkf.LinearGaussianModel(transition, np.eye(1, order), drive @ drive.T, 1.0, 1.0)
    assert_near(tracker(y)[-1], pkf.KalmanFilter(model)(y)[-1], 1e-5)


def test_the_extended_filter_matches_filterpy_on_a_radar():
    transition, start = np.array([[1, 0.1], [0, 1]]), np.array([3.0, 1.0])
    y = (3 + 0.1 * torch.arange(30).double()).hypot(torch.tensor(2.0))[:, None] + 0.1 * normal(30, 1)
    ours = estimators.ExtendedKalmanFilter(
        lambda x: torch.stack([x[0] + 0.1 * x[1], x[1]]), lambda x: (x[0] ** 2 + 4).sqrt(), 0.01, 0.02, 1.0, start
    )(y)
    other = peer.ExtendedKalmanFilter(2, 1)
    other.x, other.F, other.Q, other.R = start, transition, 0.01 * np.eye(2), 0.02 * np.eye(1)
    for estimate, reading in zip(ours, y.numpy(), strict=True):
        other.update(reading, lambda x: np.array([[x[0] / np.hypot(x[0], 2), 0]]), lambda x: np.hypot(x[:1], 2))
        assert_near(estimate, other.x)
        other.predict()


def test_on_a_linear_model_the_extended_smoother_is_the_linear_one():
    model, y = random_model(), normal(2, 9, 2)
    y[0, 3, 0] = y[1, 5] = torch.nan
    assert_near(estimators.ExtendedKalmanFilter(**random_parts()).smooth(y), pkf.KalmanSmoother(model)(y))


def test_imm_matches_filterpy():
    parts, switching, y = random_parts(batch=(2,)), np.array([[0.9, 0.1], [0.3, 0.7]]), normal(12, 2)
    filters = [peer.KalmanFilter(3, 2) for _ in range(2)]
    for index, filter in enumerate(filters):
        filter.F, filter.H, filter.Q, filter.R, filter.P, filter.x = (part[index].numpy() for part in parts.values())
    other = peer.IMMEstimator(filters, [0.5, 0.5], switching)
    for estimate, reading in zip(
        estimators.InteractingMultipleModel(pkf.LinearGaussianModel(**parts), switching)(y), y.numpy(), strict=True
    ):
        other.update(reading)
        assert_near(estimate, other.x)
        other.predict()


def test_the_checks_pass_a_right_model_at_their_rate_and_fail_wrong_ones():
    parts = random_parts()
    model = pkf.LinearGaussianModel(**parts)
    x, y = model.sample(200, (600,), generator=seeded())
    y[:, 50:60, 0] = torch.nan
    for check in (estimators.nis(model, y), estimators.whiteness(model, y), estimators.nees(model, y, x)):
        assert float(check.passed.double().mean()) == pytest.approx(0.95, abs=0.045)
    scaled = pkf.LinearGaussianModel(**parts | {name: part / 2 for name, part in parts.items() if "cov" in name})
    assert not estimators.nis(scaled, y).passed.any()
    assert not estimators.nees(scaled, y, x).passed.any()
    assert estimators.whiteness(scaled, y).passed.double().mean() > 0.9
    assert (
        estimators.whiteness(pkf.LinearGaussianModel(**parts | {"transition": 0 * parts["transition"]}), y)
        .passed.double()
        .mean()
        < 0.1
    )


def test_a_bearing_may_cross_the_negative_x_axis():
    path = torch.stack([torch.full((60,), -100.0), torch.linspace(60, -58, 60)], -1).double()

    def radar(state):
        return torch.stack([state[:2].norm(), torch.atan2(state[1], state[0])])

    y = torch.vmap(radar)(path) + torch.tensor([1, 0.02]) * torch.randn(60, 2, generator=seeded())
    motion = torch.eye(4) + torch.eye(4).roll(2, 1).triu()

    def error(**options):
        start = [-100.0, 60, 0, 0]
        filter = estimators.ExtendedKalmanFilter(motion.double(), radar, 0.01, [1, 4e-4], 10, start, **options)
        return max((estimate[:, :2] - path).norm(dim=-1).mean() for estimate in (filter(y), filter.smooth(y)))

    assert error(angles=[1]) < 2
    assert error() > 10
    with pytest.raises(ValueError, match="from 0 to 1"):
        error(angles=[2])


def test_a_heading_that_keeps_turning_is_the_unwrapped_one_wrapped():
    def wrapped(angles):
        return torch.atan2(angles.sin(), angles.cos())

    parts = ([[1.0, 1], [0, 1]], [[1.0, 0]], 1e-3, 0.05, 1.0, [0.0, 0])
    y = 0.4 * torch.arange(50.0).double()[:, None] + 0.2 * torch.randn(50, 1, generator=seeded())
    filter = estimators.ExtendedKalmanFilter(*parts, angles=[0], state_angles=[0])
    model = pkf.LinearGaussianModel(*parts)
    assert_near(filter(wrapped(y)), wrapped(pkf.KalmanFilter(model)(y)))
    assert_near(filter.smooth(wrapped(y)), wrapped(pkf.KalmanSmoother(model)(y)))

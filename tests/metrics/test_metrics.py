import math

import numpy as np
import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded
from safetensors.torch import save_file
from scipy import linalg, ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from pkf_torch import metrics

TRUTH = moving_picture(17, 70, 90)
NOISY = TRUTH + 0.05 * torch.randn(TRUTH.shape, generator=seeded())


def test_psnr_and_ssim_match_scikit_image():
    assert metrics.psnr(NOISY, TRUTH) == pytest.approx(
        peak_signal_noise_ratio(TRUTH.numpy(), NOISY.numpy(), data_range=1)
    )
    options = {"data_range": 1, "channel_axis": 0, "gaussian_weights": True, "use_sample_covariance": False}
    expected = np.mean(
        [structural_similarity(a, b, **options) for a, b in zip(NOISY.numpy(), TRUTH.numpy(), strict=True)]
    )
    assert metrics.ssim(NOISY, TRUTH) == pytest.approx(expected, abs=1e-5)
    assert metrics.psnr(TRUTH, TRUTH) == math.inf
    assert metrics.psnr(*(torch.full((1, 1, 2, 2), value, dtype=torch.uint8) for value in (3, 250))) == pytest.approx(
        20 * math.log10(255 / 247), abs=1e-5
    )


def test_detail_and_flicker_are_ratios_of_laplacian_energy():
    stencil = [[[[0, 1, 0], [1, -4, 1], [0, 1, 0]]]]
    ours, true = (ndimage.convolve(clip.double().numpy(), stencil)[..., 1:-1, 1:-1] for clip in (NOISY, TRUTH))
    assert metrics.detail(NOISY, TRUTH) == pytest.approx((ours**2).sum() / (true**2).sum(), rel=1e-5)
    assert metrics.flicker(NOISY, TRUTH) == pytest.approx(
        (np.diff(ours, axis=0) ** 2).sum() / (np.diff(true, axis=0) ** 2).sum(), rel=1e-5
    )
    assert metrics.flicker(TRUTH[:1].expand_as(TRUTH), TRUTH) == 0


def test_the_spectrum_distance_ignores_the_draw_but_not_its_strength_or_motion():
    first, second = torch.randn(2, 32, 1, 96, 96, generator=seeded())
    assert metrics.spectrum_distance(first, second) < 0.6
    assert metrics.spectrum_distance(2 * first, first) == pytest.approx(20 * math.log10(2), abs=1e-3)
    assert metrics.spectrum_distance(first[:1].expand_as(first), first) > 10


@pytest.mark.parametrize("ranks", [(5, 5), (2, 5), (5, 1), (2, 3), (0, 5)])
def test_the_wasserstein_distance_matches_its_formula(ranks):
    means = torch.randn(2, 4, dtype=torch.float64)
    first, second = (root @ root.T for root in (torch.randn(4, rank, dtype=torch.float64) for rank in ranks))
    cross = np.sqrt(linalg.eigvals(first @ second).real.clip(0)).sum()
    expected = (means[0] - means[1]).square().sum() + (first + second).trace() - 2 * cross
    assert_near(metrics.wasserstein(means[0], first, means[1], second).square(), expected, 1e-6)
    assert metrics.wasserstein(means[0], first, means[0], first) < 1e-7


def test_windows_tell_motion_from_appearance():
    still, white = torch.randn(5000, 1, 1).expand(-1, 6, -1), torch.randn(5000, 6, 1)
    assert metrics.windowed_wasserstein(still, white).max() < 0.1
    assert_near(metrics.windowed_wasserstein(still, white, window=4), [2.0] * 3, 0.05)


def test_frechet_distances_from_local_weights(tmp_path):
    from torchvision.models import resnet18

    save_file(resnet18().state_dict(), tmp_path / "resnet.safetensors")
    features = metrics.ResNetFeatures(tmp_path / "resnet.safetensors")
    frames, runs = metrics.frechet_distances(TRUTH[torch.randperm(len(TRUTH))], TRUTH, features)
    assert frames < 1e-8 * runs
    assert metrics.frechet_distances(NOISY, TRUTH, features)[0] > 1e4 * frames
    (tmp_path / "resnet.safetensors").write_text("damaged")
    with pytest.raises(ValueError, match="does not hold a ResNet-18"):
        metrics.ResNetFeatures(tmp_path / "resnet.safetensors")


def test_one_tiny_frame_and_unequal_shapes():
    result = metrics.Comparison().measure(NOISY[:1, :, :2, :2], TRUTH[:1, :, :2, :2])
    assert [name for name, value in result.items() if math.isnan(value)] == [
        "ssim",
        "detail",
        "flicker",
        "warping_error",
    ]
    with pytest.raises(ValueError, match="one shape"):
        metrics.psnr(NOISY[1:], TRUTH)


@pytest.mark.parametrize("frames", [3, 9])
def test_a_batch_pools_its_clips_and_measures_nothing_across_them(frames):
    truth, noisy = (clip[:frames, :, :32, :40] for clip in (TRUTH, NOISY))

    def measured(video, true):
        return metrics.Comparison(features=lambda frame: frame[:, ::8, ::8].flatten(1).T).measure(video, true)

    alone = measured(noisy, truth)
    assert measured(noisy[None], truth[None]) == pytest.approx(alone, nan_ok=True)
    twice = measured(*(clip.expand(2, 1, *clip.shape) for clip in (noisy, truth)))
    assert twice == pytest.approx(alone, rel=0.01, nan_ok=True)
    halved = metrics.psnr(torch.stack([noisy, truth]), torch.stack([truth, truth]))
    assert halved == pytest.approx(alone["psnr"] + 10 * math.log10(2))
    guides = torch.stack([truth, truth])
    assert metrics.warping_error(torch.stack([noisy, noisy]), guide=guides) == pytest.approx(alone["warping_error"])
    with pytest.raises(ValueError, match="guide"):
        metrics.warping_error(noisy[None], guide=guides)


def test_perception_distances_see_scale_order_and_correlation():
    white, other = torch.randn(2, 200, 50, 3, generator=seeded())
    walk = white.cumsum(1)
    assert metrics.perception_distances(walk, walk) == pytest.approx({"frames": 0, "motion": 0}, abs=1e-6)
    assert metrics.perception_distances(white * 0, white) == pytest.approx({"frames": 1, "motion": 1}, abs=0.01)
    assert metrics.perception_distances(3 * white, other) == pytest.approx({"frames": 2, "motion": 2}, abs=0.05)
    shuffled = metrics.perception_distances(walk[:, torch.randperm(50, generator=seeded())], walk)
    assert shuffled["frames"] < 1e-6 < 1 < shuffled["motion"]
    # Each entry has the right law, but all are alike: the squared distance is 2 − 2 / √3.
    alike = metrics.perception_distances(white[..., :1].expand(-1, -1, 3), other)
    assert alike["frames"] == pytest.approx((2 - 2 / 3**0.5) ** 0.5, abs=0.02)
    assert math.isnan(metrics.perception_distances(white[:, :2], other)["motion"])
    with pytest.raises(ValueError, match="one shape"):
        metrics.perception_distances(white[..., :2], other)


def test_few_steps_of_many_latents_do_not_favour_standing_still():
    white, other = torch.randn(2, 1, 40, 500, generator=seeded())
    assert max(metrics.perception_distances(white, other).values()) < 0.3

import pytest
import torch
from helpers import assert_near, seeded
from scipy.linalg import subspace_angles
from sklearn.decomposition import FactorAnalysis

from pkf_torch.video import Compose, Downsample, DynamicTexture, Luma, Noise
from pkf_torch.video.demo.source import square_frames


@pytest.fixture(scope="module")
def frames():
    return square_frames(None, 32, 120) / 255


@pytest.fixture(scope="module")
def texture(frames):
    return DynamicTexture.fit(frames, 24)


@pytest.mark.parametrize("letterbox", [0, 10])
def test_the_fit_explains_nearly_as_much_as_pca(frames, letterbox):
    frames = frames.clone()
    frames[:, :, :letterbox] = 0
    spectrum = torch.linalg.svdvals((frames - frames.mean(0)).flatten(1)).square()
    limit = float(spectrum[:24].sum() / spectrum.sum())
    assert limit - 0.02 < DynamicTexture.fit(frames, 24).explained_variance(frames) <= limit + 1e-4


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_fit_is_factor_analysis_where_principal_components_would_take_noise(unit):
    generator = seeded()
    loadings, noise = torch.randn(2, 64, generator=generator), torch.full((64,), 0.5)
    noise[:2] = 12
    values = torch.randn(500, 2, generator=generator) @ loadings + noise * torch.randn(500, 64, generator=generator)
    found = DynamicTexture.fit(unit * values.view(500, 1, 8, 8), 2).loadings.flatten(1)
    assert subspace_angles(found.T, FactorAnalysis(2).fit(values).components_.T).max() < 0.02
    assert subspace_angles(found.T, torch.linalg.svd(values - values.mean(0)).Vh[:2].T).max() > 1


def test_a_few_values_that_move_are_found_in_a_large_frame():
    frames = torch.zeros(12, 1, 600, 600)
    frames[:, 0, 7, :2] = torch.rand(12, 2, generator=seeded())
    assert DynamicTexture.fit(frames, 2).explained_variance(frames) == pytest.approx(1)


def test_the_dynamics_are_the_least_squares_ones(frames):
    texture = DynamicTexture.fit(frames, 4)
    latents = texture.encode(frames).double()
    left, gains, right = torch.linalg.svd(torch.linalg.lstsq(latents[:-1], latents[1:]).solution.T)
    assert_near(texture.transition, left * gains.clamp_max(0.999) @ right, 1e-4)


def test_known_dynamics_are_found():
    generator, angle = seeded(), torch.tensor(0.4)
    turn = 0.95 * torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
    true = DynamicTexture(torch.full((3, 8, 8), 0.5), 0.05 * torch.randn(2, 3, 8, 8, generator=generator), turn)
    found = torch.linalg.eigvals(DynamicTexture.fit(true.sample(3000, generator=generator), 2).transition)
    assert_near(found.abs(), [0.95, 0.95], 0.02)
    assert_near(found.angle().abs(), [0.4, 0.4], 0.05)


def test_latents_are_white_and_stay_so(frames, texture):
    latents = texture.encode(frames)
    assert_near(latents.T.cov(correction=0), torch.eye(24), 1e-3)
    assert_near(texture.encode(texture.decode(latents)), latents, 1e-4)
    late = texture.state_space(Downsample(32), sigma=1).sample(1024, (200,), generator=seeded())[0][:, -1]
    assert float(late.var()) == pytest.approx(1, abs=0.1)


def test_the_model_observes_the_degraded_frames(texture):
    degradation = Compose(Luma(), Downsample(5))
    x, y = texture.state_space(degradation, sigma=0.01).sample(200, generator=seeded())
    assert float((y - degradation(texture.decode(x)).flatten(1)).std()) == pytest.approx(0.01, rel=0.05)
    with pytest.raises(ValueError, match="not linear"):
        texture.state_space(Noise(0.1), sigma=0.1)


def test_a_saved_texture_gives_the_same_samples(texture, tmp_path):
    texture.save(tmp_path / "texture.safetensors")
    loaded = DynamicTexture.load(tmp_path / "texture.safetensors")
    assert torch.equal(loaded.sample(3, (2,), generator=seeded()), texture.sample(3, (2,), generator=seeded()))


@pytest.mark.parametrize(("value", "cause"), [(0.5, "no motion"), (torch.nan, "not finite")])
def test_frames_with_nothing_to_learn_are_refused(value, cause):
    with pytest.raises(ValueError, match=cause):
        DynamicTexture.fit(torch.full((9, 3, 8, 8), value), 2)


def test_feature_maps_of_any_channels_and_range():
    maps = (torch.randn(30, 2) @ torch.randn(2, 5 * 4 * 4)).view(30, 5, 4, 4) * 10
    texture = DynamicTexture.fit(maps, 2)
    assert_near(texture.decode(texture.encode(maps)), maps, 1e-4)
    assert float(texture.sample(500, generator=seeded()).std()) == pytest.approx(float(maps.std()), rel=0.2)

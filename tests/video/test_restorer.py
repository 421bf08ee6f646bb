"""What the shipped restorer does to pictures that it was not trained on."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded
from torch.nn import functional

from pkf_torch import metrics
from pkf_torch.ops.imaging import downsample, opponent_matrix, quadruple
from pkf_torch.ops.tiles import cosine_tiles, fourier_tiles
from pkf_torch.video import Compression, Noise, Restorer
from pkf_torch.video.models.spectral import network

CLEAN = moving_picture(16, 96, 128)
every_preset = pytest.mark.parametrize("preset", ["default", "fast"])


def noisy(clean, level, **options):
    return (Noise(level / 255, **options)(clean, generator=seeded()) * 255).round() / 255


def levels(restorer, clip):
    state, found = restorer.initial_state(), []
    for frame in clip:
        _, state = restorer.step(frame, state)
        found.append(255 * restorer.noise_level(state))
    return torch.stack(found)


@pytest.mark.parametrize(("level", "gain"), [(10, 5), (25, 8), (50, 10)])
def test_noise_is_found_and_removed_without_a_colour_shift(level, gain):
    restorer, seen = Restorer.pretrained(realism=0), noisy(CLEAN, level)
    restored = restorer(seen)
    assert metrics.psnr(restored, CLEAN) > metrics.psnr(seen, CLEAN) + gain
    assert (restored - CLEAN).mean((0, 2, 3)).abs().max() < 1 / 255
    assert_near(levels(restorer, seen)[1:], [level] * 15, 0.12)
    assert (
        metrics.psnr(Restorer.pretrained(realism=0, sigma=level / 255)(seen), restored)
        > metrics.psnr(restored, CLEAN) + 10
    )


@pytest.mark.parametrize("kind", ["shot", "codec", "grey"])
def test_noise_of_other_kinds(kind):
    clean = CLEAN.mean(1, keepdim=True) if kind == "grey" else CLEAN
    seen = noisy(clean, 20, shot=0.9 * (kind == "shot"))
    seen = Compression(20)(seen) if kind == "codec" else seen
    assert (
        metrics.psnr(Restorer.pretrained(realism=0)(seen), clean)
        > metrics.psnr(seen, clean) + ({"shot": 6, "codec": 1.5, "grey": 4}[kind])
    )


def test_the_estimate_follows_a_change_in_the_noise():
    found = levels(Restorer.pretrained(), torch.cat([noisy(CLEAN[:8], 10), noisy(CLEAN[8:], 40)]))
    assert_near(found[[7, 9]] / torch.tensor([10, 40]), [1, 1], 0.12)


@pytest.mark.parametrize("level", [10, 25, 50])
def test_the_fast_preset_is_near_the_default_even_on_a_pan(level):
    seen = noisy(CLEAN, level)
    default, fast = (Restorer.pretrained(preset=preset, realism=0)(seen) for preset in ("default", "fast"))
    assert metrics.psnr(fast, CLEAN) > metrics.psnr(default, CLEAN) - 3
    assert (fast - CLEAN).mean((0, 2, 3)).abs().max() < 1 / 255


@every_preset
def test_a_smooth_picture_shows_no_grid_of_tiles(preset):
    ramp = torch.linspace(0.3, 0.7, 128).expand(12, 3, 128, 128)
    error = Restorer.pretrained(preset=preset, realism=0)(noisy(ramp, 25)) - ramp
    for picture in (error, error.mT):
        steps = picture.diff()[..., 7:-8].square().unflatten(-1, (-1, 16)).mean((0, 1, 2, 3)).sqrt()
        assert steps.max() < 1.5 * steps.min()


@every_preset
def test_a_clean_clip_is_nearly_unchanged(preset):
    assert metrics.psnr(Restorer.pretrained(preset=preset)(CLEAN), CLEAN) > 42


@every_preset
def test_realism_restores_detail_and_does_not_drift(preset):
    clean = moving_picture(90, 48, 48, speed=0)
    plain, real = (Restorer.pretrained(preset=preset, realism=realism)(noisy(clean, 25)) for realism in (0, 1))
    assert abs(metrics.detail(real[:20], clean[:20]) - 1) < abs(metrics.detail(plain[:20], clean[:20]) - 1)
    assert metrics.psnr(real[-20:], clean[-20:]) > metrics.psnr(real[20:40], clean[20:40]) - 0.2
    assert metrics.psnr(real, clean) > metrics.psnr(plain, clean) - 1.5


@pytest.mark.parametrize("length", [1, 4])
@pytest.mark.parametrize(("preset", "gain"), [("default", 5), ("fast", 4.5)])
def test_a_cut_or_a_flash_leaves_no_ghost(length, preset, gain):
    first, second = CLEAN[:8], CLEAN[8:].flip(2, 3)
    clean = torch.cat([first, second[:length], first[-1:]])
    seen = noisy(clean, 25)
    restored = Restorer.pretrained(preset=preset, realism=0)(seen)
    for index in (8, 8 + length):
        assert (
            metrics.psnr(restored[index, None], clean[index, None])
            > metrics.psnr(seen[index, None], clean[index, None]) + gain
        )
        earlier = clean[index - 1] - clean[index - 1].mean((1, 2), keepdim=True)
        assert ((restored[index] - clean[index]) * earlier).sum() / earlier.square().sum() < 0.02


@every_preset
def test_bands_of_a_large_frame_leave_no_seam(monkeypatch, preset):
    clean = moving_picture(4, 240, 64)
    restorer = Restorer.pretrained(preset=preset, realism=0)
    whole = restorer(noisy(clean, 25))
    restorer.network.band_pixels = 1
    monkeypatch.setattr(network, "_LEAST_BAND", 80)
    banded = restorer(noisy(clean, 25))
    assert not torch.equal(banded, whole)
    by_row = [(output - clean).square().mean((0, 1, 3)) for output in (banded, whole)]
    assert (by_row[0] < 1.1 * by_row[1]).all()


@every_preset
def test_the_state_does_not_grow(preset):
    def size(state):
        return (
            state.nbytes
            if isinstance(state, torch.Tensor)
            else sum(map(size, state))
            if isinstance(state, tuple)
            else 0
        )

    restorer = Restorer.pretrained(preset=preset)
    _, early = restorer.run(CLEAN[:2], restorer.initial_state())
    output, late = restorer.run(CLEAN[2:], early)
    assert size(late) == size(early) > 0
    assert output.grad_fn is None


def test_bytes_are_scaled_and_a_saved_restorer_is_the_same(tmp_path):
    restorer, seen = Restorer.pretrained(), noisy(CLEAN[:3], 25)
    restorer.save(tmp_path / "restorer.safetensors")
    assert_near(
        Restorer.load(tmp_path / "restorer.safetensors")((seen * 255).round().byte().numpy()), restorer(seen), 1e-5
    )


def test_mistakes_are_named():
    restorer = Restorer.pretrained()
    with pytest.raises(ValueError, match="3, height, width"):
        restorer(CLEAN.permute(0, 2, 3, 1))
    with pytest.raises(ValueError, match="this stream's"):
        restorer.step(CLEAN[0, :, :50], restorer.step(CLEAN[0], restorer.initial_state())[1])
    with pytest.raises(ValueError, match="25 / 255"):
        Restorer.pretrained(sigma=25)
    with pytest.raises(ValueError, match="25 / 255"):
        restorer.sigma = 25
    with pytest.raises(ValueError, match="25 / 255"):
        Noise(25)
    with pytest.raises(TypeError, match=r"Scene\.load"):
        Restorer.pretrained(scene="camera.safetensors")
    with pytest.raises(TypeError, match="initial_state"):
        restorer.step(CLEAN[0], None)
    with pytest.raises(ValueError, match="dividing by 255"):
        restorer(255 * CLEAN[:2] * torch.arange(2).view(2, 1, 1, 1))
    with pytest.raises(ValueError, match="megapixels"):
        restorer(torch.zeros(()).expand(1, 3, 10**5, 10**5))


def test_tile_spectra_are_windowed_fourier_transforms_and_invert():
    tiles, picture = fourier_tiles(16, 8), torch.randn(2, 3, 32, 48)
    spectra = tiles.analyse(picture)
    window = torch.sin(torch.pi * (torch.arange(16) + 0.5) / 16) / 8**0.5
    expected = torch.fft.fft2(picture[1, 2, 8:24, 16:32] * window[:, None] * window)
    across, down = tiles.frequencies.long().T
    assert_near(spectra[:, :, 2, 1, 2, 3], torch.view_as_real(expected[down, across]), 1e-5)
    assert_near(tiles.synthesise(spectra), picture, 1e-5)
    assert_near(opponent_matrix() @ opponent_matrix().T, torch.eye(3), 1e-6)


def test_cosine_tiles_are_orthogonal_and_put_a_wave_at_its_frequency():
    tiles, picture = cosine_tiles(16), torch.randn(2, 3, 32, 48)
    assert_near(tiles.synthesise(tiles.analyse(picture)), picture, 1e-5)
    inner = functional.pad(torch.randn(64, 1, 3, 2, 3, 5), (1, 1, 1, 1))
    assert_near(tiles.analyse(tiles.synthesise(inner))[..., 1:-1, 1:-1], inner[..., 1:-1, 1:-1], 1e-5)
    across, down = (torch.cos(2 * torch.pi * cycles / 16 * torch.arange(64.0)) for cycles in (2.5, 5.5))
    power = tiles.analyse((down[:, None] * across)[None, None]).square().flatten(1).sum(1)
    assert tiles.frequencies[power.argmax()].tolist() == [2.5, 5.5]


@pytest.mark.parametrize("size", [(1, 1), (2, 5), (13, 18)])
def test_the_quick_resizings_equal_torchs_own(size):
    picture = torch.randn(2, 3, *size)
    assert_near(quadruple(picture), functional.interpolate(picture, scale_factor=4, mode="bilinear"), 1e-5)
    large = torch.randn(2, 3, 4 * size[0] + 3, 4 * size[1] + 1)
    for factor in (2, 4):
        assert_near(downsample(large, factor), functional.avg_pool2d(large, factor), 1e-5)

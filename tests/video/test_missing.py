"""Enlarging, sharpening, and filling masks and gaps."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded
from torch.nn import functional

from pkf_torch import metrics
from pkf_torch.video import Blur, Compose, Downsample, DropFrames, Luma, Mask, Noise, Restorer, Scene, adapt
from pkf_torch.video.demo.water import water_frames

PAN = moving_picture(14, 64, 96, speed=4)
LOGO = functional.pad(torch.ones(8, 12), (30, 54, 40, 16)) > 0


@pytest.fixture(scope="module")
def lake():
    """A scene, and the frames after those that it was fitted to."""
    frames = torch.stack(list(water_frames(170, 96)))[:, :, 20:84]
    return Scene.fit(frames[:130]), frames[130:]


def noisy(frames):
    return Noise(5 / 255)(frames, generator=seeded())


@pytest.mark.parametrize(
    "degradation",
    [
        Blur(1.3),
        Blur(9),
        Downsample(3),
        Luma(),
        Mask(LOGO[35:46, 25:42]),
        DropFrames([1]),
        Compose(Blur(1), Downsample(2), Luma()),
    ],
)
def test_adjoints(degradation):
    frames = torch.randn(3, 3, 11, 17, dtype=torch.float64)
    degraded = degradation(frames).nan_to_num()
    probe = torch.randn_like(degraded)
    assert_near((degradation.adjoint(probe, frames.shape) * frames).sum(), (probe * degraded).sum())


@pytest.mark.parametrize("scale", [2, 4])
def test_enlarging_beats_bicubic(scale):
    clean = moving_picture(5, 192, 256)
    small = noisy(Downsample(scale)(clean))
    bicubic = functional.interpolate(small, scale_factor=scale, mode="bicubic")
    assert (
        metrics.psnr(Restorer.pretrained(realism=0, scale=scale)(small), clean)
        > metrics.psnr(bicubic, clean) + 0.8 / scale
    )


@pytest.mark.parametrize("preset", ["balanced", "fast"])
def test_undoing_a_blur_pays_under_heavy_noise_too(preset):
    seen = Noise(20 / 255)(Blur(1.0)(PAN), generator=seeded())
    plain, sharpened = (Restorer.pretrained(preset=preset, realism=0, blur=blur)(seen) for blur in (0, 1))
    assert metrics.psnr(sharpened, PAN) > metrics.psnr(plain, PAN) + 0.3


def test_a_known_blur_is_undone():
    blurred = noisy(Blur(1.5)(PAN))
    assert metrics.psnr(Restorer.pretrained(realism=0, blur=1.5)(blurred), PAN) > metrics.psnr(blurred, PAN) + 1


def test_dead_pixels_and_a_logo_are_filled_from_around_them():
    hidden = LOGO | (torch.rand(64, 96) < 0.01)
    restored = Restorer.pretrained(realism=0)(Mask(hidden)(PAN))
    assert (restored - PAN)[..., hidden].square().mean() < 0.7 * PAN[..., hidden].var()
    assert (restored - PAN)[..., ~hidden].square().mean() < 1e-4


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_lost_frames_repeat_the_last_and_the_stream_recovers(preset):
    seen = Noise(25 / 255)(PAN[:1].expand(40, -1, -1, -1), generator=seeded())
    restored = Restorer.pretrained(preset=preset)(DropFrames(range(8, 32))(seen))
    assert_near(restored[8:32], restored[7:8].expand(24, -1, -1, -1), 1e-3)
    assert metrics.psnr(restored[-1:], PAN[:1]) > metrics.psnr(restored[7:8], PAN[:1])


@pytest.mark.parametrize("preset", ["default", "fast"])
@pytest.mark.parametrize("frames", [torch.rand(6, 3, 32, 32, generator=seeded()), torch.zeros(6, 3, 32, 32)])
def test_gradients_through_filling_are_finite(preset, frames):
    restorer = Restorer.pretrained(preset=preset, fill_gaps=True, scale=2).requires_grad_()
    frames = DropFrames([4])(frames).requires_grad_()
    gradients = torch.autograd.grad(restorer(frames).square().mean(), [frames, *restorer.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_a_scene_supplies_the_detail_that_a_small_input_lacks(lake, tmp_path):
    scene, clean = lake
    scene.save(tmp_path / "scene")
    small = noisy(Downsample(4)(clean))
    without, plain, real = (
        Restorer.pretrained(realism=realism, scale=4, scene=given)(small, generator=seeded())
        for realism, given in ((0, None), (0, Scene.load(tmp_path / "scene")), (1, scene))
    )
    assert metrics.psnr(plain, clean) > metrics.psnr(without, clean) + 1
    assert metrics.flicker(plain, clean) < 0.3
    assert 0.7 < metrics.flicker(real, clean) < 1.3
    assert 0.7 < metrics.detail(real, clean) < 1.3


@pytest.mark.parametrize("with_scene", [False, True])
def test_a_gap_keeps_moving_and_has_no_jump(lake, with_scene):
    scene, clean = lake
    options, seen, gap = (
        {"scene": scene} if with_scene else {"fill_gaps": True, "sigma": 0},
        DropFrames(range(25, 35))(clean),
        slice(25, 35),
    )
    plain, real = (Restorer.pretrained(realism=realism, **options)(seen, generator=seeded()) for realism in (0, 1))
    assert metrics.psnr(plain[gap], clean[gap]) > metrics.psnr(clean[24].expand_as(clean[gap]), clean[gap]) + 1
    assert 0.7 < metrics.flicker(real[gap], clean[gap]) < 1.3
    steps = [clip.diff(dim=0).square().mean((1, 2, 3)).sqrt() for clip in (real, clean)]
    assert steps[0].max() < 1.5 * steps[1].mean()


def test_leading_gaps_do_not_darken_the_first_frame_seen():
    restored = Restorer.pretrained(fill_gaps=True)(DropFrames([0, 1])(PAN[:4]))
    assert metrics.psnr(restored[2:], PAN[2:4]) > 35


def test_a_pan_coasts_through_a_gap():
    restored = Restorer.pretrained(fill_gaps=True)(DropFrames([8, 9])(PAN))
    assert metrics.psnr(restored[8:10], PAN[8:10]) > metrics.psnr(PAN[[7, 7]], PAN[8:10]) + 4


def test_frames_that_do_not_show_their_scene_get_the_plain_result_and_another_size_is_refused(lake):
    with pytest.warns(UserWarning, match="not match"):
        restored = Restorer.pretrained(scene=lake[0])(noisy(PAN))
    assert metrics.psnr(restored, Restorer.pretrained()(noisy(PAN))) > 50
    with pytest.raises(ValueError, match="not match"):
        Restorer.pretrained(scene=lake[0])(PAN[..., :50])


def test_adapting_learns_a_new_noise_from_the_noisy_frames_alone():
    clean, shipped = moving_picture(24, 96, 96, speed=0), Restorer.pretrained(preset="fast", realism=0)
    seen = (clean + 0.08 * torch.randn(24, 1, 96, 1)).clamp(0, 1)
    adapted, gain = adapt(shipped, seen[:16], steps=50)
    assert gain > 0
    assert metrics.psnr(adapted(seen[16:]), clean[16:]) > metrics.psnr(shipped(seen[16:]), clean[16:]) + 0.3

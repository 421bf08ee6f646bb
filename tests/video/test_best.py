"""The best preset: its weights on a few small clips, and the rest with a tiny network of its family."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded
from networks import tiny_best
from torch.nn import functional

from pkf_torch import InputError, metrics
from pkf_torch.ops.imaging import bicubic, downsample, gaussian_blur
from pkf_torch.ops.motion import warp
from pkf_torch.video import Compression, Noise, Restorer, Scene
from pkf_torch.video.models.recurrent import banding, model, state

CLEAN = moving_picture(6, 64, 64, speed=2)
NOISY = Noise(25 / 255)(CLEAN, generator=seeded())
SMALL = NOISY[..., :20, :28]


@pytest.fixture(scope="module")
def best():
    return Restorer.pretrained(preset="best", realism=0)


def test_it_is_ahead_of_the_balanced_preset_and_finds_the_level(best):
    output, after = best.run(NOISY, best.initial_state())
    assert metrics.psnr(output, CLEAN) > metrics.psnr(Restorer.pretrained(realism=0)(NOISY), CLEAN) + 0.3
    found = best.findings(after)
    assert 255 * found.noise == pytest.approx(25, rel=0.15)
    assert found.compression < 0.2 * found.noise


def test_it_tells_a_codec_from_noise_in_colour_and_in_grey(best):
    found = best.findings(best.run(Compression(36)(CLEAN[:3]), best.initial_state())[1])
    assert found.noise < 0.3 * found.compression
    grey = Noise(12 / 255)(CLEAN[:3].mean(1, keepdim=True), generator=seeded())
    assert 255 * best.noise_level(best.run(grey, best.initial_state())[1]) == pytest.approx(12, rel=0.2)


def test_looking_ahead_and_enlarging_gain():
    small = downsample(CLEAN, 2)
    causal, ahead = (Restorer.pretrained(preset="best", realism=0, scale=2, lookahead=n)(small) for n in (0, 4))
    assert metrics.psnr(causal, CLEAN) > metrics.psnr(bicubic(small, 2).clamp(0, 1), CLEAN) + 2
    assert metrics.psnr(ahead[:2], CLEAN[:2]) > metrics.psnr(causal[:2], CLEAN[:2]) + 0.3


def test_more_strength_takes_more_and_a_blur_is_undone():
    restorer, clip = Restorer.pretrained(preset="best", realism=0), Noise(8 / 255)(CLEAN[:3], generator=seeded())
    details = []
    for restorer.strength in (0.5, 1, 3):
        details.append(metrics.detail(restorer(clip), CLEAN[:3]))
    assert details[0] > 1.02 * details[1] > 1.02**2 * details[2]
    soft = gaussian_blur(CLEAN[:2], 1.2)
    sharpened = Restorer.pretrained(preset="best", realism=0, blur=1.2)(soft)
    assert metrics.psnr(sharpened, CLEAN[:2]) > metrics.psnr(soft, CLEAN[:2]) + 1.5


@pytest.mark.parametrize("options", [{}, {"lookahead": 2}, {"interlaced": True}])
def test_strength_0_gives_the_source(options):
    assert torch.equal(tiny_best(strength=0, **options)(SMALL), SMALL)


@pytest.mark.parametrize("options", [{}, {"scale": 2}, {"lookahead": 2, "scale": 4}])
@pytest.mark.parametrize("missing", ["detect", "planned"])
def test_a_repeated_frame_gets_the_last_ones_result(options, missing):
    output = tiny_best(missing=missing, **options)(SMALL[[0, 1, 1, 2, 3, 3, 3, 4]])
    assert torch.equal(output[[1, 4, 4]], output[[2, 5, 6]])
    if "lookahead" not in options:
        restorer = tiny_best(realism=0, missing=missing, **options)
        assert_near(restorer(SMALL[[0, 1, 1, 2]])[-1], restorer(SMALL[:3])[-1], 1e-6)


@pytest.mark.parametrize("options", [{}, {"scale": 4}, {"scale": 2, "lookahead": 1}])
def test_bands_leave_no_seam(options, monkeypatch):
    clip = Noise(0.05)(moving_picture(3, 136, 16, speed=1), generator=seeded())
    whole = tiny_best(realism=1, **options)(clip)
    monkeypatch.setattr(banding, "CPU_BAND_PIXELS", 1)
    monkeypatch.setattr(banding, "LEAST_MARGINS", 2)
    assert_near(tiny_best(realism=1, **options)(clip), whole, 1e-5)
    monkeypatch.setenv("PKF_NATIVE", "0")
    assert_near(tiny_best(realism=1, **options)(clip), whole, 1e-4)


def test_a_step_leaves_its_state_as_it_was(monkeypatch):
    monkeypatch.setattr(banding, "CPU_BAND_PIXELS", 1)
    monkeypatch.setattr(banding, "LEAST_MARGINS", 1)
    restorer = tiny_best(scale=2, lookahead=2)
    _, before = restorer.run(SMALL[:4], restorer.initial_state())
    first, _ = restorer.run(SMALL[4:], before)
    kept = first.clone()
    first.zero_()
    assert torch.equal(restorer.run(SMALL[4:], before)[0], kept)


@pytest.mark.parametrize("spread", [0.02, 0.5, 4])
def test_folded_features_move_as_unfolded_ones_do(spread):
    fine, motion = torch.randn(2, 16, 9, 13), spread * torch.randn(2, 2, 3, 4)
    expected = functional.pixel_unshuffle(warp(functional.pixel_shuffle(fine, 2), motion, "bilinear"), 2)
    assert_near(state.warp_folded(fine, motion), expected, 1e-4)


@pytest.mark.parametrize("lookahead", [1, 2, 5])
def test_looking_ahead_streams_within_its_delay(lookahead):
    clip = Noise(0.05)(moving_picture(14, 16, 16, speed=1), generator=seeded())
    restorer = tiny_best(lookahead=lookahead)
    whole = restorer(clip)
    late, after = restorer.run(clip, restorer.initial_state())
    assert_near(torch.cat([late, restorer.flush(after)])[restorer.delay :], whole, 1e-6)
    changed = restorer(torch.cat([clip[:11], clip[11:].flip(2)]))
    assert torch.equal(changed[: 11 - restorer.delay], whole[: 11 - restorer.delay])
    assert not torch.equal(changed[10], whole[10])


def test_nothing_crosses_a_reset_in_either_direction():
    restorer = tiny_best(lookahead=3)

    def around_a_reset(before, after):
        first, state = restorer.run(before, restorer.initial_state())
        second, state = restorer.run(after, restorer.reset(state, True))
        return torch.cat([first, second, restorer.flush(state)])[-6:].split(3)

    usual = around_a_reset(SMALL[:3], SMALL[3:])
    assert torch.equal(around_a_reset(SMALL[:3].flip(2), SMALL[3:])[1], usual[1])
    assert torch.equal(around_a_reset(SMALL[:3], SMALL[3:].flip(2))[0], usual[0])


def test_a_part_of_a_clip_gets_the_noise_and_the_blocks_that_the_whole_does():
    clip = Noise(0.05)(moving_picture(36, 8, 8, speed=0), generator=seeded())
    restorer = tiny_best(lookahead=2, realism=1)
    whole, _ = restorer.run(clip, restorer.initial_state())
    part, _ = restorer.run(clip[7:], restorer.initial_state()._replace(first=7))
    unnumbered, _ = restorer.run(clip[7:], restorer.initial_state())
    assert (part - whole[7:])[-3:].abs().max() < 0.05 * (unnumbered - whole[7:])[-3:].abs().max()


@pytest.mark.parametrize("options", [{}, {"scale": 2, "lookahead": 1, "strength": 2}])
def test_every_parameter_gets_a_gradient_that_finite_differences_agree_with(options):
    restorer = tiny_best(missing="planned", **options).double().requires_grad_()
    clip = (0.25 + SMALL[:2, :, :8, :16] / 2).double()
    weights = torch.randn_like(restorer(clip))
    (restorer(clip) * weights).sum().backward()
    assert [name for name, weight in restorer.named_parameters() if weight.grad is None] == []
    bias, sums = restorer.detail.enter.bias, []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            bias[0] += step
            sums.append((restorer(clip) * weights).sum())
    assert float(bias.grad[0]) == pytest.approx(float(sums[0] - sums[1]) / 2e-6, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"fill_masks": True, "fill_gaps": True, "fill_lookahead": 2, "lookahead": 1},
        {"scene": Scene.fit(CLEAN[:1, :, :40, :56] + 0.01 * torch.randn(8, 3, 40, 56, generator=seeded())), "scale": 2},
        {"enhancer": lambda frames: bicubic(frames, 2), "lookahead": 1},
        {"dust": True, "deflicker": True, "scratches": True, "interlaced": True},
        {"scale": 4, "blur": 1.0},
    ],
)
@pytest.mark.filterwarnings("ignore:the frames do not match")
def test_masks_and_lost_frames_leave_no_hole(options):
    clip = downsample(CLEAN[:1, :, :40, :56], 2) + 0.02 * torch.randn(6, 3, 20, 28)
    holed = clip.clone()
    holed[2, :, 5:9, 5:9] = holed[4] = torch.nan
    restorer = tiny_best(**options)
    assert metrics.psnr(restorer(holed, generator=seeded()), restorer(clip, generator=seeded())) > 24


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_costs_under_a_fiftieth_of_a_decibel(dtype, monkeypatch):
    monkeypatch.setattr(model, "suits_float16", lambda device: dtype == torch.float16)
    monkeypatch.setattr(model, "has_bfloat16", lambda device: True)
    monkeypatch.setattr(model, "processor_has", lambda name: True)
    truth = CLEAN[:2, :, :32, :32]
    clip = Noise(0.02)(downsample(truth, 2), generator=seeded())
    restorer = Restorer.pretrained(preset="best", scale=2, lookahead=1)
    full = restorer(clip)
    restorer.use_half_precision()
    half = restorer(clip)
    assert (restorer.filter.enter.weight.dtype, half.dtype) == (dtype, torch.float32)
    assert abs(metrics.psnr(half, truth) - metrics.psnr(full, truth)) < 0.02


def test_frames_that_cannot_fit_are_refused_before_any_work(best, monkeypatch):
    with pytest.raises(InputError, match="13 megapixels: choose the balanced"):
        best(torch.zeros(()).expand(1, 3, 4320, 7680))
    monkeypatch.setattr(model, "memory_of", lambda device: 8 * 2**30)
    with pytest.raises(InputError, match=r"needs about \d+\.\d GB"):
        best(torch.zeros(()).expand(1, 3, 2160, 3840))
    on_a_card = Restorer.pretrained(preset="best")
    monkeypatch.setattr(model, "suits_float16", lambda device: True)
    on_a_card.use_half_precision()
    on_a_card.check_fits((3, 2160, 3840))


def test_its_file_and_its_state_dict_open(best, tmp_path):
    best.save(tmp_path / "best")
    assert (tmp_path / "best").stat().st_size < 15e6
    expected = best(SMALL[:1])
    assert torch.equal(Restorer.load(tmp_path / "best", realism=0)(SMALL[:1]), expected)
    assert torch.equal(Restorer.from_state_dict(best.state_dict(), realism=0)(SMALL[:1]), expected)
    with pytest.raises(InputError, match="'model' is no tensor"):
        Restorer.from_state_dict({"model": best.state_dict()})

"""What the default preset gathers from many frames when it enlarges."""

import math
from unittest import mock

import pytest
import torch
from footage import moving_picture, photograph
from helpers import seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import downsample, gaussian_blur, resize
from pkf_torch.video import Restorer
from pkf_torch.video.examples.clips import Clips, labelled
from pkf_torch.video.models.spectral import objectives
from pkf_torch.video.stages import observing
from pkf_torch.video.stages.picture import Denoising, Findings, Picture


def pan(frames, side=96, top=120):
    picture = photograph()
    return torch.stack([picture[:, top + time :, 280 + 3 * time :][:, :side, :side] for time in range(frames)])


def enlarged(small, scale, **options):
    return Restorer.pretrained(realism=0, scale=scale, **options)(small)


@pytest.mark.parametrize("scale", [2, 4])
@pytest.mark.parametrize("kernel", ["area", "bicubic"])
def test_a_pan_gains_from_the_frames_before(scale, kernel):
    clean = pan(7)
    small = downsample(clean, scale) if kernel == "area" else resize(clean, (96 // scale,) * 2)
    gathered, alone = enlarged(small, scale)[-1:], enlarged(small[-1:], scale)
    assert metrics.psnr(gathered, clean[-1:]) > metrics.psnr(alone, clean[-1:]) + 0.5


def test_the_first_frame_gains_from_looking_ahead():
    clean = pan(5)
    small = downsample(clean, 4)
    assert Restorer.pretrained(scale=4, lookahead=4).delay == 4
    ahead, causal = (enlarged(small, 4, lookahead=frames)[:1] for frames in (4, 0))
    assert metrics.psnr(ahead, clean[:1]) > metrics.psnr(causal, clean[:1]) + 0.3


def test_the_fuser_is_trained_on_what_it_gives_in_use():
    """That includes a frame that repeats. The contrast is low, since only the restorer clamps."""
    small = 0.2 + 0.6 * downsample(pan(3, side=64)[[0, 1, 1, 2]], 4)
    restorer = Restorer.pretrained(realism=0, scale=4, lookahead=3)
    used = restorer(small)
    clips = Clips(*(part[:, None] for part in labelled(used, small, torch.zeros(()))))
    least = math.log(objectives._ENLARGING_FLOOR)
    assert objectives.fuser(restorer.model, clips, None).losses < least + 1e-4


def test_every_weight_has_a_gradient_from_one_frame():
    restorer = Restorer.pretrained(scale=2).requires_grad_()
    restorer(torch.rand(1, 3, 16, 16, generator=seeded())).sum().backward()
    assert all(weight.grad is not None for weight in restorer.upscaler.parameters())


@pytest.mark.parametrize(("scale", "lookahead"), [(2, 0), (4, 0), (4, 2)])
def test_a_cut_leaves_no_ghost(scale, lookahead):
    """Fine lines would show most in a plain shot, which has nothing to contradict them with."""
    shots = [downsample(shot, scale) for shot in (pan(4, 40 * scale), gaussian_blur(pan(3, 40 * scale, top=300), 4))]
    together = enlarged(torch.cat(shots), scale, lookahead=lookahead)
    apart = torch.cat([enlarged(shot, scale, lookahead=lookahead) for shot in shots])
    assert (together - apart).abs().max() < 3 / 255


def test_a_long_stream_stays_stable():
    """The camera shakes in the same way again and again, so the error must settle."""
    clean = pan(4, side=48)[[0, 1, 2, 3, 2, 1]].repeat(40, 1, 1, 1)
    small = downsample(clean, 4)
    output = enlarged(small + 0.004 * torch.randn(small.shape, generator=seeded()), 4)
    assert metrics.psnr(output[-12:], clean[-12:]) > metrics.psnr(output[12:24], clean[12:24]) - 0.2


@pytest.mark.parametrize("size", [(1, 3), (9, 1)])
def test_frames_one_pixel_across(size):
    assert Restorer.pretrained(scale=2)(torch.rand(2, 3, *size)).shape[2:] == (2 * size[0], 2 * size[1])


@pytest.mark.parametrize(("blur", "noise"), [(0.5, 0.1), (1, 0), (2.5, 0.02)])
def test_mirroring_only_a_margin_undoes_a_blur_as_mirroring_the_whole_does(blur, noise):
    colours = moving_picture(1, 150, 203)
    picture = Picture(colours, denoising=Denoising(colours, Findings(*torch.full((6, 1), float(noise)))))
    with mock.patch.object(observing, "deconvolve", wraps=observing.deconvolve) as whole:
        quick = observing.deblurred(colours, blur, picture, 0.35)
        assert not whole.called
        with mock.patch.object(observing, "_REACH", 1000):
            torch.testing.assert_close(quick, observing.deblurred(colours, blur, picture, 0.35), atol=2e-5, rtol=0)
        assert whole.called

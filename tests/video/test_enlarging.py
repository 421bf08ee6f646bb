"""What the default preset gathers from many frames when it enlarges."""

import pytest
import torch
from footage import photograph
from helpers import seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import downsample, resize
from pkf_torch.video import Restorer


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


def test_a_cut_leaves_no_ghost():
    before, after = pan(5), pan(1, top=300)
    small = downsample(torch.cat([before, after]), 4)
    assert metrics.psnr(enlarged(small, 4)[-1:], after) > metrics.psnr(enlarged(small[-1:], 4), after) - 0.3


def test_a_long_stream_stays_stable():
    """The camera shakes in the same way again and again, so the error must settle."""
    clean = pan(4, side=48)[[0, 1, 2, 3, 2, 1]].repeat(40, 1, 1, 1)
    small = downsample(clean, 4)
    output = enlarged(small + 0.004 * torch.randn(small.shape, generator=seeded()), 4)
    assert metrics.psnr(output[-12:], clean[-12:]) > metrics.psnr(output[12:24], clean[12:24]) - 0.2

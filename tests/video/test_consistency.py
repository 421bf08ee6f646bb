"""What TemporalConsistency does to a model that invents detail and colour anew in each frame."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import blur
from pkf_torch.video import Downsample, TemporalConsistency

CLEAN = 0.8 * moving_picture(20, 96, 128, speed=2)
GUIDE = Downsample(4)(CLEAN) + 0.005 * torch.randn(20, 3, 24, 32, generator=seeded(1))
guided_or_not = pytest.mark.parametrize("guide", [GUIDE, None], ids=["guided", "alone"])


def inventing(clip):
    """Its invention is as strong as half of the detail around it."""
    detail = clip - blur(clip)
    noise = torch.randn(len(clip), 1, *clip.shape[2:], generator=seeded())
    return clip + 0.7 * blur(detail.square(), 2).sqrt() * (noise - blur(noise))


@guided_or_not
def test_flicker_goes_and_detail_stays(guide):
    shaky = inventing(CLEAN)
    steady = TemporalConsistency()(shaky, guide=guide)[4:]
    clean, shaky = CLEAN[4:], shaky[4:]
    assert metrics.detail(steady, shaky) > 0.88
    assert metrics.psnr(steady, clean) > metrics.psnr(shaky, clean) + 1
    assert metrics.warping_error(steady, guide=clean) < 0.6 * metrics.warping_error(shaky, guide=clean)


@guided_or_not
def test_flicker_of_colour_goes(guide):
    gains = 1 + 0.05 * torch.randn(20, 3, 1, 1, generator=seeded())
    left = TemporalConsistency()(CLEAN * gains, guide=guide).mean((2, 3)) / CLEAN.mean((2, 3))
    assert left.diff(dim=0)[4:].square().mean() < 0.05 * gains.diff(dim=0).square().mean()


@pytest.mark.parametrize("guided", [True, False])
def test_a_fade_passes(guided):
    fade = torch.linspace(1, 0.2, 20)[:, None, None, None]
    output = TemporalConsistency()(inventing(CLEAN) * fade, guide=GUIDE * fade if guided else None)
    assert_near(output[3:].mean((1, 2, 3)), (CLEAN * fade)[3:].mean((1, 2, 3)), 0.02)


def test_a_fade_in_the_guide_is_not_forced_on_a_depth_map():
    depth = 30 * CLEAN[:, :1]
    output = TemporalConsistency()(depth, guide=GUIDE * torch.linspace(1, 0.2, 20)[:, None, None, None])
    assert_near(output.mean((1, 2, 3)), depth.mean((1, 2, 3)), 0.02)


@pytest.mark.parametrize("guided", [True, False])
def test_a_cut_and_a_passing_thing_leave_no_ghost(guided):
    clean = torch.cat([CLEAN[:8], 0.6 * CLEAN[:12].flip(2, 3)])
    clean[8:, :, 30:70] = 0.5
    for time in range(8, 20):
        clean[time, :, 40:60, 9 * time - 70 : 9 * time - 60] = 0
    shaky = inventing(clean)
    output = TemporalConsistency()(shaky, guide=Downsample(4)(clean) if guided else None)
    assert metrics.psnr(output[8:9], clean[8:9]) > metrics.psnr(shaky[8:9], clean[8:9]) - 1
    assert (output - clean)[-1, :, 35:65, 10:90].abs().max() < 0.015


def test_units_do_not_matter():
    shaky = inventing(CLEAN[:5])
    layer = TemporalConsistency()
    for unit in (1e-3, 1e3):
        assert_near(layer(unit * shaky, guide=GUIDE[:5] / unit) / unit, layer(shaky, guide=GUIDE[:5]), 1e-3)


@pytest.mark.parametrize("size", [(1, 1, 1), (2, 3, 5), (40, 7, 7), (4, 33, 18)])
@pytest.mark.parametrize("guide_size", [None, (1, 1, 2), (3, 50, 61)])
@pytest.mark.parametrize("make", [torch.randn, torch.zeros])
def test_any_shape_streams_and_passes_gradients(size, guide_size, make):
    layer = TemporalConsistency()
    y = make(2, 4, *size).requires_grad_()
    guide = guide_size and make(2, 4, *guide_size)
    whole = layer(y, guide=guide)
    assert whole.shape == y.shape
    assert torch.autograd.grad(whole.square().sum(), y)[0].isfinite().all()
    state = layer.initial_state((2,))
    for time in range(4):
        output, state = layer.step(y[:, time], state, guide=None if guide is None else guide[:, time])
        assert_near(output, whole[:, time], 1e-5)


def test_a_guide_that_does_not_fit_is_named():
    layer = TemporalConsistency()
    with pytest.raises(ValueError, match="a picture for each frame"):
        layer(CLEAN, guide=GUIDE[1:])
    with pytest.raises(ValueError, match="guide has changed shape"):
        layer.step(CLEAN[1], layer.step(CLEAN[0], layer.initial_state(), guide=GUIDE[0, :1])[1])


def test_the_warping_error_sees_brightness_and_not_motion():
    jumps = 0.05 * (torch.arange(20) % 2)[:, None, None, None]
    assert metrics.warping_error(CLEAN) < 0.2 * CLEAN.diff(dim=0).square().mean().sqrt()
    assert metrics.warping_error(CLEAN + jumps) == pytest.approx(0.05, rel=0.05)
    assert metrics.flicker(CLEAN + jumps, CLEAN) == pytest.approx(1, abs=0.01)

"""What TemporalConsistency does to a model that invents detail and colour anew in each frame."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import blur, downsample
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


@pytest.mark.parametrize("speed", [0, 2])
@pytest.mark.parametrize("depths", [[3.0], [1.5, 2.2, 3.0]], ids=["at once", "by degrees"])
def test_a_wall_keeps_its_depth_when_a_near_thing_rescales_the_map(speed, depths):
    guide = moving_picture(28, 64, 96, speed=speed)
    depth = (torch.linspace(0, 1, 64)[:, None] + 0.2 * blur(guide.mean(1, keepdim=True), 4)).clone()
    for time in range(8, 28):
        thing = (time, slice(None), slice(20, 44), slice(0, 3 * (time - 7)))
        guide[thing] = torch.tensor([0.9, 0.1, 0.1])[:, None, None]
        depth[thing] = depths[min(time - 8, len(depths) - 1)]
    guide += 0.005 * torch.randn(guide.shape, generator=seeded())
    low, high = (extreme(depth, (1, 2, 3), keepdim=True) for extreme in (torch.amin, torch.amax))
    stretched = (depth - low) / (high - low)
    unmoved = (depth - low[7]) / (high[7] - low[7])
    output = TemporalConsistency()(stretched, guide=guide)
    left, jump = ((maps - unmoved)[8:, :, 48:].abs().mean((1, 2, 3)) for maps in (output, stretched))
    assert (left < 0.3 * jump).all()
    assert 0 <= output.min() <= output.max() <= 1
    # A file of 8 bits still shows the thing as the nearest.
    assert output[-1, :, 24:40, :48].mean() > output[-1, :, 62:].mean() + 8 / 255


@guided_or_not
def test_the_zero_of_the_units_does_not_matter(guide):
    shaky = inventing(CLEAN) * (1 + 0.05 * torch.randn(20, 3, 1, 1, generator=seeded()))
    layer = TemporalConsistency()
    assert_near(layer(shaky + 300, guide=guide) - 300, layer(shaky, guide=guide), 2e-3)


def test_flicker_of_colour_goes_during_a_fade_though_the_model_adds_contrast():
    """The fade and the flicker are those of eval/steady.py."""
    fade = torch.linspace(1, 0.3, 24)[:, None, None, None]
    gains = 1 + 0.05 * torch.randn(24, 3, 1, 1, generator=seeded())
    hazy = 0.25 + 0.5 * moving_picture(24, 96, 128)
    wanted = fade * (1.12 * hazy - 0.075)
    output = TemporalConsistency()(wanted * gains, guide=fade * downsample(hazy, 4))
    left = output.mean((2, 3)) / wanted.mean((2, 3)) - 1
    assert left[4:].square().mean() < 0.15 * (gains - 1)[4:].square().mean()


def unsteadiness(clip, truth):
    return metrics.flicker(clip[4:], truth[4:]) / metrics.detail(clip[4:], truth[4:])


@pytest.mark.parametrize("renewal", [0.1, 0.25, 0.6])
def test_detail_changes_as_fast_as_the_guides(renewal):
    """Water beside a still bank, at three speeds, through a model that makes up a third of the detail anew."""
    draws = torch.randn(2, 14, 1, 64, 96, generator=seeded())
    water = [draws[0, 0]]
    for draw in draws[0, 1:]:
        water.append((1 - renewal) * water[-1] + (1 - (1 - renewal) ** 2) ** 0.5 * draw)
    truth = torch.stack(water)
    truth[..., :24] = truth[0, ..., :24]
    truth, shaky = (0.5 + 0.1 * blur(clip) for clip in (truth, 0.82 * truth + 0.57 * draws[1]))
    steady = TemporalConsistency()(shaky, guide=truth)
    assert unsteadiness(shaky, truth) > 1.3
    assert 0.8 < unsteadiness(steady, truth) < 1.3
    assert metrics.detail(steady[4:], shaky[4:]) > 0.9


def test_strength_runs_from_no_change_to_more_than_usual():
    shaky = inventing(CLEAN[:9, :, :48, :64]) * (1 + 0.05 * torch.randn(9, 3, 1, 1, generator=seeded()))
    outputs = [TemporalConsistency(strength=strength)(shaky) for strength in (0, 0.5, 1, 2)]
    assert_near(outputs[0], shaky, 1e-5)
    errors = [metrics.warping_error(output[4:], guide=CLEAN[4:9, :, :48, :64]) for output in outputs]
    assert errors == sorted(errors, reverse=True)
    with pytest.raises(ValueError, match="strength is -1"):
        TemporalConsistency(strength=-1)

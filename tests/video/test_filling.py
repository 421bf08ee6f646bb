"""What was not observed is filled from both sides along the motion."""

import pytest
import torch
from footage import analysed, moving_picture, photograph
from helpers import assert_near, seeded

from pkf_torch import InputError, metrics
from pkf_torch.video import DropFrames, Mask, Noise, Restorer
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.stages.bridge import Bridge
from pkf_torch.video.stages.inpaint import Inpaint
from pkf_torch.video.stages.scratches import Scratches

PAN = moving_picture(12, 64, 128, speed=6)
STILL = moving_picture(1, 64, 128).expand(12, -1, -1, -1)
OTHER = moving_picture(12, 64, 128, name="astronaut")
LOGO = torch.zeros(64, 128, dtype=torch.bool)
LOGO[20:40, 50:74] = True


def fast(**options):
    return Restorer.pretrained(preset="fast", **{"realism": 0} | options)


def walking(speed):
    """Something crosses a still picture, and hides and uncovers it."""
    clip = STILL.clone()
    for time, frame in enumerate(clip):
        frame[:, 16:48, 20 + speed * time :][..., :28] = photograph("astronaut")[:, 60:188:4, 170:282:4]
    return clip


@pytest.mark.parametrize("clean", [PAN, walking(3)], ids=["pan", "walker"])
@pytest.mark.parametrize("lost", [[5], [4, 5, 6]])
def test_lost_frames_are_made_along_the_motion(clean, lost):
    shares = torch.linspace(0, 1, len(lost) + 2)[1:-1, None, None, None]
    blended = torch.lerp(clean[lost[0] - 1], clean[lost[-1] + 1], shares)
    made = Bridge(3)(DropFrames(lost)(clean))[lost]
    assert metrics.psnr(made, clean[lost]) > metrics.psnr(blended, clean[lost]) + 6


def test_a_gap_at_a_cut_takes_the_nearer_side_and_one_at_the_start_the_next_frame():
    clean = torch.cat([PAN[:6], OTHER[6:]])
    assert torch.equal(Bridge(4)(DropFrames([0, 4, 5, 6, 7])(clean))[:9], clean[[1, 1, 2, 3, 3, 3, 8, 8, 8]])


@pytest.mark.parametrize("realism", [0, 1])
def test_with_no_lookahead_a_walker_walks_on(realism):
    clean = walking(2)
    output = fast(realism=realism, fill_gaps=True)(DropFrames([7, 8, 9])(clean), generator=seeded())
    assert metrics.psnr(output[7:10], clean[7:10]) > metrics.psnr(clean[[6, 6, 6]], clean[7:10]) + 3


@pytest.mark.parametrize("realism", [0, 1])
def test_real_frames_around_a_gap_are_as_good_as_without_it(realism):
    clean = walking(2)
    seen = Noise(2 / 255)(clean, generator=seeded())
    whole = fast(realism=realism)(seen)
    gappy = fast(realism=realism, fill_gaps=True, fill_lookahead=4)(DropFrames(range(5, 9))(seen), generator=seeded())
    for index in (4, 9, 10):
        assert metrics.psnr(gappy[[index]], clean[[index]]) > metrics.psnr(whole[[index]], clean[[index]]) - 0.5
    assert metrics.psnr(gappy[5:9], clean[5:9]) > 26


@pytest.mark.parametrize("lookahead", [6, 12])
def test_a_long_gap_in_water_keeps_moving_and_arrives_without_a_jump(lookahead):
    clean = torch.stack(list(water_frames(38, 64)))
    restorer = fast(realism=1, sigma=0, fill_gaps=True, fill_lookahead=lookahead)
    output = restorer(DropFrames(range(25, 35))(clean), generator=seeded())
    assert 0.6 < metrics.flicker(output[25:35], clean[25:35]) < 1.3
    steps = [clip.diff(dim=0).square().mean((1, 2, 3)).sqrt() for clip in (output, clean)]
    assert steps[0].max() < 1.5 * steps[1].mean()
    assert metrics.psnr(output[35:], clean[35:]) > 45


def test_a_mask_on_a_fast_pan_shows_what_other_frames_saw():
    clean = moving_picture(7, 64, 128, speed=16)
    around, sighted = (
        fast(**options)(Mask(LOGO)(clean)) for options in ({}, {"fill_masks": True, "fill_lookahead": 4})
    )
    errors = [(output - clean)[..., LOGO].square().mean((1, 2)) for output in (around, sighted)]
    assert (errors[1] < errors[0] / 10).all()


def test_a_mask_that_moves_over_a_still_picture_is_filled_but_not_from_another_shot():
    hidden = torch.stack([LOGO.roll(6 * time - 30, 1) for time in range(12)])[:, None]
    clean = torch.cat([STILL[:6], OTHER[:1].expand(6, -1, -1, -1)])
    assert metrics.psnr(analysed(Inpaint(5))(clean.masked_fill(hidden, torch.nan)), clean) > 40


def test_filling_streams_in_batches_as_it_does_one_whole_clip():
    restorer = fast(realism=1, fill_gaps=True, fill_masks=True, fill_lookahead=2)
    clips = torch.stack([DropFrames([3, 4])(PAN[:8]), DropFrames([5])(Mask(LOGO)(OTHER[:8]))])
    noise = torch.randn(2, 8, 1, 64, 128, generator=seeded())
    early, state = restorer.run(clips[:, :5], restorer.initial_state((2,)), noise=noise[:, :5])
    flushed = restorer.flush(state)
    late, after = restorer.run(clips[:, 5:], state, noise=noise[:, 5:])
    assert torch.equal(restorer.flush(state), flushed)
    streamed = torch.cat([early, late, restorer.flush(after)], 1)[:, restorer.delay :]
    for item in range(2):
        assert_near(streamed[item], restorer(clips[item], noise=noise[item]), 2e-2)


def test_looking_ahead_with_nothing_to_fill_is_refused():
    with pytest.raises(InputError, match="fill_gaps"):
        fast(fill_lookahead=3)


def line(places, width=0.8):
    """A vertical line in each frame, from 0 to 1."""
    return (width + 0.5 - (torch.arange(128) - places[:, None, None, None]).abs()).clamp(0, 1).expand(-1, 3, 128, -1)


TALL = moving_picture(8, 128, 128, speed=4)
WANDERING = 40 + 0.4 * torch.randn(8, generator=seeded()).cumsum(0)


@pytest.mark.parametrize("missing", ["detect", "planned"])
@pytest.mark.parametrize("clean", [TALL, TALL[:1].expand_as(TALL)], ids=["pan", "still"])
def test_scratches_go(clean, missing):
    marks = 0.5 * line(WANDERING) * (1 - clean) - 0.6 * line(WANDERING + 50.5) * clean
    output = analysed(Scratches(), Inpaint(1), missing=missing)(clean + marks)
    assert ((output - clean) * marks).sum() < 0.2 * marks.square().sum()


def test_a_pole_that_moves_with_the_picture_is_no_scratch():
    clean = torch.lerp(TALL, torch.ones(()), 0.7 * line(70 - 2 * torch.arange(8.0)))
    assert torch.equal(analysed(Scratches(), Inpaint(1))(clean), clean)

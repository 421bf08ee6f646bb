"""What was not observed is filled from both sides along the motion."""

import itertools
from unittest import mock

import pytest
import torch
from footage import analysed, moving_picture, photograph
from helpers import assert_near, seeded

from pkf_torch import InputError, metrics
from pkf_torch.ops.tile_statistics import Moments
from pkf_torch.video import DropFrames, Mask, Noise, Restorer
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.stages import fill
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


@pytest.mark.parametrize("lookahead", [0, 2])
def test_sparing_the_work_on_real_frames_changes_no_invented_one(lookahead):
    seen = DropFrames([4, 5, 9])(walking(2)[..., :64])
    restorer = fast(realism=1, fill_gaps=True, fill_lookahead=lookahead)
    with mock.patch.object(Moments, "dynamics", autospec=True, side_effect=Moments.dynamics) as worked_out:
        quick = restorer(seen, generator=seeded())
    assert 3 <= worked_out.call_count <= 8
    with mock.patch.object(fill, "holds", return_value=False):
        assert_near(quick, restorer(seen, generator=seeded()), 1e-5)


def test_a_frame_made_between_pixels_keeps_its_finest_detail():
    """A shift of the spectrum's phase is exact. Bicubic sampling alone keeps half of this band's energy."""
    spectrum = torch.fft.rfft(moving_picture(1, 64, 128)[0])
    frequencies = torch.fft.rfftfreq(128)
    clean = torch.stack([torch.fft.irfft(spectrum * (2j * torch.pi * frequencies * x).exp()) for x in (0, 1.5, 3)])
    made = Bridge(1)(DropFrames([1])(clean))
    ours, true = (torch.fft.rfft(clip[1, ..., 32:96])[..., 22:26].abs().square().sum() for clip in (made, clean))
    assert 0.7 < ours / true < 1.1


def test_a_gap_at_a_cut_takes_the_nearer_side_and_one_at_the_start_the_next_frame():
    clean = torch.cat([PAN[:6], OTHER[6:]])
    assert torch.equal(Bridge(4)(DropFrames([0, 4, 5, 6, 7])(clean))[:9], clean[[1, 1, 2, 3, 3, 3, 8, 8, 8]])


@pytest.mark.parametrize("bars", [0, 10])
def test_shots_with_one_layout_are_not_mixed(bars):
    sky = torch.linspace(0.7, 0.1, 96)[:, None]
    pictures = [moving_picture(1, 96, 128)[0], moving_picture(1, 96, 128, name="astronaut")[0]]
    shots = [sky + 0.2 * picture for picture in (*pictures, pictures[0].flip(1))]
    clips = torch.stack([torch.stack([one, one * torch.nan, other]) for one, other in itertools.combinations(shots, 2)])
    clips[..., :bars, :] *= 0
    clips[..., 96 - bars :, :] *= 0
    assert torch.equal(Bridge(1)(clips)[:, 1], clips[:, 0])


def test_with_no_lookahead_nothing_invented_outlasts_a_cut():
    clean = torch.cat([torch.stack(list(water_frames(10, 64))), OTHER[:1, ..., :64]])
    restorer = fast(realism=1, strength=0, fill_gaps=True)
    assert_near(restorer(DropFrames([8, 9])(clean), generator=seeded())[10], clean[10], 1e-4)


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


def test_what_no_frame_saw_carries_on_the_shading_around_it():
    sky = (torch.linspace(0.2, 0.8, 64)[:, None] + torch.linspace(0, 0.1, 128)).expand(2, 3, -1, -1)
    assert_near(analysed(Inpaint(1))(Mask(LOGO)(sky)), sky, 0.01)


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


@pytest.mark.parametrize(
    ("scene", "lines"),
    [
        (TALL, line(torch.full((8,), 40.0)) * (torch.arange(128) < 64)[:, None]),
        (TALL[:1], sum(line(torch.full((8,), 12.0 * rail)) for rail in range(2, 9))),
    ],
    ids=["a short line at the top", "railings"],
)
def test_real_lines_that_keep_their_place_are_no_scratches(scene, lines):
    clean = torch.lerp(scene, torch.ones(()), 0.7 * lines)
    assert torch.equal(analysed(Scratches(), Inpaint(1))(clean), clean)


@pytest.mark.parametrize("speed", [0, 1], ids=["still", "a slow pan the same way"])
def test_a_soft_dark_scratch_that_drifts_goes(speed):
    clean = 0.3 + 0.7 * moving_picture(13, 128, 128, speed=speed)
    away = torch.arange(128) - 70 + 0.3 * torch.arange(13)[:, None, None, None]
    marks = -0.5 * clean * (-away.square() / 2).exp()
    output = analysed(Scratches(), Inpaint(1))(clean + marks)
    assert ((output - clean) * marks).sum() < 0.15 * marks.square().sum()


def test_a_roofs_edge_stays_straight_behind_a_mask():
    """Its tiles are fine enough to alias at half size, and part of its edge is never seen."""
    time = torch.arange(24.0)[:, None, None, None]
    x, y = torch.arange(128) + 1.3 * time, torch.arange(80)[:, None] + 0.7 * time
    tiles = 0.3 + 0.08 * torch.sin(2.6 * y + 0.3 * x) + 0.03 * torch.sin(0.9 * x) * torch.sin(0.4 * y)
    clean = torch.lerp(tiles, 0.8 + 0.05 * torch.sin(0.5 * x) * torch.sin(0.6 * y), (x + y / 2 - 104).sigmoid())
    hidden = torch.zeros(80, 128, dtype=torch.bool)
    hidden[20:48, 32:96] = True
    output = fast(fill_masks=True, fill_lookahead=4)(Mask(hidden)(clean))
    edge, true_edge = ((clip[-2, 0, 20:48] < 0.55).sum(1) for clip in (output, clean))
    assert (edge - true_edge).abs().max() <= 1

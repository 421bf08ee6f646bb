"""Lost frames, new frame rates, masks and scratches, through the command."""

import av
import pytest
import torch
from footage import decoded, make_video, moving_picture, other_tracks, restore_to, run, sound

from pkf_torch.metrics import psnr
from pkf_torch.video import read_video, warp, write_video

PAN = moving_picture(24, 48, 96, speed=3)
EXACT = ("--strength", 0, "--lossless")


def lossless(path, clip, **options):
    return make_video(path, clip, codec="ffv1", pixels="bgr0", **options)


def test_listed_frames_are_filled_from_both_sides_with_no_other_option(capsys, tmp_path):
    source = lossless(tmp_path / "in.mkv", PAN[:10])
    restore_to(capsys, source, tmp_path / "out.mkv", "--fill", "0,4-6", *EXACT)
    output = read_video(tmp_path / "out.mkv")
    assert psnr(output[4:7], PAN[4:7]) > 32
    assert torch.equal(output[[0, 3, 7]], read_video(source)[[1, 3, 7]])


@pytest.mark.parametrize(("rate", "step"), [(30, 1), (10, 3)])
def test_a_new_rate_shows_each_moment_and_keeps_the_sound(capsys, tmp_path, rate, step):
    source = lossless(tmp_path / "in.mkv", PAN[::2], rate=15, extra=sound)
    restore_to(capsys, source, output := tmp_path / "out.mkv", "--fps", rate, *EXACT)
    assert [frame.time for frame in decoded(output)] == pytest.approx(
        [decoded(source)[0].time + index / rate for index in range(24 // step)], abs=2e-3
    )
    flow = torch.tensor([1.5, 0])[:, None, None].expand(2, 48, 96)
    by_true_motion = (warp(PAN[:-2:2], flow) + warp(PAN[2::2], -flow)) / 2
    assert psnr(read_video(output)[1:-1:2], PAN[::step][1:-1:2]) > psnr(by_true_motion, PAN[1:-1:2]) - 0.5
    assert torch.equal(read_video(output)[::2], read_video(source)[::step])
    assert other_tracks(output) == other_tracks(source)


@pytest.mark.parametrize("name", ["out.mp4", "out.avi"])
def test_a_part_at_a_new_rate_starts_at_its_time(capsys, tmp_path, name):
    source = lossless(tmp_path / "in.mkv", PAN[::2], rate=15)
    restore_to(capsys, source, tmp_path / name, "--fps", 30, "--start", 0.1, "--duration", 0.2, *EXACT)
    with av.open(str(tmp_path / name)) as container:
        assert container.streams.video[0].average_rate == 30
    assert psnr(read_video(tmp_path / name), PAN[3:9]) > 30


def test_a_new_rate_blends_neither_a_cut_nor_a_frame_that_is_held(capsys, tmp_path):
    clip = torch.cat([PAN[:2], moving_picture(4, 48, 96, name="astronaut")])
    source = lossless(tmp_path / "in.mkv", clip, rate=10, times=[0, 100, 200, 1200, 1300, 1400])
    restore_to(capsys, source, tmp_path / "out.mkv", "--fps", 20, *EXACT)
    assert torch.equal(read_video(tmp_path / "out.mkv")[2:18], read_video(source)[[1, 1, *[2] * 14]])


@pytest.mark.parametrize("name", ["masks.mkv", "masks/"])
def test_a_mask_may_move_and_come_and_go(capsys, tmp_path, name):
    masks = torch.zeros_like(PAN[:8])
    for time in range(2, 7):
        masks[time, :, 16:32, 12 * time : 12 * time + 12] = 1
    write_video(mask := f"{tmp_path}/{name}", masks, lossless=True)
    source = lossless(tmp_path / "clean.mkv", PAN[:8])
    run(capsys, "degrade", source, "-o", tmp_path / "in.mkv", "--sigma", 0, "--mask", mask, "--lossless")
    assert torch.equal(read_video(tmp_path / "in.mkv"), read_video(source) * (1 - masks))
    restore_to(capsys, tmp_path / "in.mkv", tmp_path / "out.mkv", "--mask", mask, "--start", 0.1, *EXACT)
    assert (read_video(tmp_path / "out.mkv") - PAN[3:8])[masks[3:] > 0].square().mean() < 0.05 * PAN[3:8][
        masks[3:] > 0
    ].var()


def test_a_mask_that_ends_early_is_named(capsys, tmp_path):
    mask = lossless(tmp_path / "masks.mkv", (PAN[:2] > 0.9).float())
    warned = restore_to(capsys, lossless(tmp_path / "in.mkv", PAN[:5]), tmp_path / "out.mkv", "--mask", mask)
    assert "ends after 2 frames" in warned


def test_a_scratch_goes_and_the_rest_is_left_alone(capsys, tmp_path):
    clean = moving_picture(8, 128, 64, speed=4)
    source = lossless(tmp_path / "in.mkv", clean.index_fill(3, torch.tensor(30), 1))
    restore_to(capsys, source, tmp_path / "out.mkv", "--scratches", *EXACT)
    output = read_video(tmp_path / "out.mkv")
    assert (output - clean)[..., 30].mean().abs() < 0.1 * (1 - clean[..., 30]).mean()
    assert torch.equal(output[..., :26], read_video(source)[..., :26])

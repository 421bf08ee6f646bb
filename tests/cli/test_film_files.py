"""Interlaced files, banding, and the options that the command suggests."""

import re

import av
import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, run, summary_in
from helpers import seeded

from pkf_torch.metrics import psnr
from pkf_torch.video import Noise, read_video

FAST = ("--preset", "fast", "--lossless")
FIELDS = moving_picture(26, 64, 96, speed=4)


def woven(first):
    frames = FIELDS[1::2].clone()
    frames[:, :, first::2] = FIELDS[0::2, :, first::2]
    return frames


def interlace(stream):
    stream.codec_context.options = {"crf": "4", "flags": "+ildct+ilme"}


@pytest.mark.parametrize(("order", "first", "wrong"), [("tff", 0, "bff"), ("bff", 1, "tff")])
def test_each_field_becomes_a_frame_in_the_given_order(capsys, tmp_path, order, first, wrong):
    source = make_video(tmp_path / "in.mkv", Noise(0.03)(woven(first), generator=seeded()), rate=25)
    for name in (order, wrong):
        options = ("--deinterlace", "field", "--field-order", name, *FAST)
        assert run(capsys, "restore", source, "-o", tmp_path / f"{name}.mkv", *options)[0] == 0
    right, swapped = (psnr(read_video(tmp_path / f"{name}.mkv"), FIELDS) for name in (order, wrong))
    assert right > swapped + 3
    assert [frame.time for frame in decoded(tmp_path / f"{order}.mkv")] == pytest.approx(np.arange(26) / 50)


def test_a_marked_file_is_deinterlaced_or_kept_so(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", Noise(0.04)(woven(1), generator=seeded()), prepare=interlace)
    _, _, messages = run(capsys, "restore", source, "-o", tmp_path / "fields.mkv", *FAST)
    assert any("--deinterlace" in message for message in messages)
    assert psnr(read_video(tmp_path / "fields.mkv"), FIELDS) > psnr(woven(1), FIELDS[0::2]) + 3

    run(capsys, "restore", source, "-o", tmp_path / "frames.mkv", "--deinterlace", "frame", *FAST)
    assert not decoded(tmp_path / "frames.mkv")[0].interlaced_frame
    assert psnr(read_video(tmp_path / "frames.mkv"), FIELDS[0::2]) > psnr(woven(1), FIELDS[0::2]) + 3

    run(capsys, "restore", source, "-o", tmp_path / "kept.mkv", "--deinterlace", "off", *FAST)
    assert decoded(tmp_path / "kept.mkv")[0].interlaced_frame
    kept = torch.tensor(np.stack([frame.to_ndarray(format="rgb24") for frame in decoded(tmp_path / "kept.mkv")]))
    assert psnr(kept.permute(0, 3, 1, 2) / 255, woven(1)) > psnr(woven(1), FIELDS[0::2]) + 3


def dusty():
    clip = moving_picture(16, 64, 96).clone()
    for time, frame in enumerate(clip):
        frame[:, 3 * time + 4 : 3 * time + 8, 37 * time % 90 :][..., :4] = 1
    return clip


def shaky():
    corners = torch.randint(11, (16, 2), generator=seeded())
    return torch.stack([moving_picture(1, 74, 106)[0, :, top:, left:][:, :64, :96] for top, left in corners])


DAMAGED = {
    "--field-order": lambda: woven(0),
    "--dust": dusty,
    "--deflicker": lambda: moving_picture(16, 64, 96) * (0.9 + 0.05 * torch.randn(16, 1, 1, 1, generator=seeded())),
    "--stabilise": shaky,
    None: lambda: Noise(0.04)(FIELDS, generator=seeded()),
}


@pytest.mark.parametrize("option", DAMAGED)
def test_the_option_for_what_is_seen_is_named(capsys, tmp_path, option):
    source = make_video(tmp_path / "in.mkv", DAMAGED[option]())
    _, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--cadence", "keep", *FAST)
    warned = "".join(message for message in messages if "warning" in message)
    assert [name for name in DAMAGED if name and name in warned] == ([option] if option else [])


def test_a_pan_on_twos_is_no_shake_and_flicker_shows_through_repeats(capsys, tmp_path):
    source = make_video(
        tmp_path / "in.mkv",
        (FIELDS[:14] * (0.8 + 0.1 * (torch.arange(14) % 2))[:, None, None, None]).repeat_interleave(2, 0),
    )
    messages = "".join(run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *FAST)[2])
    assert "--deflicker" in messages
    assert "--stabilise" not in messages


def test_the_summary_counts_specks_and_scratches_in_a_clip_shorter_than_the_delay(capsys, tmp_path):
    clip = 0.2 + 0.5 * moving_picture(10, 128, 128, speed=2)
    clean = make_video(tmp_path / "clean.mkv", clip)
    for time, frame in enumerate(clip):
        frame[..., 40 + round(0.3 * time)] = frame[..., 100] = 0
        for row in (20, 60, 100):
            frame[:, row + 23 * time % 20 :, 55 + 13 * time % 35 :][:, :3, :3] = 1

    def summary(source, *options):
        return summary_in(run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--overwrite", *options, *FAST)[2])

    words = summary(make_video(tmp_path / "in.mkv", clip), "--dust", "--scratches")
    counts = re.search(r"took out (\S+) specks and (\S+) scratches a picture", words).groups()
    gone = (read_video(tmp_path / "out.mkv")[clip == 1] < 0.85).float().mean()
    assert gone > 0.5
    assert [float(count) for count in counts] == pytest.approx([3 * float(gone), 2], abs=0.2)
    assert "It took out no scratches." in summary(clean, "--scratches")


def test_rolling_credits_are_not_taken_for_dust(capsys, tmp_path):
    page = torch.zeros(3, 160, 96)
    page[:, 4::16, 8:60] = 1
    page[:, 10::16, 70::6] = 1
    source = make_video(tmp_path / "in.mkv", torch.stack([page[:, 5 * time :][:, :64] for time in range(16)]))
    _, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *FAST)
    assert "--dust" not in "".join(messages)


def test_dust_and_flicker_go_from_a_film_whose_frames_repeat(capsys, tmp_path):
    order = [index * 2 // 3 for index in range(24)]
    gains = 0.8 + 0.1 * (torch.arange(16) % 2)[:, None, None, None]
    source = make_video(tmp_path / "in.mkv", (dusty() * gains)[order])
    options = ("--dust", "--dust-strength", 1.5, "--deflicker", *FAST)
    assert run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *options)[0] == 0
    clean = 0.85 * moving_picture(16, 64, 96)[order]
    assert psnr(read_video(tmp_path / "out.mkv"), clean) > psnr(read_video(source), clean) + 5


def test_combing_that_starts_midway_is_named(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", torch.cat([FIELDS, FIELDS.flip(0), woven(0)]))
    _, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--cadence", "keep", *FAST)
    assert any("--field-order" in message for message in messages)


def test_a_dark_ramp_does_not_band(capsys, tmp_path):
    ramp = np.linspace(24, 30, 384)
    planes = np.full((12, 96, 384), 128, np.uint8)
    planes[:, :64] = (ramp + np.random.default_rng(0).normal(0, 2, (12, 64, 384))).round()
    source = tmp_path / "in.mkv"
    make_video(source, [av.VideoFrame.from_ndarray(plane, "yuv420p") for plane in planes], codec="ffv1")
    run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--lossless")
    error = np.mean([frame.to_ndarray()[:64] for frame in decoded(tmp_path / "out.mkv")[6:]], (0, 1)) - ramp
    staircase = ramp.round() - ramp
    assert abs(error @ staircase) < 0.25 * staircase @ staircase


def test_strong_noise_is_not_taken_for_dust(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", Noise(0.2)(0.3 * moving_picture(16, 128, 128) ** 4, generator=seeded()))
    _, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *FAST)
    assert "--dust" not in "".join(messages)

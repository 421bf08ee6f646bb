"""What `pkf restore` says is true of its output, and its refusals name their cause."""

import pytest
import torch
from footage import decoded, make_video, moving_picture, run
from helpers import seeded

from pkf_torch.learning import fit_pairs

FAST = ("--preset", "fast")


@pytest.mark.parametrize(
    ("options", "invented", "count"),
    [
        (("--field-order", "tff"), "6-7, 12-13", 14),
        (("--field-order", "tff", "--deinterlace", "frame"), "3, 6", 7),
        (("--fps", 60), "5-7, 11-13", 14),
    ],
)
def test_frames_are_counted_in_the_output(capsys, tmp_path, options, invented, count):
    source, out = make_video(tmp_path / "in.mp4", moving_picture(6, 32, 32)), tmp_path / "out.mkv"
    messages = run(capsys, "restore", source, "-o", out, "--fill", 3, "--extend", 1, *options, *FAST)[2]
    assert len(decoded(out)) == count
    assert messages[-2].endswith(f": {invented}.")
    assert f": {count} frames," in messages[-1]


def test_a_gif_keeps_50_frames_of_60_and_says_so(capsys, tmp_path):
    source, out = make_video(tmp_path / "in.mp4", moving_picture(18, 16, 16), rate=60), tmp_path / "out.gif"
    messages = run(capsys, "restore", source, "-o", out, "--strength", 0, *FAST)[2]
    assert len(decoded(out)) == 15
    assert any("keeps 15 of 18" in message for message in messages)


@pytest.mark.parametrize("start", [1, 100])
def test_a_start_past_the_end_is_named(capsys, tmp_path, start):
    source = make_video(tmp_path / "in.mp4", moving_picture(3, 16, 16))
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--start", start, *FAST)
    assert code
    assert "--start" in messages[-1]


def test_a_model_of_latents_is_called_the_wrong_kind(capsys, tmp_path):
    model = tmp_path / "latents.safetensors"
    fit_pairs(torch.randn(20, 4, generator=seeded()).cumsum(0), rank=2).save(model)
    source = make_video(tmp_path / "in.mp4", moving_picture(3, 16, 16))
    assert "wrong kind" in run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--model", model)[2][-1]

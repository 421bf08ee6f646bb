"""Which preset the command takes, and the best one on the kinds of file that need care."""

import av
import pytest
import torch
from footage import decoded, make_video, moving_picture, run
from networks import tiny_best

from pkf_torch.cli import devices, restore
from pkf_torch.video import Noise, Restorer, read_video, restorer
from pkf_torch.video.files.formats import samples_of
from pkf_torch.video.jobs import segments
from pkf_torch.video.models.recurrent import model

CLIP = Noise(0.05)(moving_picture(6, 16, 32), generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def _tiny_best(tmp_path_factory, monkeypatch):
    path, shipped = tmp_path_factory.mktemp("best") / "best", restorer.shipped_file
    tiny_best().save(path)
    monkeypatch.setattr(restorer, "shipped_file", lambda preset: path if preset == "best" else shipped(preset))


def as_on_cuda(monkeypatch):
    monkeypatch.setattr(restore, "usual_preset", lambda device: devices.usual_preset(torch.device("cuda")))


@pytest.mark.parametrize(
    ("has_cuda", "options", "preset", "names_best"),
    [
        (False, [], "balanced", True),
        (True, [], "best", False),
        (True, ["--preset", "default"], "balanced", False),
        (False, ["--preset", "best"], "best", False),
    ],
)
def test_it_says_which_preset_ran(capsys, tmp_path, monkeypatch, has_cuda, options, preset, names_best):
    if has_cuda:
        as_on_cuda(monkeypatch)
    source = make_video(tmp_path / "in.mkv", CLIP[:2])
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *options)
    assert code == 0
    assert f"with the {preset} preset" in " ".join(messages)
    assert any("--preset best" in line for line in messages) == names_best


def test_frames_too_large_for_best_get_balanced_unless_it_was_asked_for(capsys, tmp_path, monkeypatch):
    as_on_cuda(monkeypatch)
    monkeypatch.setattr(model, "MOST_PIXELS", 100)
    command = ("restore", make_video(tmp_path / "in.mkv", CLIP[:2]), "-o", tmp_path / "out.mkv")
    code, _, messages = run(capsys, *command, "--preset", "best")
    assert (code, (tmp_path / "out.mkv").exists()) == (1, False)
    assert "choose the balanced preset" in messages[-1]
    code, _, messages = run(capsys, *command)
    assert code == 0
    assert "with the balanced preset" in messages[-1]


def test_a_resumed_job_keeps_the_preset_that_it_began_with(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_FRAMES", 3)
    command = ("restore", make_video(tmp_path / "in.mkv", CLIP), "--resume", "--lossless", "-o")
    with monkeypatch.context() as patch:
        as_on_cuda(patch)
        run(capsys, *command, tmp_path / "whole.mkv")
        patch.setattr(segments.Segments, "join", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert run(capsys, *command, tmp_path / "out.mkv")[0] == 130
    code, _, messages = run(capsys, *command, tmp_path / "out.mkv")
    assert code == 0
    assert "with the best preset" in " ".join(messages)
    assert not any("--preset best" in line for line in messages)
    assert torch.equal(read_video(tmp_path / "out.mkv"), read_video(tmp_path / "whole.mkv"))


@pytest.mark.parametrize("pixels", ["gray16le", "yuva420p", "yuv420p10le"])
def test_grey_alpha_and_hdr(capsys, tmp_path, pixels):
    def as_hlg(stream):
        stream.codec_context.color_primaries, stream.codec_context.color_trc = 9, 18

    clip = torch.cat([CLIP, CLIP[:, :1].flip(2)], 1)[:3, : 4 if "a4" in pixels else 3]
    source = make_video(
        tmp_path / "in.mkv", clip, codec="ffv1", pixels=pixels, prepare=as_hlg if "10" in pixels else None
    )

    def planes(name, *options):
        assert run(capsys, "restore", source, "-o", tmp_path / name, "--preset", "best", "--lossless", *options)[0] == 0
        with av.open(str(tmp_path / name)) as file:
            assert (file.streams.video[0].codec_context.color_trc == 18) == ("10" in pixels)
        return planes_in(tmp_path / name)

    def planes_in(path):
        frames = decoded(path)
        assert frames[0].format.name == pixels
        return [samples_of(plane, frames[-1].format).tolist() for plane in frames[-1].planes]

    given = planes_in(source)
    assert planes("same.mkv", "--strength", "0") == given
    restored = planes("restored.mkv")
    assert restored[0] != given[0]
    assert restored[3:] == given[3:]


@pytest.mark.parametrize("preset", ["best", "balanced", "fast"])
def test_weights_that_overflow_give_an_error_and_no_output(capsys, tmp_path, preset):
    wild = Restorer.pretrained(preset=preset)
    for weight in wild.parameters():
        weight.mul_(1e15)
    wild.save(tmp_path / "model")
    source = make_video(tmp_path / "in.mkv", CLIP[:3])
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--model", tmp_path / "model")
    assert code == 1
    assert "overflow" in messages[-1]
    assert not (tmp_path / "out.mkv").exists()

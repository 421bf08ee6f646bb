"""`pkf restore --enhancer`, where it meets files."""

import os

import pytest
import torch
from footage import restore_to, run
from safetensors.torch import save_file
from samples import FRAMES, HEIGHT, WIDTH, make_sample, tiny_enhancer

from pkf_torch.metrics import psnr
from pkf_torch.video import Restorer, read_video
from pkf_torch.video.enhancer import Enhancer
from pkf_torch.video.jobs import segments


@pytest.fixture
def enhancer(tmp_path):
    return make_sample(tmp_path / "enhancer.safetensors")


def test_the_command_gives_what_python_does_at_its_default_realism(capsys, tmp_path, enhancer):
    source = make_sample(tmp_path / "frames")
    restore_to(capsys, source, tmp_path / "out.mkv", "--enhancer", enhancer, "--lossless")
    expected = Restorer.pretrained(preset="fast", enhancer=enhancer, realism=0.8)(read_video(source))
    assert psnr(read_video(tmp_path / "out.mkv"), expected) > 50


@pytest.mark.parametrize("scale", [1, 2])
def test_it_sees_each_moment_of_interlaced_video_once_and_whole(capsys, tmp_path, enhancer, monkeypatch, scale):
    seen = []
    call = Enhancer.__call__
    monkeypatch.setattr(Enhancer, "__call__", lambda self, x: seen.append(x.shape) or call(self, x))
    restore_to(
        capsys, make_sample(tmp_path / "tape.avi"), tmp_path / "out.mkv", "--enhancer", enhancer, "--scale", scale
    )
    assert seen == [(1, 3, HEIGHT, WIDTH)] * 2 * FRAMES
    assert read_video(tmp_path / "out.mkv").shape == (2 * FRAMES, 3, scale * HEIGHT, scale * WIDTH)


def test_its_file_is_never_replaced(capsys, tmp_path):
    # Weights from torch.save may have any name.
    path = tmp_path / "weights.mkv"
    torch.save(tiny_enhancer().state_dict(), path)
    before = path.read_bytes()
    code, _, messages = run(
        capsys, "restore", make_sample(tmp_path / "in.mp4"), "-o", path, "--enhancer", path, "--overwrite"
    )
    assert code == 1
    assert "input" in messages[-1]
    assert path.read_bytes() == before


def test_a_run_is_not_resumed_with_other_weights(capsys, tmp_path, enhancer, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ("restore", make_sample(tmp_path / "in.mp4"), "-o", tmp_path / "out.mkv", "--preset", "fast")
    command += ("--enhancer", enhancer, "--resume")
    with monkeypatch.context() as patch:
        patch.setattr(segments.Segments, "join", interrupt)
        assert run(capsys, *command)[0] == 130
    weights, stat = tiny_enhancer().state_dict(), enhancer.stat()

    def save(gain):
        save_file({name: gain * weight for name, weight in weights.items()}, enhancer)
        os.utime(enhancer, ns=(stat.st_atime_ns, stat.st_mtime_ns))

    save(2)
    code, _, messages = run(capsys, *command)
    assert code == 1
    assert "set of weights" in messages[-1]
    save(1)
    assert run(capsys, *command)[0] == 0

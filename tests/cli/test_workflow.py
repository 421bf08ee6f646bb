"""Parts of clips, previews, pipes, frame sequences, and runs that are stopped and taken up again."""

import os
import re
import signal
import stat
import subprocess
import sys
import threading
import time

import av
import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, other_tracks, run, sound, summary_in, to_bytes
from helpers import seeded
from PIL import Image, ImageCms

from pkf_torch.metrics import psnr
from pkf_torch.video import Noise, Restorer, read_video, write_video
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.jobs import segments

FAST = ("--preset", "fast")
PKF = [sys.executable, "-m", "pkf_torch"]
CLEAN = moving_picture(100, 32, 48)
NOISY = Noise(0.06)(CLEAN, generator=seeded())


@pytest.fixture
def source(tmp_path):
    def short_groups(stream):
        stream.codec_context.options = {"crf": "4", "g": "12", "x264-params": "open-gop=1"}

    return make_video(tmp_path / "in.mkv", NOISY, rate=200, prepare=short_groups, extra=sound)


def test_a_part_is_what_the_whole_run_gives(capsys, tmp_path, source):
    options = ("--lossless", "--realism", 1, "--lookahead", 1)
    run(capsys, "restore", source, "-o", tmp_path / "whole.mkv", *options)
    _, _, messages = run(
        capsys, "restore", source, "-o", tmp_path / "part.mkv", "--start", "0:0.45", "--duration", 0.03, *options
    )
    assert " 6 frames" in summary_in(messages)
    assert psnr(read_video(tmp_path / "part.mkv"), read_video(tmp_path / "whole.mkv")[90:96]) > 52
    assert decoded(tmp_path / "part.mkv")[0].time == 0
    whole, part = (other_tracks(tmp_path / name)[0][3] for name in ("whole.mkv", "part.mkv"))
    assert part in (whole[22:23], whole[22:24], whole[23:24])
    assert run(capsys, "restore", source, "-o", tmp_path / "late.mkv", "--start", 9, *FAST)[0] == 1


def test_a_preview_of_several_strengths(capsys, tmp_path, source):
    options = ("--preview", "--start", 0.1, "--duration", 0.02, "--lossless", "--zoom", 2, "--centre", "0,0", *FAST)
    assert run(capsys, "restore", source, "-o", tmp_path / "a.mkv", "--strengths", "0,1", "--removed", *options)[0] == 0
    preview = read_video(tmp_path / "a.mkv")
    assert preview.shape == (4, 3, 2 * (32 + 14), 3 * 50 - 2)
    top, bottom = (row[..., 14::2, :].unfold(3, 48, 50)[..., ::2].movedim(3, 0) for row in preview.chunk(2, 2))
    assert psnr(top[0], read_video(source)[20:24, :, :16, :24]) > 45
    assert torch.equal(top[1], top[0])
    assert psnr(top[2], CLEAN[20:24, :, :16, :24]) > psnr(top[0], CLEAN[20:24, :, :16, :24]) + 1
    assert psnr(bottom[2], (0.5 + 4 * (top[0] - top[2])).clamp(0, 1)) > 40
    assert "without --preview" in run(capsys, "restore", source, "-o", tmp_path / "b.mkv", "--zoom", 2)[2][0]


@pytest.mark.parametrize("name", ["out.mp4", "frames"])
def test_a_stopped_run_carries_on_where_it_was(capsys, tmp_path, source, monkeypatch, name):
    monkeypatch.setattr(segments, "SEGMENT_FRAMES", 20)
    convert, calls = Converter.to_frame, []

    def stop_late(*arguments):
        calls.append(1)
        if len(calls) == 90:
            raise KeyboardInterrupt
        return convert(*arguments)

    monkeypatch.setattr(Converter, "to_frame", stop_late)
    command = ("restore", source, "-o", tmp_path / name, "--resume", "--lossless", *FAST)
    assert "the same command carries on" in run(capsys, *command)[2][-1]
    assert "another --strength" in run(capsys, *command, "--strength", 2)[2][-1]
    times = source.stat()
    os.utime(source, ns=(0, 0))
    assert "another source" in run(capsys, *command)[2][-1]
    os.utime(source, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "in this run, 20 frames" in run(capsys, *command)[2][-1]
    assert set(tmp_path.iterdir()) == {source, tmp_path / name}

    run(capsys, "restore", source, "-o", tmp_path / f"whole {name}", "--lossless", *FAST)
    resumed, whole = (read_video(tmp_path / path) for path in (name, f"whole {name}"))
    errors = [10 * (clip - CLEAN).square().mean((1, 2, 3)).log10() for clip in (resumed, whole)]
    assert (errors[0] - errors[1]).abs().max() < 0.1
    if name != "frames":
        assert other_tracks(tmp_path / name) == other_tracks(tmp_path / f"whole {name}")
        assert [frame.time for frame in decoded(tmp_path / name)] == [frame.time for frame in decoded(source)]


@pytest.mark.parametrize("is_shipped", [True, False])
def test_a_stopped_run_does_not_carry_on_with_other_weights(capsys, tmp_path, source, monkeypatch, is_shipped):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model, restorer = tmp_path / "model", Restorer.pretrained(preset="fast")
    restorer.save(model)
    monkeypatch.setattr(Restorer, "pretrained", lambda preset, **options: Restorer.load(model, **options))
    monkeypatch.setattr(Converter, "to_frame", interrupt)
    command = ("restore", source, "-o", tmp_path / "out.mp4", "--resume", *([] if is_shipped else ["--model", model]))
    assert [run(capsys, *command)[0] for _ in range(2)] == [130, 130]
    times = model.stat()
    next(restorer.parameters()).view(-1)[0] += 1
    restorer.save(model)
    os.utime(model, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "another set of weights" in run(capsys, *command)[2][-1]


def test_a_preview_reports_each_strength_and_advises_none_of_them(capsys, tmp_path):
    (tmp_path / "clips").mkdir()
    make_video(tmp_path / "clips/a.mkv", torch.full((3, 3, 32, 32), 0.5))
    command = ("restore", tmp_path / "clips", "-o", tmp_path / "out", "--preview", "--strengths", "0.5,1,2", *FAST)
    message = run(capsys, *command)[2][-1]
    assert re.findall(r"at strength ([\d.]*\d)", message) == ["0.5", "1", "2"]
    assert "try --strength 4" in message
    assert "--overwrite" in run(capsys, *command)[2][-1]


def test_pipes_in_and_out_say_nothing_when_quiet(tmp_path):
    write_video(tmp_path / "in.y4m", NOISY[:5])
    given = (tmp_path / "in.y4m").read_bytes()
    result = subprocess.run(
        [*PKF, "restore", "-", "-o", "-", "-q", "--strength", "0", *FAST], input=given, capture_output=True
    )
    assert (result.returncode, result.stderr) == (0, b"")
    assert result.stdout.partition(b"\n")[2] == given.partition(b"\n")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX files")
def test_a_fifo_and_a_link_are_written_through_and_a_mode_is_kept(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", NOISY[:3])
    os.mkfifo(tmp_path / "fifo")
    reader = threading.Thread(
        target=lambda: (tmp_path / "read.y4m").write_bytes((tmp_path / "fifo").read_bytes()), daemon=True
    )
    reader.start()
    assert run(capsys, "restore", source, "-o", tmp_path / "fifo", *FAST)[0] == 0
    reader.join()
    assert len(read_video(tmp_path / "read.y4m")) == 3
    private, link = tmp_path / "private.mp4", tmp_path / "link.mp4"
    private.touch(0o600)
    link.symlink_to(private)
    assert run(capsys, "restore", source, "-o", link, "--overwrite", *FAST)[0] == 0
    assert (link.is_symlink(), stat.S_IMODE(private.stat().st_mode), len(decoded(private))) == (True, 0o600, 3)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_losing_the_terminal_leaves_nothing_behind(tmp_path, source):
    def as_in_a_terminal():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    command = [*PKF, "restore", source, "-o", tmp_path / "out.mp4", "--extend", "5000"]
    with subprocess.Popen(command, preexec_fn=as_in_a_terminal, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob(".pkf-partial-*/lock")):
            time.sleep(0.02)
        process.send_signal(signal.SIGHUP)
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [source])


@pytest.mark.parametrize(("suffix", "codec", "pixels"), [(".tif", "tiff", "rgb48le"), (".dpx", "dpx", "gbrp10le")])
def test_a_sequence_keeps_its_depth_and_its_names(capsys, tmp_path, suffix, codec, pixels):
    folder, out = tmp_path / "in", tmp_path / "out"
    folder.mkdir()
    out.mkdir()
    (out / ".DS_Store").touch()
    names = [f"reel1_{86400 + index:07}{suffix}" for index in range(2)]
    for name in names:
        encoder = av.CodecContext.create(codec, "w")
        encoder.width, encoder.height, encoder.pix_fmt = 12, 8, pixels
        frame = av.VideoFrame.from_ndarray(
            np.random.default_rng(0).integers(0, 2**16, (8, 12, 3), np.uint16), "rgb48le"
        )
        (folder / name).write_bytes(bytes(encoder.encode(frame.reformat(format=pixels))[0]))
    assert run(capsys, "restore", folder, "-o", out, "--keep-names", "--strength", 0, *FAST)[0] == 0
    assert sorted(path.name for path in out.iterdir()) == names
    assert torch.equal(read_video(out), read_video(folder))
    assert len(read_video(out).unique()) > 200


def test_pages_animations_and_a_grey_first_frame(capsys, tmp_path):
    pictures = [Image.fromarray(array) for array in to_bytes(CLEAN[:30:10])]
    for name in ("pages.tif", "moving.webp"):
        pictures[0].save(tmp_path / name, save_all=True, append_images=pictures[1:], lossless=True, duration=50)
        assert psnr(read_video(tmp_path / name), CLEAN[:30:10]) > 50
    (tmp_path / "in").mkdir()
    pictures[0].convert("L").save(tmp_path / "in/1.png")
    pictures[1].save(tmp_path / "in/2.png")
    run(capsys, "restore", tmp_path / "in", "-o", tmp_path / "out", "--strength", 0, *FAST)
    assert psnr(read_video(tmp_path / "out")[1:], CLEAN[10:11]) > 50


def test_what_is_not_carried_is_named(capsys, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (8, 8), "white").save(tmp_path / "in.png", icc_profile=profile)
    assert "ICC profile" in run(capsys, "restore", tmp_path / "in.png", "-o", tmp_path / "out.gif", *FAST)[2][0]

    def tag(container):
        container.metadata["com.apple.quicktime.make"] = "Apple"
        return list

    source = make_video(tmp_path / "in.mkv", CLEAN[:2], extra=tag)
    assert "camera's tags" in run(capsys, "restore", source, "-o", tmp_path / "out.avi", *FAST)[2][0]
    assert len(run(capsys, "restore", source, "-o", tmp_path / "out.mov", *FAST)[2]) == 1
    with av.open(str(tmp_path / "out.mov")) as container:
        assert "Apple" in container.metadata.values()
    mask = ("--mask", tmp_path / "in.png", "--overwrite")
    assert "is the input" in run(capsys, "restore", source, "-o", tmp_path / "in.png", *mask)[2][0]


@pytest.mark.parametrize(("name", "codec", "pixels"), [("in.ts", "libx264", "yuv420p"), ("in.gif", "gif", "rgb8")])
def test_a_zeroed_middle_is_named(capsys, tmp_path, name, codec, pixels):
    path = make_video(tmp_path / name, NOISY[:20], codec=codec, pixels=pixels)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 2000] = bytes(2000)
    path.write_bytes(data)
    code, _, messages = run(capsys, "restore", path, "-o", tmp_path / "out.mp4", "--quiet", *FAST)
    # A broadcast goes on after its hole, and a GIF cannot.
    assert (code, "damaged" in messages[0]) == ((0, True) if name == "in.ts" else (1, False))


def test_a_change_of_size_is_refused_before_any_work(capsys, tmp_path, monkeypatch):
    parts = [make_video(tmp_path / "part.ts", CLEAN[:12, :, :height]).read_bytes() for height in (32, 16)]
    (tmp_path / "in.ts").write_bytes(b"".join(parts))
    monkeypatch.setattr(Restorer, "step", None)
    assert "changes size at frame 12" in run(capsys, "restore", tmp_path / "in.ts", "-o", tmp_path / "out.mp4")[2][-1]


def test_a_folder_names_what_it_leaves_and_goes_on_without_memory(capsys, tmp_path, monkeypatch):
    folder = tmp_path / "clips"
    (folder / "more").mkdir(parents=True)
    make_video(folder / "a.ts", CLEAN[:2]).rename(folder / "a.m2t")
    make_video(folder / "b.mkv", CLEAN[:2, :, :16])
    step = Restorer.step
    monkeypatch.setattr(
        Restorer,
        "step",
        lambda self, y, *rest, **more: (torch.empty(2**58 * (y.shape[1] == 32)), step(self, y, *rest, **more))[1],
    )
    code, _, messages = run(capsys, "restore", folder, "-o", tmp_path / "out", *FAST)
    assert code == 1
    assert "left alone: more/" in messages[0]
    assert any("a.m2t was not restored: there is not enough memory" in message for message in messages)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b.mkv"]
    (folder / "a.m2t.mp4").touch()
    assert "would both be written" in run(capsys, "restore", folder, "-o", tmp_path / "other")[2][-1]


def test_write_video_takes_a_codec_a_quality_and_half_precision(tmp_path):
    for crf in (10, 45):
        write_video(tmp_path / f"{crf}.mkv", NOISY[:3], codec="vp9", crf=crf)
    assert (tmp_path / "10.mkv").stat().st_size > 1.5 * (tmp_path / "45.mkv").stat().st_size
    write_video(tmp_path / "half.mp4", torch.full((1, 3, 256, 256), 0.9).half())
    assert read_video(tmp_path / "half.mp4").mean() == pytest.approx(0.9, abs=0.01)
    with pytest.raises(ValueError, match="rate is 0"):
        write_video(tmp_path / "still.mp4", NOISY, rate=0)
    with pytest.raises(ValueError, match="frames is 0"):
        read_video(tmp_path / "half.mp4", frames=0)

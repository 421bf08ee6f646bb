"""A mistake gets one line, and nothing is lost."""

import errno
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import av
import numpy as np
import pytest
import tifffile
import torch
from footage import decoded, grey_frames, make_video, moving_picture, run, sound
from safetensors.torch import save_file

from pkf_torch.cli import main
from pkf_torch.cli.devices import choose_device
from pkf_torch.video import DynamicTexture, Restorer
from pkf_torch.video.files import muxing
from pkf_torch.video.files.pixels import Converter


@pytest.fixture
def source(tmp_path):
    return make_video(tmp_path / "in.mp4", moving_picture(6, 32, 32))


def refused(capsys, *arguments):
    code, output, messages = run(capsys, *arguments)
    assert code != 0
    assert (output, len(messages)) == ("", 1)
    return messages[0]


def audio_only(path):
    with av.open(str(path), "w") as container:
        container.mux(sound(container)())


BAD_FILES = {
    "missing.mp4": (lambda path: None, "does not exist"),
    "empty.mp4": (lambda path: path.touch(), "is empty"),
    "words.mp4": (lambda path: path.write_text("not a video\n" * 500), "not a video"),
    "words.txt": (lambda path: path.write_text("not a video\n" * 500), "not a video"),
    "sound.mp4": (audio_only, "only audio"),
    "folder": (lambda path: path.mkdir(), "no pictures"),
}


@pytest.mark.parametrize("name", BAD_FILES)
@pytest.mark.parametrize("command", [["restore"], ["degrade"], ["demo"], ["fit", "--kind", "texture"]])
def test_an_input_that_is_no_video(capsys, tmp_path, name, command):
    make, cause = BAD_FILES[name]
    make(tmp_path / name)
    message = refused(capsys, *command, tmp_path / name, "-o", tmp_path / "out.mp4")
    assert name in message
    assert cause in message
    assert not (tmp_path / "out.mp4").exists()


@pytest.mark.parametrize(
    ("output", "options", "cause"),
    [
        ("nowhere/out.mp4", [], "does not exist"),
        ("out.xyz", [], "unknown type"),
        ("in.mp4", ["--overwrite"], "is the input"),
        (".", ["--overwrite"], "is the input"),
        ("earlier.mp4", [], "--overwrite"),
        ("earlier.mp4", ["--overwrite", "--codec", "nonsense"], "unknown"),
        ("out.webm", ["--codec", "h264"], "cannot write"),
        ("out.png", [], "one frame"),
        ("out.mp4", ["--crf", "99"], "--crf"),
        ("out.mp4", ["--realism", "nan"], "--realism"),
        ("out.mp4", ["--sigma", "-1"], "--sigma"),
        ("out.mp4", ["--fill", "0-20"], "no past"),
        ("out.mp4", ["--mask", "1,2,3"], "not a box"),
        ("out.mp4", ["--mask", "40,40,3,3"], "nothing of the 32×32"),
        ("out.mp4", ["--device", "abacus"], "no device"),
        ("out.mp4", ["--rate", "25"], "only to a folder"),
    ],
)
def test_a_bad_output_or_option_changes_nothing(capsys, tmp_path, source, output, options, cause):
    (tmp_path / "earlier.mp4").write_text("earlier work")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in refused(capsys, "restore", source, "-o", tmp_path / output, *options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("kind", "flag"), [("scene", "--size"), ("scene", "--steps"), ("restorer", "--latents"), ("texture", "--steps")]
)
def test_an_option_that_would_have_no_effect_is_refused(capsys, tmp_path, source, kind, flag):
    message = refused(capsys, "fit", source, "--kind", kind, "-o", tmp_path / "model", flag, 32)
    assert f"{flag} does not apply to --kind {kind}" in message
    assert "--size does not apply" in refused(capsys, "demo", "--model", source, "-o", tmp_path / "demo", "--size=32")


@pytest.mark.parametrize("accident", [KeyboardInterrupt(), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))])
def test_an_interruption_leaves_the_earlier_output(capsys, tmp_path, source, monkeypatch, accident):
    output, convert, calls = tmp_path / "out.mp4", Converter.to_frame, []
    output.write_text("earlier work")

    def fail_later(*arguments):
        calls.append(1)
        if len(calls) > 3:
            raise accident
        return convert(*arguments)

    monkeypatch.setattr(Converter, "to_frame", fail_later)
    refused(capsys, "restore", source, "-o", output, "--overwrite")
    assert output.read_text() == "earlier work"
    assert set(tmp_path.iterdir()) == {source, output}


def test_no_output_is_left_empty_or_fused_the_wrong_way_round(capsys, tmp_path, source):
    assert "no frames" in refused(capsys, "degrade", source, "-o", tmp_path / "out.mkv", "--drop", "0-9")
    run(capsys, "degrade", source, "-o", tmp_path / "noisy.mkv", "--lossless", "--sigma", 45)
    assert "blurred one first" in refused(capsys, "fuse", tmp_path / "noisy.mkv", source, "-o", tmp_path / "out.mkv")
    assert not (tmp_path / "out.mkv").exists()


CUT_FILES = {
    "in.mkv": {"codec": "ffv1"},
    "live.webm": {"codec": "libvpx", "container_options": {"live": "1"}},
    "in.ogv": {"codec": "libvpx", "container_options": {"page_duration": "100000"}},
    "in.avi": {"codec": "mpeg4"},
    "in.ts": {"codec": "mpeg2video"},
    "in.gif": {"codec": "gif", "pixels": "rgb8"},
}


@pytest.mark.parametrize("name", CUT_FILES)
def test_what_decodes_of_a_cut_file_is_restored_and_the_command_fails(capsys, tmp_path, name):
    source = make_video(tmp_path / name, torch.rand(12, 3, 48, 48), **CUT_FILES[name])
    command = ("restore", source, "--preset", "fast", "--strength", 0, "--quiet", "--overwrite", "-o")
    assert run(capsys, *command, tmp_path / "out.mp4") == (0, "", [])
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 3 // 4 - 1])
    assert "cut short" in refused(capsys, *command, tmp_path / "out.mp4", *["--resume"] * (name == "in.mkv"))
    assert 1 < len(decoded(tmp_path / "out.mp4")) < 12


@pytest.mark.parametrize("live", ["0", "1"])
@pytest.mark.parametrize("filler", [b"\0", b"\x6b", b"\xa3\x20\x9f"])
def test_a_hole_in_a_matroska_file_is_named(capsys, tmp_path, filler, live):
    options = {"live": live, "cluster_time_limit": "100"}
    source = make_video(tmp_path / "in.mkv", torch.rand(16, 3, 32, 32), codec="ffv1", container_options=options)
    command = (
        "restore",
        source,
        "--preset",
        "fast",
        "--strength",
        0,
        "--quiet",
        "--overwrite",
        "-o",
        tmp_path / "o.mkv",
    )
    assert run(capsys, *command) == (0, "", [])
    with av.open(str(source)) as container:
        packet = [bytes(packet) for packet in container.demux() if packet.size][6]
    data = source.read_bytes()
    # Its block's header takes seven bytes.
    start = data.index(packet) - 7
    source.write_bytes(data[:start] + (filler * 6)[:6] + data[start + 6 :])
    code, _, messages = run(capsys, *command)
    assert len(decoded(tmp_path / "o.mkv")) < 16
    assert (code, ["is damaged" in message for message in messages]) == (0, [True])


def test_an_avi_that_was_written_to_a_pipe_is_not_called_cut(capsys, tmp_path):
    with (tmp_path / "in.avi").open("wb") as file, av.open(SimpleNamespace(write=file.write), "w", "avi") as output:
        stream = output.add_stream("mpeg4", 25, width=32, height=32)
        output.mux([packet for frame in (*grey_frames(np.zeros((3, 32, 32))), None) for packet in stream.encode(frame)])
    assert run(capsys, "restore", tmp_path / "in.avi", "-o", tmp_path / "out.mp4", "--preset", "fast")[0] == 0


@pytest.mark.parametrize("place", [(Converter, "to_tensor"), (Restorer, "step"), (muxing, "configure")])
@pytest.mark.parametrize("is_batch", [False, True])
def test_a_bug_of_ours_shows_its_traceback(tmp_path, source, monkeypatch, place, is_batch):
    monkeypatch.setattr(*place, lambda *arguments, **options: int("a bug"))
    paths = (tmp_path, tmp_path / "out") if is_batch else (source, tmp_path / "out.mp4")
    with pytest.raises(ValueError, match="a bug"):
        main(["restore", str(paths[0]), "-o", str(paths[1]), "--preset", "fast"])


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_a_library_that_chokes_on_a_users_file_shows_none(capsys, tmp_path, kind):
    path = tmp_path / "pages.tif"
    tifffile.imwrite(path, np.ones((5, 16, 16, 3), kind), photometric="rgb", compression="zlib")
    with tifffile.TiffFile(path) as file:
        starts = [page.dataoffsets[0] for page in file.pages]

    def spoil(page):
        with path.open("r+b") as file:
            file.seek(starts[page])
            file.write(bytes(8))

    spoil(3)
    code, _, messages = run(capsys, "restore", path, "-o", tmp_path / "out.mkv", "--preset", "fast")
    assert (code, len(decoded(tmp_path / "out.mkv"))) == (1, 3)
    assert "cut short" in messages[-1]
    spoil(0)
    assert "damaged" in refused(capsys, "restore", path, "-o", tmp_path / "other.mkv")


def test_an_output_that_another_run_is_writing_is_refused(capsys, tmp_path, source, monkeypatch):
    step, second = Restorer.step, []

    def start_another(*arguments, **options):
        monkeypatch.setattr(Restorer, "step", step)
        second.extend(refused(capsys, *command[:6], *more) for more in ([], ["--resume"]))
        return step(*arguments, **options)

    for name, options in [("a.mp4", []), ("b.mp4", ["--resume"])]:
        command = ("restore", source, "-o", tmp_path / name, "--preset", "fast", *options)
        monkeypatch.setattr(Restorer, "step", start_another)
        assert run(capsys, *command)[0] == 0
        assert all("another run is writing" in second.pop() for _ in range(2))
        assert len(decoded(tmp_path / name)) == 6


def header(**changes):
    return {"pkf_torch": json.dumps({"format_version": 1, "kind": "texture", "settings": {}} | changes)}


BAD_MODELS = {
    "does not exist": lambda path: path.unlink(),
    "damaged, or is not": lambda path: path.write_bytes(path.read_bytes()[:-50]),
    "not a pkf-torch model": lambda path: save_file({"weight": torch.ones(2)}, path),
    "upgrade": lambda path: save_file({}, path, header(format_version=99)),
    "do not make": lambda path: save_file({"mean": torch.ones(2)}, path, header()),
    "holds a restorer": lambda path: Restorer().save(path),
}


@pytest.mark.parametrize("cause", BAD_MODELS)
def test_a_bad_model_file(capsys, tmp_path, cause):
    path = tmp_path / "model.safetensors"
    DynamicTexture.fit(moving_picture(8, 16, 16), 2).save(path)
    BAD_MODELS[cause](path)
    assert cause in refused(capsys, "demo", "--model", path, "-o", tmp_path / "demo")


def test_help_does_not_load_torch():
    script = "import sys; sys.modules['torch'] = None; from pkf_torch.cli import main; main(['restore', '--help'])"
    assert b"--realism" in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout


def test_too_many_frames_to_fit_are_blamed(capsys, tmp_path, source):
    sizes = ("--size", 2048, "--latents", 16, "--fit-frames", 10000)
    assert "--fit-frames" in refused(capsys, "fit", source, "--kind", "texture", *sizes, "-o", tmp_path / "model")


def test_mps_is_taken_only_for_work_in_single_precision(capsys, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("mps", needs_double=False).type == "mps"
    assert "needs float64" in refused(capsys, "bench", "--device", "mps")

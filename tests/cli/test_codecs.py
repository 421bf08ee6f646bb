"""`--codec` takes any encoder that the installed FFmpeg library has."""

import av
import pytest
from footage import decoded, make_video, moving_picture, restore_to, run

from pkf_torch.metrics import psnr
from pkf_torch.video import read_video
from pkf_torch.video.files import encoding
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.files.pixels import Converter

PAN = moving_picture(4, 128, 256)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return make_video(tmp_path_factory.mktemp("codecs") / "in.ts", PAN, rate=25)


@pytest.mark.parametrize(
    ("encoder", "suffix", "codec"),
    [
        ("mpeg2video", ".ts", "mpeg2video"),
        ("mpeg4", ".mp4", "mpeg4"),
        ("mjpeg", ".mov", "mjpeg"),
        ("dnxhd", ".mov", "dnxhd"),
        ("libvpx", ".webm", "vp8"),
        ("libx264", ".mkv", "h264"),
    ],
)
def test_an_encoder_by_its_own_name_keeps_the_picture_and_its_times(capsys, tmp_path, source, encoder, suffix, codec):
    restore_to(capsys, source, out := tmp_path / f"out{suffix}", "--codec", encoder, "--strength", 0)
    with av.open(str(out)) as container:
        assert container.streams.video[0].codec.canonical_name == codec
    times = [frame.time for frame in decoded(out)]
    assert [time - times[0] for time in times] == pytest.approx([0, 0.04, 0.08, 0.12])
    assert psnr(read_video(out), read_video(source)) > 33


def test_an_exact_encoder_may_be_asked_to_be(capsys, tmp_path, source):
    restore_to(capsys, source, out := tmp_path / "out.avi", "--codec", "ffvhuff", "--strength", 0, "--lossless")
    assert all((a.to_ndarray() == b.to_ndarray()).all() for a, b in zip(decoded(out), decoded(source), strict=True))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("aac",), "unknown"),
        (("dvvideo",), "cannot encode 256×128"),
        (("mpeg4", "--crf", 20), "does not apply"),
        (("mpeg4", "--lossless"), "cannot be lossless"),
    ],
)
def test_what_an_encoder_cannot_do_is_refused_before_any_work(capsys, tmp_path, source, options, cause):
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--resume", "--codec", *options)
    assert (code, cause in messages[-1], list(tmp_path.iterdir())) == (1, True, [])


@pytest.mark.parametrize(
    ("encoder", "source", "pixels", "quality"),
    [("hevc_nvenc", "yuv420p10le", "p010le", "cq"), ("h264_qsv", "yuv420p", "nv12", "global_quality")],
)
def test_a_cards_encoder_is_given_its_own_format_and_quality(monkeypatch, encoder, source, pixels, quality):
    if encoder not in av.codecs_available:
        pytest.skip("this build of PyAV lacks it")
    monkeypatch.setattr(encoding, "check_opens", lambda *_: None)
    chosen = encoding.choose_encoder(".mkv", VideoInfo(256, 128, pixels=source), encoding.Encoding(encoder, crf=21))
    assert (chosen.pixels, chosen.options[quality]) == (pixels, "21")
    given, plain = (Converter().to_frame(PAN[0], name, Colour()) for name in (pixels, source))
    assert given.format.name == pixels
    assert [bytes(plane) for plane in given.reformat(format=source).planes] == [bytes(plane) for plane in plain.planes]

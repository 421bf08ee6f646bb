"""What `pkf restore` keeps of a file."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, other_tracks, run, sound, to_bytes
from PIL import Image

from pkf_torch.metrics import psnr
from pkf_torch.video import read_video

CLIP = moving_picture(5, 32, 48)


@pytest.fixture
def restore(capsys, tmp_path):
    def restore(source, name, *options):
        code, _, messages = run(capsys, "restore", source, "-o", tmp_path / name, "--sigma", 0, *options)
        assert code == 0, messages
        return tmp_path / name, " ".join(message for message in messages if "warning" in message)

    return restore


def samples(frame, plane=0):
    plane = frame.planes[plane]
    kind = np.uint8 if frame.format.components[0].bits == 8 else np.uint16
    return np.frombuffer(plane, kind).reshape(plane.height, -1)[:, : plane.width].astype(int)


def test_audio_tracks_and_subtitles_are_copied_in_their_order(restore, tmp_path):
    (tmp_path / "words.srt").write_text("1\n00:00:00,020 --> 00:00:00,120\nHéllo\n", encoding="utf-8")

    def extra(container):
        tracks = [sound(container, "aac", "eng"), sound(container, "flac", "fra")]
        with av.open(str(tmp_path / "words.srt")) as words:
            stream, cues = container.add_stream_from_template(words.streams[0]), [p for p in words.demux() if p.size]
        for cue in cues:
            cue.stream = stream
        return lambda: [*tracks[0](), *tracks[1](), *cues]

    source = make_video(tmp_path / "in.mkv", CLIP, extra=extra)
    output, warnings = restore(source, "out.mkv")
    assert [track[:3] for track in other_tracks(source)] == [(0, "aac", "eng"), (1, "flac", "fra"), (2, "srt", None)]
    assert (other_tracks(output), warnings) == (other_tracks(source), "")
    assert "subtitle track 2 (srt) does not fit .avi" in restore(source, "out.avi")[1]
    assert restore(source, "frames")[1].count("is dropped") == 3


def test_audio_that_does_not_fit_is_converted(restore, tmp_path):
    source = make_video(tmp_path / "in.mov", CLIP, extra=lambda container: sound(container, "pcm_s16le"))
    output, warnings = restore(source, "out.webm")
    assert "converted to libopus" in warnings
    with av.open(str(output)) as container:
        assert sum(frame.samples for frame in container.decode(audio=0)) == pytest.approx(24000, abs=1000)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize(
    "timing",
    [
        {"rate": Fraction(30000, 1001)},
        {"times": [0, 33, 50, 200, 210]},
        {"times": [200, 240, 280, 320, 360], "extra": sound},
    ],
)
def test_timestamps_are_kept(restore, tmp_path, timing, suffix):
    source = make_video(tmp_path / f"in{suffix}", CLIP, **timing)
    output, _ = restore(source, f"out{suffix}")
    assert [frame.time for frame in decoded(output)] == [frame.time for frame in decoded(source)]


@pytest.mark.parametrize(
    ("matrix", "levels", "red", "blue"), [(1, 1, 0.2126, 0.0722), (5, 2, 0.299, 0.114), (2, 0, 0.299, 0.114)]
)
def test_colour_bars_keep_their_values_and_tags(restore, tmp_path, matrix, levels, red, blue):
    bars = np.array([[index >> bit & 1 for index in range(8)] for bit in range(3)]) * 0.7 + 0.1
    luma = np.array([red, 1 - red - blue, blue]) @ bars
    yuv = np.stack([luma, (bars[2] - luma) / (2 - 2 * blue), (bars[0] - luma) / (2 - 2 * red)])
    coded = yuv * 255 + [[0], [128], [128]] if levels == 2 else yuv * [[219], [224], [224]] + [[16], [128], [128]]
    planes = np.broadcast_to(coded.round().astype(np.uint8).repeat(16, 1)[:, None], (3, 32, 128))
    frame = av.VideoFrame.from_ndarray(planes.copy(), "yuv444p")
    frame.colorspace, frame.color_range = matrix, levels

    def tag(stream):
        stream.codec_context.colorspace, stream.codec_context.color_range = matrix, levels

    source = make_video(tmp_path / "in.mkv", [frame] * 3, codec="ffv1", pixels="yuv444p", prepare=tag)
    assert np.abs(read_video(source)[0, :, 16, 8::16].numpy() - bars).max() < 1.5 / 255
    result = decoded(restore(source, "out.mov")[0])[-1]
    assert (result.colorspace, result.color_range) == (matrix, levels)
    assert np.abs(np.stack([samples(result, plane)[16, 8::16] for plane in range(3)]) - coded.round()).max() <= 1


def test_a_webcams_avi_keeps_its_codec_and_its_times(restore, tmp_path):
    source = make_video(tmp_path / "in.avi", CLIP, codec="mjpeg", pixels="yuvj422p")
    output, _ = restore(source, "out.avi")
    assert [frame.time for frame in decoded(output)] == [frame.time for frame in decoded(source)]
    assert psnr(read_video(output), read_video(source)) > 36


def test_ten_bits_stay_ten(restore, tmp_path):
    planes = np.full((3, 16, 800), 512, np.uint16)
    planes[0] = np.arange(100, 900)
    frame = av.VideoFrame.from_ndarray(planes.transpose(1, 2, 0).copy() << 6, "yuv444p16le").reformat(
        format="yuv420p10le"
    )
    source = make_video(tmp_path / "in.mkv", [frame] * 2, codec="ffv1", pixels="yuv420p10le")
    result = decoded(restore(source, "out.mp4")[0])[-1]
    assert result.format.name == "yuv420p10le"
    assert len(np.unique(samples(result))) > 400
    assert np.abs(samples(result) - samples(frame)).mean() < 1.5


@pytest.mark.parametrize("size", [(17, 33), (3, 5), (1, 1)])
@pytest.mark.parametrize("name", ["out.mp4", "out.webm", "out.gif", "frames"])
def test_odd_and_tiny_sizes(restore, tmp_path, size, name):
    clip = moving_picture(3, *size)
    result = read_video(restore(make_video(tmp_path / "in.mkv", clip, codec="ffv1", pixels="yuv444p"), name)[0])
    assert result.shape == clip.shape
    assert psnr(result, clip) > 30


def test_rotation_and_pixel_shape_are_kept(restore, tmp_path):
    def prepare(stream):
        stream.set_display_rotation(90)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    source = make_video(tmp_path / "in.mov", CLIP, prepare=prepare)
    assert psnr(read_video(source), CLIP.rot90(1, (2, 3))) > 27
    for name in ("out.mp4", "out.mkv"):
        with av.open(str(restore(source, name)[0])) as container:
            assert next(container.decode(video=0)).rotation == 90
            assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert psnr(read_video(restore(source, "frames")[0]), read_video(source)) > 40


def test_alpha_is_kept_or_its_loss_is_named(restore, tmp_path):
    clip = torch.cat([CLIP, torch.linspace(0, 1, 48).expand(5, 1, 32, 48)], 1)
    source = make_video(tmp_path / "in.mov", clip, codec="png", pixels="rgba")
    for name in ("out.mov", "out.mkv"):
        assert (
            decoded(restore(source, name)[0])[2].to_ndarray(format="rgba")[..., 3] == to_bytes(clip)[2, ..., 3]
        ).all()
    assert "alpha" in restore(source, "out.mp4")[1]


def test_a_folder_is_read_in_numerical_order_whatever_its_name(restore, tmp_path):
    folder, clip = tmp_path / "a: 100%d é", moving_picture(11, 16, 16, speed=8)
    folder.mkdir()
    for index, array in enumerate(to_bytes(clip)):
        Image.fromarray(array).save(folder / f"shot {index}.png")
    (folder / "notes.txt").write_text("not a frame")
    output, _ = restore(folder, "b: %03d.mkv", "--lossless", "--rate", "24000/1001")
    assert psnr(read_video(output), clip) > 45
    assert decoded(output)[-1].time == pytest.approx(10 * 1001 / 24000, abs=1e-3)


def test_a_preview_is_short_and_side_by_side(restore, tmp_path):
    source = make_video(tmp_path / "in.mp4", CLIP, rate=1)
    frames = decoded(restore(source, "preview.mp4", "--preview")[0])
    assert len(frames) == 3
    assert frames[0].width >= 2 * CLIP.shape[3]


@pytest.mark.parametrize("location", ["left", "center", "topleft"])
@pytest.mark.parametrize("command", [("restore", "--scale", 2), ("degrade",)])
def test_colour_stays_in_its_place(capsys, tmp_path, location, command):
    def site(stream):
        stream.codec_context.options = {"chroma_sample_location": location, "qp": "0"}

    def centre(path):
        picture = read_video(path)[0]
        weight = picture[0] - picture[1]
        weight = (weight - weight[0, 0]) * (weight > 0.02)
        places = (torch.arange(len(weight)) + 0.5) * 64 / len(weight)
        return torch.stack([weight.sum(axis) @ places for axis in (0, 1)]) / weight.sum()

    clip = torch.full((2, 3, 64, 64), 0.4)
    bump = torch.exp(-((torch.arange(64) - 30) / 5).square())
    clip[:, 0] += 0.4 * bump * bump[:, None]
    source = make_video(tmp_path / "in.mp4", clip, prepare=site)
    assert run(capsys, *command, source, "-o", tmp_path / "out.mp4", "--sigma", 0, "--crf", 1)[0] == 0
    assert (centre(tmp_path / "out.mp4") - centre(source)).abs().max() < 0.12

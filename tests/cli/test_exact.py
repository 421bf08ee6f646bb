"""What the filters leave alone comes back bit for bit, and every stream keeps its time."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, run
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from pkf_torch.video import read_video

FAST = ("--preset", "fast", "--overwrite")
PIXELS = ["yuv420p", "yuv422p", "yuv444p", "yuv411p", "yuv420p10le", "yuv444p16le", "yuva420p", "yuva444p10le"]
PIXELS += ["gray", "gray12le", "gbrp10le", "gbrap16le", "bgra"]
with_fixtures = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25, phases=[Phase.generate]
)


def planes(frame):
    """The bytes of each plane, without the padding of its rows."""
    size = 4 if frame.format.name == "bgra" else 1 + (frame.format.components[0].bits > 8)
    return [np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : size * plane.width] for plane in frame.planes]


@with_fixtures
@given(
    pixels=st.sampled_from(PIXELS),
    size=st.tuples(st.integers(8, 40), st.integers(8, 40)),
    matrix=st.sampled_from([1, 2, 5, 8, 9, 10]),
    levels=st.sampled_from([1, 2]),
    siting=st.sampled_from(["left", "center", "topleft"]),
    realism=st.sampled_from([0, 1]),
)
def test_strength_0_gives_back_the_sources_own_samples(capsys, tmp_path, pixels, size, matrix, levels, siting, realism):
    frame = av.VideoFrame(*size, pixels)
    bits = frame.format.components[0].bits
    for seed, plane in enumerate(frame.planes):
        kind = np.uint8 if bits == 8 else np.uint16
        plane.update(np.random.default_rng(seed).integers(0, 2**bits, plane.buffer_size // kind().nbytes, kind))

    def tag(stream):
        stream.codec_context.options = {"chroma_sample_location": siting}
        if not frame.format.is_rgb:
            frame.colorspace = stream.codec_context.colorspace = matrix
            frame.color_range = stream.codec_context.color_range = levels

    source = make_video(tmp_path / "in.mkv", [frame] * 2, codec="ffv1", pixels=pixels, prepare=tag)
    arguments = ("--strength", 0, "--lossless", "--realism", realism, *FAST)
    assert run(capsys, "restore", source, "-o", tmp_path / "out.mkv", *arguments)[0] == 0
    before, after = decoded(source)[-1], decoded(tmp_path / "out.mkv")[-1]
    assert after.format.name == pixels
    assert frame.format.is_rgb or (after.colorspace, after.color_range) == (before.colorspace, before.color_range)
    assert all((ours == theirs).all() for ours, theirs in zip(planes(after), planes(before), strict=True))
    # The two read alike only if their chroma is sited alike.
    assert torch.equal(read_video(source), read_video(tmp_path / "out.mkv"))


def test_interlaced_video_is_left_so_at_strength_0(capsys, tmp_path):
    def interlace(stream):
        stream.codec_context.options = {"flags": "+ildct+ilme"}

    clip = moving_picture(4, 32, 32, speed=6)
    source = make_video(tmp_path / "in.mkv", clip, prepare=interlace)
    assert decoded(source)[0].interlaced_frame
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--strength", 0, "--lossless", *FAST)
    assert (code, len(messages)) == (0, 1)
    assert torch.equal(*(torch.tensor(decoded(path)[2].to_ndarray()) for path in (source, tmp_path / "out.mkv")))
    assert decoded(tmp_path / "out.mkv")[0].interlaced_frame


def test_untagged_hd_is_bt709_and_enlarged_sd_keeps_its_look(capsys, tmp_path):
    def untagged_red(name, width, luma_and_chroma):
        samples = np.broadcast_to(np.array(luma_and_chroma, np.uint8)[:, None, None], (3, 16, width))
        frame = av.VideoFrame.from_ndarray(samples.copy(), "yuv444p")
        return make_video(tmp_path / name, [frame], codec="ffv1", pixels="yuv444p")

    high, standard = untagged_red("hd.mkv", 1280, (51, 109, 212)), untagged_red("sd.mkv", 640, (65, 100, 212))
    run(capsys, "restore", standard, "-o", tmp_path / "large.mp4", "--scale", 2, *FAST)
    for path in (high, standard, tmp_path / "large.mp4"):
        assert (255 * read_video(path).mean((0, 2, 3))).tolist() == pytest.approx([191, 0, 0], abs=2)


def flash_and_click(kind, frames, offset, repeats=()):
    """A clip whose frame 6 is white, with a click at that moment. Packets in `repeats` get the last one's time."""
    data = io.BytesIO()
    with av.open(data, "w", format=kind) as container:
        video = container.add_stream("mpeg2video" if kind != "matroska" else "mjpeg", 25, width=32, height=32)
        video.pix_fmt = "yuv420p" if kind != "matroska" else "yuvj420p"
        audio = container.add_stream("mp2", 48000, layout="mono")
        samples = np.zeros((1, 1920 * frames), np.int16)
        samples[0, 6 * 1920 : 6 * 1920 + 480] = 20000 * np.sin(np.arange(480) / 3)
        sound = av.AudioFrame.from_ndarray(samples, "s16", "mono")
        sound.sample_rate, sound.pts = 48000, round(48000 * offset)
        packets = [*audio.encode(sound), *audio.encode(None)]
        for index in range(frames):
            picture = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 255 * (index == 6), np.uint8), "rgb24")
            picture.pts, picture.time_base = round(25 * offset) + index, Fraction(1, 25)
            packets += video.encode(picture)
        packets += video.encode(None)
        for stream in (video, audio):
            own = [packet for packet in packets if packet.stream is stream]
            for index in repeats:
                own[index].pts = own[index].dts = own[index - 1].dts
        container.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return data.getvalue()


def flashes_and_clicks(path):
    frames = decoded(path)
    flashes = [frame.time for frame in frames if frame.to_ndarray(format="gray").mean() > 128]
    clicks = []
    with av.open(str(path)) as container:
        for sound in container.decode(audio=0):
            samples = np.abs(sound.to_ndarray()[0].astype(float))
            loud = np.flatnonzero(samples > (8000 if sound.format.name.startswith("s16") else 0.25))
            if len(loud) and (not clicks or sound.time > clicks[-1] + 0.1):
                clicks.append(sound.time + loud[0] / sound.rate)
    return frames, flashes, clicks


@with_fixtures
@given(
    kind=st.sampled_from(["mpegts", "vob"]),
    parts=st.lists(st.tuples(st.integers(12, 16), st.sampled_from([0, 3600, 95443.6])), min_size=1, max_size=3),
    suffix=st.sampled_from([".mp4", ".mkv", ".webm"]),
)
def test_sound_stays_with_picture_through_offsets_joins_and_wraps(capsys, tmp_path, kind, parts, suffix):
    source, output = tmp_path / f"in.{kind}", tmp_path / f"out{suffix}"
    source.write_bytes(b"".join(flash_and_click(kind, *part) for part in parts))
    code, _, messages = run(capsys, "restore", source, "-o", output, "--strength", 0, *FAST)
    assert code == 0, messages
    frames, flashes, clicks = flashes_and_clicks(output)
    count = sum(length for length, _ in parts)
    assert (len(frames), len(flashes)) == (count, len(parts))
    assert clicks == pytest.approx(flashes, abs=0.04)
    assert frames[0].time < 0.04
    assert frames[-1].time == pytest.approx(count / 25, abs=0.05 * len(parts))


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi"])
def test_repeated_times_delay_nothing(capsys, tmp_path, suffix):
    (tmp_path / "in.mkv").write_bytes(flash_and_click("matroska", 12, 0, repeats=(2, 4)))
    assert run(capsys, "restore", tmp_path / "in.mkv", "-o", tmp_path / f"out{suffix}", "--strength", 0, *FAST)[0] == 0
    frames, flashes, clicks = flashes_and_clicks(tmp_path / f"out{suffix}")
    assert len(frames) == 12
    assert clicks == pytest.approx(flashes, abs=0.03)


@pytest.mark.parametrize(("times", "seconds"), [(range(0, 240, 8), 0.24), ([0, 100, 200], 0.3)])
def test_a_gif_lasts_as_long_as_its_source(capsys, tmp_path, times, seconds):
    clip = moving_picture(len(times), 16, 16)
    source = make_video(tmp_path / "in.mkv", clip, times=list(times), rate=round(len(times) / seconds))
    run(capsys, "restore", source, "-o", tmp_path / "out.gif", *FAST)
    with Image.open(tmp_path / "out.gif") as gif:
        delays = [frame.info["duration"] for frame in ImageSequence.Iterator(gif)]
    assert min(delays) >= 20
    assert sum(delays) == pytest.approx(1000 * seconds, abs=20)


@pytest.mark.parametrize("looping", [{}, {"loop": 3}])
def test_a_gif_keeps_its_hold_and_its_looping(capsys, tmp_path, looping):
    first, *rest = (Image.new("L", (16, 16), level) for level in (40, 120, 200))
    first.save(tmp_path / "in.gif", save_all=True, append_images=rest, duration=[100, 100, 2000], **looping)
    assert len(run(capsys, "restore", tmp_path / "in.gif", "-o", tmp_path / "out.gif", *FAST)[2]) == 1
    with Image.open(tmp_path / "out.gif") as gif:
        assert gif.info.get("loop") == looping.get("loop")
        assert [frame.info["duration"] for frame in ImageSequence.Iterator(gif)] == [100, 100, 2000]

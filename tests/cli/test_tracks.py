"""Sound, subtitles, captions and other tracks are kept in a form that the output's players open."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest
from footage import decoded, grey_frames, make_video, moving_picture, other_tracks, restore_to, sound
from PIL import Image

CLIP = moving_picture(10, 32, 32)
SCRIPT = """[Script Info]
ScriptType: v4.00+

[V4+ Styles]
Format: Name, Fontname, Fontsize
Style: Default,Arial,16

[Events]
Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text
Dialogue: 0,0:00:00.10,0:00:00.60,Default,,0,0,0,,Héllo, {\\i1}you{\\i0} & a<b
Dialogue: 0,0:00:00.50,0:00:00.90,Default,,0,0,0,,Bye
"""
HELLO = "Héllo, you & a<b"


def samples_in(path):
    with av.open(str(path)) as container:
        return np.concatenate([part.to_ndarray().ravel() for part in container.decode(audio=0)])


@pytest.mark.parametrize(("name", "codec"), [("in.vob", "pcm_dvd"), ("in.m2ts", "pcm_bluray")])
@pytest.mark.parametrize("output", [["out.mkv"], ["out.mov"], ["out.avi"], ["out.mp4", "--lossless"]])
def test_a_discs_pcm_keeps_every_sample(capsys, tmp_path, name, codec, output):
    source = make_video(tmp_path / name, CLIP, codec="mpeg2video", extra=lambda container: sound(container, codec))
    restore_to(capsys, source, tmp_path / output[0], *output[1:])
    assert np.array_equal(samples_in(tmp_path / output[0]), samples_in(source))


def test_packets_as_short_as_truehds_are_not_stretched_by_matroskas_clock(capsys, tmp_path):
    def times(path):
        with av.open(str(path)) as container:
            return [packet.pts for packet in container.demux(audio=0)]

    def extra(container):
        stream = container.add_stream("pcm_s16le", 48000, layout="mono")
        packets = [av.Packet(bytes(80)) for _ in range(300)]
        for index, packet in enumerate(packets):
            packet.stream, packet.time_base = stream, Fraction(1, 48000)
            packet.pts = packet.dts = 40 * index
        return lambda: packets

    source = make_video(tmp_path / "in.mkv", CLIP, extra=extra)
    restore_to(capsys, source, tmp_path / "out.mkv")
    assert times(tmp_path / "out.mkv") == times(source)


def test_an_mp4_is_one_that_ordinary_players_open_unless_it_is_lossless(capsys, tmp_path):
    def form(path):
        return decoded(path)[0].format.name, other_tracks(path)[0][1]

    source = make_video(tmp_path / "in.mov", CLIP, pixels="yuv422p", extra=lambda output: sound(output, "pcm_s16le"))
    warnings = restore_to(capsys, source, tmp_path / "out.mp4")
    assert form(tmp_path / "out.mp4") == ("yuv420p", "aac")
    assert all(words in warnings for words in ("becomes yuv420p", "converted to aac", "--lossless"))
    assert restore_to(capsys, source, tmp_path / "exact.mp4", "--lossless") == ""
    assert restore_to(capsys, tmp_path / "exact.mp4", tmp_path / "again.mp4") == ""
    assert form(tmp_path / "exact.mp4") == form(tmp_path / "again.mp4") == ("yuv422p", "pcm_s16le")


@pytest.fixture
def subtitled(tmp_path):
    (tmp_path / "words.ass").write_text(SCRIPT, encoding="utf-8")

    def extra(container):
        with av.open(str(tmp_path / "words.ass")) as words:
            stream = container.add_stream_from_template(words.streams[0])
            cues = [packet for packet in words.demux() if packet.size]
        for cue in cues:
            cue.stream = stream
        return lambda: cues

    return make_video(tmp_path / "in.mkv", CLIP, rate=10, extra=extra)


def cues_in(path):
    with av.open(str(path)) as container:
        return [
            (
                round(1000 * packet.pts * packet.time_base),
                round(1000 * packet.duration * packet.time_base),
                cue.dialogue.decode(),
            )
            for packet in container.demux(subtitles=0)
            for cue in packet.decode()
        ]


@pytest.mark.parametrize(
    ("output", "cues"),
    [
        (["out.mp4"], [(100, 400, HELLO), (500, 100, f"{HELLO}\nBye"), (600, 300, "Bye")]),
        (["out.webm"], [(100, 500, HELLO), (500, 400, "Bye")]),
        (["out.mkv", "--start", 0.3, "--duration", 0.5], [(0, 300, HELLO), (200, 300, "Bye")]),
        (["out.mov", "--start", 0.7], [(0, 200, "Bye")]),
    ],
)
def test_subtitles_are_converted_and_cut_to_the_part(capsys, tmp_path, subtitled, output, cues):
    restore_to(capsys, subtitled, tmp_path / output[0], *output[1:])
    assert cues_in(tmp_path / output[0]) == cues


def captions_in(path):
    return [bytes(frame.side_data.get("A53_CC", b"")) for frame in decoded(path)]


@pytest.mark.parametrize("output", [["out.mp4"], ["out.mkv", "--codec", "hevc"], ["out.ts", "--field-order", "tff"]])
def test_closed_captions_stay_with_their_frames(capsys, tmp_path, output):
    plain = make_video(tmp_path / "plain.m2v", moving_picture(6, 64, 64), codec="mpeg2video").read_bytes()
    head, *pictures = plain.split(b"\0\0\1\1")
    captions = [bytes([0xFC, 0x94, 0x20 + index, 0xFA, 0, 0, 0xFA, 0, 0]) for index in range(6)]
    user_data = [b"\0\0\1\xb2GA94\x03\x43\xff" + data + b"\xff" for data in captions]
    source = tmp_path / "in.m2v"
    source.write_bytes(
        head + b"".join(data + b"\0\0\1\1" + rest for data, rest in zip(user_data, pictures, strict=True))
    )
    restore_to(capsys, source, tmp_path / output[0], *output[1:])
    assert captions_in(tmp_path / output[0])[:: 2 if "tff" in output else 1] == captions_in(source) == captions
    assert "closed captions" in restore_to(capsys, source, tmp_path / "out.webm")


def test_cover_art_and_chapters_pass_between_mkv_and_mp4(capsys, tmp_path):
    cover = io.BytesIO()
    Image.new("RGB", (8, 8), "red").save(cover, "png")

    def prepare(stream):
        stream.container.add_attachment("cover.png", "image/png", cover.getvalue())
        chapter = {"id": 1, "start": 0, "end": 300, "time_base": Fraction(1, 1000), "metadata": {"title": "One"}}
        stream.container.set_chapters([chapter])

    source = make_video(tmp_path / "in.mkv", CLIP, prepare=prepare)
    for name in ("a.mp4", "b.mkv"):
        assert restore_to(capsys, source, tmp_path / name) == ""
        source = tmp_path / name
        with av.open(str(source)) as container:
            assert bytes(next(container.demux(video=1))) == cover.getvalue()
            assert container.chapters()[0]["metadata"]["title"] == "One"


@pytest.mark.parametrize(("suffix", "codec"), [(".mp4", "bin_data"), (".ts", "klv")])
def test_a_cameras_telemetry_stays_in_its_own_type_of_file(capsys, tmp_path, suffix, codec):
    def extra(container):
        stream = container.add_data_stream(codec)
        stream.time_base = Fraction(1, 1000)
        stream.metadata["handler_name"] = "GoPro MET"
        packet = av.Packet(b"where the camera was")
        packet.stream, packet.time_base = stream, stream.time_base
        packet.pts = packet.dts = packet.duration = 100
        return lambda: [packet]

    source = make_video(tmp_path / f"in{suffix}", CLIP, extra=extra)
    assert restore_to(capsys, source, tmp_path / f"out{suffix}") == ""
    with av.open(str(tmp_path / f"out{suffix}")) as container:
        assert container.streams.data[0].name == codec
        assert bytes(next(container.demux(container.streams.data[0]))) == b"where the camera was"
    assert "data track 0 does not fit .mkv" in restore_to(capsys, source, tmp_path / "out.mkv")


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_stripping_leaves_no_tag_place_or_telemetry(capsys, tmp_path, suffix):
    def extra(container):
        container.metadata.update({"title": "secret", "location": "+48.8577+002.2950/"})
        stream = container.add_data_stream("bin_data")
        stream.time_base = Fraction(1, 1000)
        stream.metadata["handler_name"] = "GoPro MET"
        packet = av.Packet(b"secret")
        packet.stream, packet.time_base = stream, stream.time_base
        packet.pts = packet.dts = packet.duration = 100
        tone = sound(container, language="fra")
        return lambda: [packet, *tone()]

    def prepare(stream):
        stream.metadata.update(handler_name="secret", timecode="13:37:00:00")
        stream.set_display_rotation(90)

    source, output = make_video(tmp_path / "in.mp4", CLIP, extra=extra, prepare=prepare), tmp_path / f"out{suffix}"
    restore_to(capsys, source, output)
    assert b"secret" in output.read_bytes()
    assert restore_to(capsys, source, output, "--strip-metadata") == ""
    assert b"secret" not in output.read_bytes()
    with av.open(str(output)) as container:
        tags = str([part.metadata for part in (container, *container.streams)])
        assert ("48.85" in tags, "13:37" in tags) == (False, False)
        assert [(stream.type, stream.language == "fra") for stream in container.streams] == [("audio", 1), ("video", 0)]
        assert next(container.decode(video=0)).rotation == 90


@pytest.mark.parametrize("name", ["in.mov", "in.mkv"])
def test_a_thumbnail_is_not_taken_for_the_video(capsys, tmp_path, name):
    def extra(container):
        stream = container.add_stream("mjpeg", 1, width=16, height=16, pix_fmt="yuvj420p")
        return lambda: [*stream.encode(grey_frames(np.zeros((1, 16, 16)))[0]), *stream.encode(None)]

    restore_to(capsys, make_video(tmp_path / name, CLIP, extra=extra), tmp_path / "out.mkv")
    assert [frame.width for frame in decoded(tmp_path / "out.mkv")] == [32] * 10

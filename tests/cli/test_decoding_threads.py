"""With four cores or more, several frames are decoded at once. No frame and no word of damage is lost by that."""

import warnings
from fractions import Fraction
from unittest import mock

import av
import pytest
import torch
from footage import make_video, moving_picture

from pkf_torch.video.files.info import WHOLE
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.survey import survey

FILES = [("in.mp4", "libx264"), ("in.mkv", "libx265"), ("in.ts", "libx264")]


def short_groups(stream):
    stream.codec_context.options = {"g": "8", "bf": "2", "b_strategy": "0", "x265-params": "log-level=none"}


def make(folder, name, codec):
    more = {"container_options": {"movflags": "faststart"}} if name == "in.mp4" else {}
    return make_video(folder / name, moving_picture(30, 64, 96), codec=codec, prepare=short_groups, **more)


def read(path, cores, start=0):
    """The frames, the warnings, and whether threads were used."""
    with mock.patch.object(torch, "get_num_threads", return_value=cores), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with VideoReader(path, start=Fraction(start), survey=survey(path, WHOLE)) as reader:
            has_threads = reader.demuxer.stream.codec_context.thread_type.name == "FRAME"
            return list(reader), [str(warning.message) for warning in said], has_threads


def times(frames):
    return [(frame.number, frame.pts, frame.duration, frame.pixel_aspect) for frame in frames]


def spoil(path, place):
    """The packet at this place gets a length that no decoder accepts."""
    with av.open(str(path)) as container:
        packet = [bytes(packet) for packet in container.demux(video=0) if packet.size][place]
    path.write_bytes(path.read_bytes().replace(packet, b"\x7f\xff" + packet[2:]))


@pytest.mark.parametrize(("name", "codec"), FILES)
@pytest.mark.parametrize("start", [0, "2/3"])
def test_a_whole_file_gives_the_same_frames(tmp_path, name, codec, start):
    source = make(tmp_path, name, codec)
    (alone, _, without), (shared, said, has_threads) = (read(source, cores, start) for cores in (2, 16))
    assert (without, has_threads, said) == (False, True, [])
    assert times(shared) == times(alone)
    assert all(torch.equal(one.picture, other.picture) for one, other in zip(alone, shared, strict=True))


@pytest.mark.parametrize(("name", "codec"), FILES[:2])
@pytest.mark.parametrize("place", [-1, -3, -8, 10])
def test_the_frames_around_a_bad_packet_are_kept(tmp_path, name, codec, place):
    source = make(tmp_path, name, codec)
    spoil(source, place)
    (alone, expected, _), (shared, said, has_threads) = (read(source, cores) for cores in (2, 16))
    assert has_threads
    assert times(shared) == times(alone)
    assert said == expected != []


@pytest.mark.parametrize(("name", "codec"), FILES)
def test_a_cut_file_is_called_so(tmp_path, name, codec):
    source = make(tmp_path, name, codec)
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 7 // 8 - 1])
    (alone, _, _), (shared, said, _) = (read(source, cores) for cores in (2, 16))
    assert times(shared) == times(alone)
    assert "cut short" in said[0]


@pytest.mark.parametrize("name", ["out.mp4", "out.mkv", "out.ts"])
def test_times_in_the_order_of_decoding_repeat_no_frame(tmp_path, name):
    """So they are in what was copied out of an AVI."""
    with av.open(str(make(tmp_path, "in.ts", "libx264"))) as source, av.open(str(tmp_path / name), "w") as copy:
        stream = copy.add_stream_from_template(source.streams.video[0])
        packets = [packet for packet in source.demux(video=0) if packet.size]
        assert packets[-1].pts < max(packet.pts for packet in packets)
        for index, packet in enumerate(packets):
            packet.pts = packet.dts = 3000 * index
            packet.stream = stream
            copy.mux(packet)
    (alone, _, _), (shared, said, has_threads) = (read(tmp_path / name, cores) for cores in (2, 16))
    assert (len(shared), said, has_threads) == (30, [], True)
    assert times(shared) == times(alone)


@pytest.mark.parametrize("cores", [2, 16])
def test_damage_within_a_picture_is_named(tmp_path, cores):
    source = make(tmp_path, "in.mp4", "libx264")
    with av.open(str(source)) as container:
        packet = [bytes(packet) for packet in container.demux(video=0) if packet.is_keyframe][1]
    middle = packet[len(packet) // 2 :][:200]
    source.write_bytes(source.read_bytes().replace(middle, bytes(reversed(middle))))
    frames, said, _ = read(source, cores)
    assert len(frames) == 30
    assert "is damaged" in said[0]


@pytest.mark.parametrize("second", [Fraction(8, 9), Fraction(32, 27)])
def test_joined_streams_keep_each_frames_shape(tmp_path, second):
    def part(aspect):
        def prepare(stream):
            stream.codec_context.sample_aspect_ratio = aspect

        return make_video(tmp_path / "part.ts", moving_picture(20, 64, 96), prepare=prepare).read_bytes()

    (tmp_path / "in.ts").write_bytes(part(Fraction(8, 9)) + part(second))
    frames, said, has_threads = read(tmp_path / "in.ts", 16)
    assert [frame.pixel_aspect for frame in frames] == [Fraction(8, 9)] * 20 + [second] * 20
    assert (said, has_threads) == ([], second == Fraction(8, 9))

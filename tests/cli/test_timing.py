"""The output shows what a player shows of the source, for as long and at the same moments."""

import os
import re
import threading
from contextlib import suppress
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from footage import decoded, grey_frames, luma_of, make_video, moving_picture, remux, restore_to, run, sound
from PIL import Image

from pkf_torch.video.files.metadata import moved_timecode


def ramp(count):
    """Frame n has the luma 20 + 8 n."""
    return grey_frames([np.full((32, 32), 20 + 8 * index) for index in range(count)])


def shown_at(path, seconds):
    """The number, in its ramp, of the frame that a player shows then."""
    frame = [frame for frame in decoded(path) if frame.time <= seconds][-1]
    return round((luma_of(frame).mean() - 20) / 8)


def duration_of(path):
    with av.open(str(path)) as container:
        return container.duration / av.time_base


def heard(path):
    """When the tone starts and how long it lasts, counting samples as a player of AVI does."""
    with av.open(str(path)) as container:
        sounds = list(container.decode(audio=0))
    samples = np.abs(np.concatenate([part.to_ndarray()[0] for part in sounds]).astype(float))
    loud = np.flatnonzero(samples > samples.max() / 4) / sounds[0].rate
    return sounds[0].time + loud[0], loud[-1] - loud[0]


@pytest.mark.parametrize("suffix", [".mkv", ".avi", ".mp4", ".webm"])
def test_what_an_edit_list_cuts_off_stays_cut_off(capsys, tmp_path, suffix):
    whole = make_video(tmp_path / "whole.mp4", ramp(12), rate=25, extra=sound)
    cut = remux(whole, tmp_path / "cut.mp4", shift=lambda packet: -0.32)
    restore_to(capsys, cut, output := tmp_path / f"out{suffix}")
    assert heard(output) == pytest.approx((0, 0.18), abs=0.03)
    assert [round((luma_of(frame).mean() - 20) / 8) for frame in decoded(output)] == [8, 9, 10, 11]


@pytest.mark.parametrize("late", ["audio", "video"])
def test_a_stream_that_starts_late_does_so_in_avi_too(capsys, tmp_path, late):
    whole = make_video(tmp_path / "whole.mp4", ramp(20), rate=25, extra=sound)
    source = remux(whole, tmp_path / "in.mkv", shift=lambda packet: 0.32 * (packet.stream.type == late))
    restore_to(capsys, source, output := tmp_path / "out.avi")
    with av.open(str(output)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
    lead = heard(output)[0] - packets[1].dts * packets[1].time_base + 0.04
    assert lead == pytest.approx(0.32 if late == "audio" else -0.32, abs=0.03)


@pytest.mark.parametrize("source_suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize(
    ("options", "suffix", "seconds", "shown"),
    [
        (["--start", 3, "--duration", 3], ".mp4", 3, {0: 10, 2.9: 10}),
        (["--start", 3, "--duration", 3, "--resume"], ".mkv", 3, {0: 10, 2.9: 10}),
        (["--start", 3, "--duration", 3], ".avi", 3, {0.2: 10, 2.9: 10}),
        (["--start", 8], ".mp4", 2, {0: 10, 1.05: 11}),
        (["--duration", 3], ".mp4", 3, {0.55: 5, 2.9: 10}),
        ([], ".y4m", 10, {0.55: 5, 8.95: 10, 9.05: 11}),
        (["--start", 3, "--preview"], ".mp4", 3, {}),
    ],
)
def test_a_held_frame_is_shown_for_its_time(capsys, tmp_path, source_suffix, options, suffix, seconds, shown):
    times = [*range(0, 1001, 100), *range(9000, 10000, 100)]
    source = make_video(tmp_path / f"in{source_suffix}", ramp(len(times)), times=times, rate=10)
    restore_to(capsys, source, output := tmp_path / f"out{suffix}", "--strength", 0, *options)
    assert duration_of(output) == pytest.approx(seconds, abs=0.11)
    assert {time: shown_at(output, time) for time in shown} == shown


@pytest.mark.parametrize(("delay", "count"), [(0.023, 10), (0.2, 15)])
def test_yuv4mpeg_waits_for_a_late_picture_but_not_for_the_sounds_priming(capsys, tmp_path, delay, count):
    times = [round(1000 * delay) + 40 * index for index in range(10)]
    source = make_video(tmp_path / "in.mkv", ramp(10), rate=25, times=times, extra=lambda output: sound(output, "flac"))
    restore_to(capsys, source, tmp_path / "out.y4m")
    assert len(decoded(tmp_path / "out.y4m")) == count


def through_a_pipe(capsys, folder, data):
    def feed():
        with suppress(BrokenPipeError):
            (folder / "fifo").write_bytes(data)

    os.mkfifo(folder / "fifo")
    threading.Thread(target=feed, daemon=True).start()
    code, _, messages = run(capsys, "restore", folder / "fifo", "-o", folder / "out.mp4", "--preset", "fast")
    return code, " ".join(messages)


needs_fifo = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="POSIX files")


@needs_fifo
@pytest.mark.parametrize(("name", "codec"), [("in.y4m", "rawvideo"), ("in.ts", "mpeg2video"), ("in.mkv", "ffv1")])
@pytest.mark.parametrize("share", [0.55, 1])
def test_a_pipe_that_breaks_off_keeps_what_came_and_fails(capsys, tmp_path, name, codec, share):
    data = make_video(tmp_path / name, moving_picture(12, 32, 32), codec=codec, rate=10).read_bytes()
    code, messages = through_a_pipe(capsys, tmp_path, data[: int(share * len(data)) - (share < 1)])
    assert (code, "cut short" in messages) == ((0, False) if share == 1 else (1, True))
    assert len(decoded(tmp_path / "out.mp4")) in ([12] if share == 1 else range(3, 9))


@needs_fifo
def test_an_mp4_that_cannot_be_piped_is_not_called_damaged(capsys, tmp_path):
    data = make_video(tmp_path / "in.mp4", torch.rand(40, 3, 96, 96)).read_bytes()
    code, messages = through_a_pipe(capsys, tmp_path, data)
    assert (code, "index at its end" in messages, "damaged" in messages) == (1, True, False)


def test_joined_transport_streams_are_not_called_damaged_but_a_hole_is(capsys, tmp_path):
    whole = make_video(tmp_path / "whole.mp4", ramp(10), rate=25)
    first, second = (remux(whole, tmp_path / f"{n}.ts", shift=lambda packet, n=n: 1 + 0.4 * n) for n in range(2))
    (tmp_path / "in.ts").write_bytes(first.read_bytes() + second.read_bytes())
    assert restore_to(capsys, tmp_path / "in.ts", tmp_path / "out.mp4") == ""
    assert len(decoded(tmp_path / "out.mp4")) == 20
    data = make_video(tmp_path / "in.ts", moving_picture(30, 32, 32), codec="mpeg2video").read_bytes()
    third = len(data) // 188 // 3 * 188
    (tmp_path / "in.ts").write_bytes(data[:third] + data[2 * third :])
    assert "damaged" in restore_to(capsys, tmp_path / "in.ts", tmp_path / "out.mp4")


def test_frames_whose_numbers_skip_are_filled(capsys, tmp_path):
    (tmp_path / "in").mkdir()
    for number in (1, 2, 7, 8):
        Image.new("RGB", (32, 32), (20 * number,) * 3).save(tmp_path / f"in/take2_{number:03}.png")
    assert "--fill-missing" in restore_to(capsys, tmp_path / "in", tmp_path / "out.mkv")
    assert "2-5" in restore_to(capsys, tmp_path / "in", tmp_path / "out.mkv", "--fill-missing", "--strength", 0)
    frames = decoded(tmp_path / "out.mkv")
    assert [frames[index].to_ndarray(format="rgb24").mean() for index in (1, 6, 7)] == pytest.approx(
        [40, 140, 160], abs=3
    )


NTSC = Fraction(30000, 1001)


@pytest.mark.parametrize(
    ("timecode", "frames", "rate", "factor", "moved"),
    [
        ("01:00:00:10", 20, 25, 1, "01:00:01:05"),
        ("01:00:00:10", 0, 25, 2, "01:00:00:20"),
        ("00:00:59;29", 1, NTSC, 1, "00:01:00;02"),
        ("00:09:59;29", 1, NTSC, 1, "00:10:00;00"),
        ("00:01:00;02", 107892, NTSC, 2, "01:01:00;04"),
        ("01:01:00;15", 0, NTSC, 24 / NTSC, "01:01:00:12"),
    ],
)
def test_a_timecode_counts_on(timecode, frames, rate, factor, moved):
    assert moved_timecode(timecode, frames / Fraction(rate), rate, factor * rate) == moved


def test_a_part_has_its_own_timecode(capsys, tmp_path):
    source = make_video(
        tmp_path / "in.mov", ramp(12), rate=25, prepare=lambda stream: stream.metadata.update(timecode="01:00:00:20")
    )
    assert restore_to(capsys, source, tmp_path / "out.mov", "--start", 0.32) == ""
    with av.open(str(tmp_path / "out.mov")) as container:
        assert container.streams.video[0].metadata["timecode"] == "01:00:01:03"


@pytest.mark.parametrize(
    ("name", "stated", "steps", "shown"),
    [("in.webm", 1000, [31, 36, 48, 28, 33], 28.41), ("in.mkv", NTSC, [50, 33, 50, 34, 50, 33], 24000 / 1001)],
    ids=["a browser's recording", "soft pulldown"],
)
def test_the_rate_is_the_one_that_the_times_show(capsys, tmp_path, name, stated, steps, shown):
    times = np.cumsum([0, *steps * 4]).tolist()
    source = make_video(tmp_path / name, ramp(len(times)), codec="libvpx", rate=stated, times=times)
    restore_to(capsys, source, tmp_path / "out.y4m", "--fill-missing", "--strength", 0)
    with av.open(str(tmp_path / "out.y4m")) as container:
        assert container.streams.video[0].average_rate == pytest.approx(shown, abs=0.01)
        assert len(list(container.decode())) == len(times)


def test_a_stray_timestamp_moves_no_other_frame(capsys, tmp_path):
    whole = make_video(tmp_path / "whole.mp4", ramp(12), codec="mpeg2video", rate=25, extra=sound)
    data = bytearray(remux(whole, tmp_path / "in.ts", shift=lambda packet: 1).read_bytes())
    # One bit of the sixth picture's time is flipped.
    data[[match.start() for match in re.finditer(rb"\0\0\x01\xe0", data)][5] + 10] ^= 0x20
    (tmp_path / "in.ts").write_bytes(data)
    restore_to(capsys, tmp_path / "in.ts", tmp_path / "out.mkv", "--strength", 0)
    assert np.diff([frame.time for frame in decoded(tmp_path / "out.mkv")]) == pytest.approx([0.04] * 11)


def test_a_part_on_either_side_of_a_change_of_size_is_restored(capsys, tmp_path):
    parts = [make_video(tmp_path / f"{side}.ts", moving_picture(10, side, side), rate=10) for side in (32, 48)]
    (source := tmp_path / "in.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    for options, side in ((["--start", 1.5], 48), (["--duration", 0.9, "--lookahead", 4], 32)):
        restore_to(capsys, source, tmp_path / "out.mp4", *options)
        assert decoded(tmp_path / "out.mp4")[0].width == side

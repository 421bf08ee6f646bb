"""With `--strength 0 --lossless`, a player shows and plays of the output what it does of the source, in time."""

import random
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
import pytest
from footage import grey_frames, luma_of, run

RATE = 48000
# For each container, the codecs of picture and of sound that are found in it.
SOURCES = {
    ".avi": (["mpeg4", "mjpeg"], ["ac3", "aac", "libmp3lame", "adpcm_ms", "adpcm_ima_wav", "pcm_s16le", "wmav2"]),
    ".mkv": (["libx264", "ffv1", "mpeg2video"], ["aac", "ac3", "flac", "libopus", "pcm_s16le", "pcm_f32le"]),
    ".mov": (["libx264", "mjpeg"], ["aac", "pcm_s16le", "pcm_s24le", "alac"]),
    ".mp4": (["libx264", "mpeg4"], ["aac", "ac3", "libmp3lame"]),
    ".ts": (["libx264", "mpeg2video"], ["aac", "ac3", "mp2"]),
    ".mpg": (["mpeg2video"], ["ac3", "mp2"]),
    ".webm": (["libvpx", "libvpx-vp9"], ["libopus"]),
    ".flv": (["libx264"], ["aac"]),
}
LAYOUTS = {"pcm": ["mono", "stereo", "3.0", "quad", "5.0", "6 channels"], "fla": ["stereo", "quad", "6.0"]}
LAYOUTS |= {"aac": ["mono", "stereo", "3.0"], "ac3": ["stereo", "5.0(side)"]}
OUTPUTS = [".avi", ".mkv", ".mov", ".mp4", ".ts", ".webm"]
# Sound in these is played sample after sample, whatever its timestamps.
GAPLESS = (".avi", ".mov", ".mp4")


class Recording(NamedTuple):
    """Times are in seconds. `pause` names the streams that leave out `pause_length` of them, from 0.4 on."""

    suffix: str
    video: str
    audio: str
    layout: str = "stereo"
    rate: Fraction = Fraction(25)
    start: float = 0
    sound_delay: float = 0
    pause: str = ""
    pause_length: float = 0


def random_recording(seed):
    draw = random.Random(seed)
    suffix = list(SOURCES)[seed % len(SOURCES)]
    video, audio = map(draw.choice, SOURCES[suffix])
    layout = draw.choice(LAYOUTS.get(audio[:3], ["mono", "stereo"]))
    rate = draw.choice([Fraction(25), Fraction(30000, 1001), Fraction(24)])
    start, delay = (0, 0) if suffix == ".avi" else (draw.choice([0, 0, 0.5, 3600]), draw.choice([0, 0.2, -0.2]))
    pause = draw.choice(["", "video"] if suffix in GAPLESS else ["", "video", "audio", "video audio"])
    # In a broadcast, a long leap in all the streams is a join.
    length = draw.choice([0.5, 3] if pause == "video audio" else [0.5, 3, 12]) if pause else 0
    return Recording(suffix, video, audio, layout, rate, start + max(-delay, 0), delay, pause, length)


def record(path, recording):
    """Each frame has a level of its own. Each channel beeps once before the pause and once after, at its own times."""
    _, video_codec, audio_codec, layout, rate, start, delay, pause, length = recording
    seconds = 1.2 + length
    # A program stream times only the first frame in each of its packets, and these frames are tiny.
    with av.open(str(path), "w", container_options={"packetsize": "64"} if path.suffix == ".mpg" else {}) as container:
        video = container.add_stream(video_codec, rate, width=32, height=32)
        video.pix_fmt = "yuvj420p" if video_codec == "mjpeg" else "yuv420p"
        audio = container.add_stream(audio_codec, RATE, layout=layout, bit_rate=192_000)
        container.start_encoding()
        numbers = [n for n in range(int(seconds * rate)) if not ("video" in pause and 0.4 <= n / rate < 0.4 + length)]
        noise = np.random.default_rng(0).integers(0, 30, (5, 32, 32))
        packets = []
        for number, frame in zip(
            numbers, grey_frames([20 + 8 * (n % 23) + noise[n % 5] for n in numbers]), strict=True
        ):
            frame.pts, frame.time_base = round(start * rate) + number, 1 / rate
            packets += video.encode(frame)
        packets += video.encode(None)
        samples = np.zeros((int(seconds * RATE), audio.layout.nb_channels), np.int16)
        for channel, track in enumerate(samples.T):
            for time in (0.05 + 0.015 * channel, 0.8 + length + 0.03 * channel):
                track[round(time * RATE) :][:960] = 20000 * np.sin(np.arange(960) / 4)
        sound = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "s16", layout)
        sound.rate, sound.pts, sound.time_base = RATE, round((start + delay) * RATE), Fraction(1, RATE)
        for part in av.AudioResampler(frame_size=1024).resample(sound):
            packets += audio.encode(part)
        packets += audio.encode(None)

        def is_lost(packet):
            time = packet.pts * packet.time_base - start - delay
            return packet.stream is audio and "audio" in pause and 0.4 <= time < 0.4 + length

        container.mux(sorted((p for p in packets if not is_lost(p)), key=lambda p: p.dts * p.time_base))
    return path


def played(path):
    """The time and the luma of each frame, and the times of each channel's beeps, from the first frame on."""
    with av.open(str(path)) as container:
        packets = [packet for packet in container.demux(video=0) if packet.size]
        decoder = container.streams.video[0].codec_context
        frames = [frame for packet in (*packets, None) for frame in decoder.decode(packet)]
        ticks = [p.dts for p in packets] if path.suffix == ".avi" else [f.best_effort_timestamp for f in frames]
        times = np.array([float(tick * packets[0].time_base) for tick in ticks])
    with av.open(str(path)) as container:
        as_floats = av.AudioResampler("flt")
        sounds = [part for sound in container.decode(audio=0) for part in as_floats.resample(sound)]
    if path.suffix in GAPLESS:
        moments = sounds[0].time + np.arange(sum(sound.samples for sound in sounds)) / sounds[0].rate
    else:
        moments = np.concatenate([sound.time + np.arange(sound.samples) / sound.rate for sound in sounds])
    beeps = []
    for channel in np.concatenate([sound.to_ndarray().reshape(sound.samples, -1) for sound in sounds]).T:
        loud = moments[np.abs(channel) > 0.3]
        beeps.append(loud[np.diff(loud, prepend=-np.inf) > 0.1])
    return times, [luma_of(frame) for frame in frames], beeps


def check(capsys, folder, recording, suffix, *options):
    source, output = record(folder / f"in{recording.suffix}", recording), folder / f"out{suffix}"
    code, _, messages = run(capsys, "restore", source, "-o", output, "--strength", 0, "--preset", "fast", *options)
    assert code == 0, messages
    assert not any("damaged" in message for message in messages)
    (times, lumas, beeps), (new_times, new_lumas, new_beeps) = played(source), played(output)
    # The last frame's time is the one that no container moves.
    shift = new_times[-1] - times[-1]
    for time, luma in zip(times[1:], lumas[1:], strict=True):
        shown = new_lumas[np.searchsorted(new_times, time + shift + 0.02) - 1]
        assert np.abs(shown - luma).max() == 0 if "--lossless" in options else abs(shown.mean() - luma.mean()) < 3
    assert new_times[0] < 0.3 + 1.5 * (suffix == ".ts")
    assert [len(channel) for channel in new_beeps] == [2] * len(beeps)
    # AVI puts frames on an even grid, and neither it nor a transport stream can hide an encoder's priming.
    assert np.array(new_beeps) - shift == pytest.approx(
        np.array(beeps), abs=0.04 if suffix in (".avi", ".ts") else 0.012
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_recording_plays_as_its_source_does(capsys, tmp_path, seed):
    check(capsys, tmp_path, random_recording(seed), OUTPUTS[seed // 4 % len(OUTPUTS)], "--lossless")


@pytest.mark.parametrize("codec", ["ac3", "aac", "adpcm_ms"])
def test_an_avis_sound_keeps_its_timestamps(capsys, tmp_path, codec):
    check(capsys, tmp_path, Recording(".avi", "mpeg4", codec), ".avi")
    with av.open(str(tmp_path / "out.avi")) as container:
        assert list(container.decode(audio=0))[-1].time == pytest.approx(1.17, abs=0.06)


@pytest.mark.parametrize(("pause", "suffix"), [("video", ".mp4"), ("audio", ".mkv"), ("audio", ".mp4")])
def test_a_long_pause_in_one_stream_of_a_broadcast_is_no_join(capsys, tmp_path, pause, suffix):
    check(capsys, tmp_path, Recording(".ts", "libx264", "mp2", pause=pause, pause_length=12), suffix)


@pytest.mark.parametrize("layout", ["3.0", "quad", "6 channels"])
@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
def test_converted_sound_keeps_every_channel(capsys, tmp_path, layout, suffix):
    check(capsys, tmp_path, Recording(".mov", "mjpeg", "pcm_s16le", layout), suffix)

"""Pulldown, field order and repeats are judged from the pictures."""

import os
import threading
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from footage import decoded, grey_frames, luma_of, make_video, moving_picture, other_tracks, run, sound, summary_in
from PIL import Image

from pkf_torch.video.cadence.tracking import Cadence, Tracker
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.interlacing import flagged
from pkf_torch.video.jobs import segments

NTSC, FILM = Fraction(30000, 1001), Fraction(24000, 1001)
EXACT = ("--strength", 0, "--lossless")
JUDGED = (*EXACT, "--cadence", "auto")
PAN = (16 + 219 * moving_picture(100, 48, 96, speed=2)[:, 1]).round().numpy()
RNG = np.random.default_rng(0)


def woven(fields, order="tff", pictures=PAN):
    """Frames whose fields, in turn, are of these pictures."""
    frames = pictures[fields[1::2]].copy()
    first = int(order == "bff")
    frames[:, first::2] = pictures[fields[0 : 2 * len(frames) : 2], first::2]
    return frames


def pulled_down(pictures, lengths=(2, 3)):
    return [picture for index, picture in enumerate(pictures) for _ in range(lengths[index % len(lengths)])]


def disc(path, lumas, flag="tff", *, codec="ffv1", rate=NTSC, aspect=1, **more):
    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(aspect)
        if codec == "mpeg2video":
            stream.codec_context.options = {"qmin": "3", "qmax": "3", "bf": "2", "flags": "+ildct+ilme"}
        elif flag:
            stream.codec_context.field_order = {"tff": 2, "bff": 3}[flag]

    frames = [flagged(frame, flag) for frame in grey_frames(np.clip(lumas, 0, 255).round())]
    return make_video(path, frames, codec=codec, rate=rate, prepare=prepare, **more)


def restored(capsys, source, *options, name="out.mkv"):
    """Which of the pan's pictures each frame is nearest to, the frames, and the summary."""
    out = source.with_name(name)
    code, _, messages = run(capsys, "restore", source, "-o", out, "--preset", "fast", "--overwrite", *options)
    assert code == 0, messages
    frames = decoded(out)
    lumas = [luma_of(frame) for frame in frames if frame.width == PAN.shape[2]]
    return [int(abs(PAN - luma).mean((1, 2)).argmin()) for luma in lumas], frames, summary_in(messages)


def are_exact(shown, frames):
    return all((luma_of(frame) == PAN[index]).all() for index, frame in zip(shown, frames, strict=True))


def times_of(frames):
    return np.array([frame.time for frame in frames]) - frames[0].time


@pytest.mark.parametrize(
    ("order", "flag", "lengths", "skipped"),
    [("tff", "tff", (2, 3), skipped) for skipped in range(5)]
    + [("bff", "tff", (2, 3), 0), ("tff", None, (3, 2), 0), ("bff", "bff", (2, 3, 3, 2), 0)],
)
def test_pulldown_gives_the_films_own_frames_at_an_even_rate(capsys, tmp_path, order, flag, lengths, skipped):
    fields = pulled_down(range(28), lengths)[2 * skipped :][:60]
    shown, frames, summary = restored(capsys, disc(tmp_path / "in.mkv", woven(fields, order), flag), *JUDGED)
    whole = [picture for picture in dict.fromkeys(fields) if fields.count(picture) > 1]
    assert list(dict.fromkeys(shown)) == whole
    assert are_exact(shown, frames)
    assert times_of(frames) == pytest.approx(np.arange(24) / float(FILM), abs=1.5e-3)
    assert "30 are film with 3:2 pulldown" in summary


def test_an_anamorphic_disc_with_sound_needs_only_its_size(capsys, tmp_path):
    lumas = woven(pulled_down(range(12))) + RNG.normal(0, 2, (15, 48, 96))
    source = disc(
        tmp_path / "in.ts", lumas, codec="mpeg2video", aspect=Fraction(8, 9), extra=lambda to: sound(to, "mp2")
    )
    _, frames, _ = restored(capsys, source, "--size", "72p", name="out.mp4")
    with av.open(str(tmp_path / "out.mp4")) as container:
        stream = container.streams.video[0]
        assert (stream.width, stream.height, stream.average_rate, len(frames)) == (128, 72, FILM, 12)
    assert other_tracks(tmp_path / "out.mp4")[0][3] == other_tracks(source)[0][3]


def test_no_combed_frame_passes_an_edit_and_the_rate_stays_even(capsys, tmp_path):
    fields = pulled_down(range(14))[:26] + pulled_down(range(40, 60))[6:40] + pulled_down(range(70, 90))[4:44]
    shown, frames, _ = restored(capsys, disc(tmp_path / "in.mkv", woven(fields)), *JUDGED)
    assert are_exact(shown, frames)
    assert times_of(frames) == pytest.approx(np.arange(40) / float(FILM), abs=1.5e-3)
    assert len(set(shown)) >= 38
    # Each is shown within a frame and a half of its time in the source.
    assert max(abs(fields.index(picture) - 2.5 * place) for place, picture in enumerate(shown)) <= 3


@pytest.mark.parametrize(("fields", "words"), [(slice(0, 24), "though flagged"), (slice(1, 25), "out of step")])
def test_progressive_frames_that_are_flagged_interlaced_stay_whole(capsys, tmp_path, fields, words):
    source = disc(tmp_path / "in.mkv", woven(pulled_down(range(0, 60, 3), (2,))[fields]))
    shown, frames, summary = restored(capsys, source, *JUDGED)
    assert (len(frames), are_exact(shown, frames), frames[0].interlaced_frame) == (12, True, False)
    assert len(set(shown)) >= 11
    assert words in summary


@pytest.mark.parametrize("flag", ["tff", None, "bff"])
def test_the_order_that_the_pictures_show_is_followed(capsys, tmp_path, flag):
    source = disc(tmp_path / "in.mkv", woven(list(range(16)), "bff"), flag)
    shown, frames, summary = restored(capsys, source)
    assert shown == list(range(16))
    assert times_of(frames) == pytest.approx(np.arange(16) / float(2 * NTSC), abs=1.5e-3)
    assert "8 are interlaced, bottom field first" in summary
    assert ("(though" in summary) == (flag != "bff")


@pytest.mark.parametrize("options", [("--cadence", "keep"), ("--field-order", "tff")])
def test_the_flags_or_a_given_order_can_be_trusted(capsys, tmp_path, options):
    source = disc(tmp_path / "in.mkv", woven(list(range(12)), "bff"))
    assert (np.diff(restored(capsys, source, *options)[0]) < 0).sum() >= 4


def test_a_run_that_changes_nothing_keeps_the_frames(capsys, tmp_path):
    lumas = woven(pulled_down(range(12)))
    frames = restored(capsys, disc(tmp_path / "in.mkv", lumas), *EXACT)[1]
    assert np.array_equal([luma_of(frame) for frame in frames], lumas)


@pytest.mark.parametrize("is_piped", [False, True])
def test_each_part_of_a_mixed_disc_is_followed(capsys, tmp_path, is_piped):
    fields = pulled_down(range(20)) + list(range(30, 54)) + pulled_down(range(70, 86))
    source = disc(tmp_path / "in.mkv", woven(fields))
    if is_piped:
        os.mkfifo(fifo := tmp_path / "fifo")
        threading.Thread(target=fifo.write_bytes, args=[source.read_bytes()], daemon=True).start()
        source = fifo
    shown, frames, summary = restored(capsys, source, *JUDGED, "--deinterlace", "field")
    assert list(dict.fromkeys(shown)) == list(dict.fromkeys(fields))
    # The frame on either side of a change may be taken for video.
    assert len(shown) <= 60 + 4
    late = times_of(frames) * float(2 * NTSC) - [fields.index(picture) for picture in shown]
    assert abs(late).max() < 2.6
    assert "pulldown" in summary
    assert "interlaced" in summary


def test_a_part_and_a_resumed_run_give_the_frames_of_the_whole(capsys, tmp_path, monkeypatch):
    source = disc(tmp_path / "in.mkv", woven(pulled_down(range(96))))
    assert restored(capsys, source, *JUDGED, "--start", 3.5, "--duration", 0.25)[0] == list(range(84, 90))
    monkeypatch.setattr(segments, "SEGMENT_FRAMES", 14)
    options = (*JUDGED, "--resume", "--duration", 1.25)
    shown, frames, _ = restored(capsys, source, *options, name="out.mp4")
    assert shown == list(range(30))
    assert times_of(frames) == pytest.approx(np.arange(30) / float(FILM), abs=1e-4)


def test_fill_and_masks_count_the_sources_frames(capsys, tmp_path):
    source = disc(tmp_path / "in.mkv", woven(pulled_down(range(16))))
    masks = np.zeros((20, 48, 96))
    masks[[7, 14], 8:24, 8:24] = 255
    mask = make_video(tmp_path / "mask.mkv", grey_frames(masks), codec="ffv1", rate=NTSC)
    shown, frames, _ = restored(capsys, source, *JUDGED, "--fill", 10, "--mask", mask)
    changed = [index for index, frame in enumerate(frames) if (luma_of(frame) != PAN[index]).any()]
    assert (shown, changed) == (list(range(16)), [6, 8, 11])


def test_soft_pulldown_is_evened(capsys, tmp_path):
    times = [round(1001 * fields / 60) for fields in np.cumsum([0, *[3, 2] * 10])]
    source = make_video(tmp_path / "in.mkv", grey_frames(PAN[:21]), codec="libvpx", rate=NTSC, times=times)
    assert times_of(restored(capsys, source, *JUDGED)[1]) == pytest.approx(np.arange(21) / float(FILM), abs=2e-3)


ROWS = np.arange(48)[:, None] + np.zeros(96)
TALL = (16 + 219 * moving_picture(1, 200, 96)[0, 1]).numpy()
SCENES = {
    "a still": lambda time: PAN[0],
    "a still grille on a pan": lambda time: np.where(abs(ROWS - 24) < 12, 40 + 180 * (ROWS % 2), PAN[time]),
    "a tilt": lambda time: TALL[2 * time :][:48],
    "lines that scroll": lambda time: 40 + 180 * ((ROWS + time) % 3 == 0),
    "a fade of scan lines": lambda time: PAN[0] * (1 - time / 100) * (1 - ROWS % 2 / 2),
    "noise in rows": lambda time: PAN[0] + RNG.normal(0, 5, (48, 1)),
    "a jitter": lambda time: PAN[20 + RNG.integers(3)],
    "a small thing": lambda time: np.where((abs(ROWS - 24) < 6) & (abs(np.arange(96) - 10 - time) < 6), 220, PAN[0]),
}


def cadences_of(lumas, flag):
    frames = grey_frames((lumas + RNG.normal(0, 1.5, lumas.shape)).clip(0, 255))
    return {phase.cadence for _, phase in Tracker({}).judged(Decoded(frame, flag) for frame in frames)}


@pytest.mark.parametrize("scene", SCENES)
def test_video_that_is_what_it_says_is_left_so(scene):
    moments = np.stack([SCENES[scene](time) for time in range(60)])
    assert cadences_of(moments[:30], None) == {Cadence("progressive")}
    assert {kind for kind, _ in cadences_of(woven(list(range(60)), pictures=moments), "tff")} == {"interlaced"}


def test_a_ticker_over_film_is_video():
    lumas = woven(pulled_down(range(12), (2,)))
    lumas[:, 32:] = woven(list(range(0, 72, 3)))[:, :16]
    assert cadences_of(lumas, "tff") == {Cadence("interlaced", "tff")}


def unevenness(frames):
    """Of a pan's steps, each measured by the slope that explains it, over their mean."""
    lumas = np.stack([luma_of(frame)[4:-4, 8:-8] for frame in frames])
    smooth = torch.nn.functional.avg_pool2d(torch.tensor(lumas), 9, 1).numpy()
    slopes = np.gradient(smooth[1:] + smooth[:-1], axis=2)
    steps = (np.diff(smooth, axis=0) * slopes).sum((1, 2)) / (slopes**2).sum((1, 2))
    return steps.std() / steps.mean()


@pytest.mark.parametrize(
    ("lengths", "options", "count"),
    [((2,), ("--fill-frozen",), 20), ((1, 1, 2, 1), ("--fps", 24), 16), ((1, 1, 2, 1), ("--fps", 60), 40)],
)
def test_repeats_are_found_through_noise_and_give_even_motion(capsys, tmp_path, lengths, options, count):
    lumas = PAN[pulled_down(range(0, 40, 2), lengths)[:20]] + RNG.normal(0, 0.5, (20, 48, 96))
    shown, frames, _ = restored(capsys, disc(tmp_path / "in.mkv", lumas, None, rate=30), *EXACT, *options)
    assert len(frames) == count
    # The last picture is held.
    assert unevenness(frames[: count * 9 // 10]) < 0.1
    assert count != 16 or shown == list(range(0, 32, 2))


def test_a_mouth_that_alone_moves_is_no_repeat(capsys, tmp_path):
    lumas = PAN[pulled_down(range(0, 12, 2), (2,))]
    lumas[[3, 7], 20:23, 40:46] += 25
    _, frames, _ = restored(capsys, disc(tmp_path / "in.mkv", lumas, None), *EXACT, "--fill-frozen")
    changed = [index for index, frame in enumerate(frames) if (luma_of(frame) != lumas[index].clip(0, 255)).any()]
    assert changed[:3] == [1, 5, 9]


def test_a_folder_is_judged_though_its_pictures_differ_in_format(capsys, tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for index, luma in enumerate(woven(pulled_down(range(16))).astype(np.uint8)):
        Image.fromarray(luma).convert("L" if index == 12 else "RGB").save(folder / f"{index:02}.png")
    frames = restored(capsys, folder, *JUDGED)[1]
    shown = [frame.to_ndarray(format="rgb24")[..., 1] for frame in frames]
    assert len(shown) == 16
    assert sum((picture == PAN[index]).all() for index, picture in enumerate(shown)) >= 15


def test_a_pipe_that_changes_size_is_refused_for_that(capsys, tmp_path):
    parts = [disc(tmp_path / f"{rows}.ts", PAN[:4, :rows], codec="mpeg2video") for rows in (48, 16)]
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=[b"".join(map(Path.read_bytes, parts))], daemon=True).start()
    code, _, messages = run(capsys, "restore", fifo, "-o", tmp_path / "out.mkv", "--preset", "fast", "--crop", "auto")
    assert (code, "changes size" in messages[-1]) == (1, True)


def test_a_last_repeat_goes_on_at_the_pans_speed(capsys, tmp_path):
    source = disc(tmp_path / "in.mkv", PAN[:24:4].repeat(2, 0), None)
    shown, _, _ = restored(capsys, source, "--fill-frozen", "--strength", 0)
    assert shown[-4:] == [16, 18, 20, 22]

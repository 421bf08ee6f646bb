"""Each frame's own flags say whether it is interlaced, and which field is first."""

import json

import av
import numpy as np
import pytest
import torch
from footage import decoded, grey_frames, luma_of, make_video, moving_picture, restore_to, run, with_options

from pkf_torch.metrics import psnr
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.interlacing import deinterlaced

FRAMES = 13


def bar(moment):
    """A bright bar that moves 3 pixels in each field's time."""
    return np.tile(np.where(abs(np.arange(96) - 8 - 3 * moment) < 4, 220, 30), (32, 1))


def with_order(frame, order):
    graph = av.filter.Graph()
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=1)
    graph.link_nodes(source, graph.add("setfield", order), graph.add("buffersink")).configure()
    graph.vpush(frame)
    return graph.vpull()


def joined(folder, *orders):
    """MPEG-2 with a part for each order."""
    data = b""
    for order in orders:
        lumas = [bar(2 * index) for index in range(FRAMES)]
        for index, luma in enumerate(lumas if order != "prog" else []):
            luma[int(order == "tff") :: 2] = bar(2 * index + 1)[::2]
        frames = [with_order(frame, order) for frame in grey_frames(lumas)]
        prepare = with_options(qmax="2", flags="+ildct+ilme" if order != "prog" else "0")
        data += make_video(folder / "part.ts", frames, codec="mpeg2video", rate=25, prepare=prepare).read_bytes()
    (folder / "in.ts").write_bytes(data)
    return folder / "in.ts"


def moment_of(luma):
    weights = (luma - 60).clip(0).sum(0)
    return round((weights @ np.arange(96) / weights.sum() - 8) / 3)


def moments_of(order):
    return list(range(0, 2 * FRAMES, 2 if order == "prog" else 1))


@pytest.mark.parametrize("orders", [["tff"], ["tff", "bff"], ["prog", "bff"], ["bff", "prog", "tff"]])
@pytest.mark.parametrize("command", [["restore", "--preset", "fast"], ["degrade", "--sigma", 0]])
def test_every_field_becomes_a_picture_in_its_turn(capsys, tmp_path, orders, command):
    assert run(capsys, *command, joined(tmp_path, *orders), "-o", tmp_path / "out.mkv")[0] == 0
    frames = decoded(tmp_path / "out.mkv")
    expected = [(part, moment) for part, order in enumerate(orders) for moment in moments_of(order)]
    assert [moment_of(luma_of(frame)) for frame in frames] == [moment for _, moment in expected]
    assert [frame.time for frame in frames] == pytest.approx([(2 * FRAMES * part + at) / 50 for part, at in expected])
    assert max(abs(np.diff(luma_of(frame), axis=0)).mean() for frame in frames) < 1.5


@pytest.mark.parametrize("noise", [0, 4])
def test_a_still_grille_of_single_lines_keeps_them(capsys, tmp_path, noise):
    grille = np.full((32, 48), 120.0)
    grille[4:28, 8:40] = np.where(np.arange(24)[:, None] % 2, 220, 30)
    lumas = (grille + np.random.default_rng(0).normal(0, noise, (5, 32, 48))).round()
    source = make_video(tmp_path / "in.mkv", grey_frames(list(lumas)), codec="ffv1")
    assert run(capsys, "restore", source, "-o", tmp_path / "out.mkv", "--field-order", "tff", "--lossless")[0] == 0
    errors = [np.sqrt(((luma_of(frame) - grille) ** 2).mean()) for frame in decoded(tmp_path / "out.mkv")]
    assert max(errors) < 6


@pytest.mark.parametrize("height", [48, 47])
def test_moving_detail_is_deinterlaced_better_than_by_bwdif(height):
    clean = moving_picture(8, height, 64, speed=3)[:, :1].mul(255).round()
    woven = clean[0::2].clone()
    woven[:, :, 1::2] = clean[1::2, :, 1::2]
    graph = av.filter.Graph()
    source = graph.add_buffer(width=64, height=height, format="gray", time_base=1)
    graph.link_nodes(source, graph.add("bwdif", "1:tff:all"), graph.add("buffersink")).configure()
    for index, picture in enumerate(woven):
        frame = av.VideoFrame.from_ndarray(picture[0].byte().numpy(), "gray")
        frame.pts = 2 * index
        graph.vpush(frame)
    graph.vpush(None)
    theirs = torch.tensor(np.stack([graph.vpull().to_ndarray() for _ in clean]))[:, None]
    pairs = deinterlaced(((Frame(picture, order="tff"), picture) for picture in woven / 255), each_field=True)
    ours = torch.stack([picture for _, picture in pairs])
    assert psnr(ours, clean / 255) > psnr(theirs / 255, clean / 255) + 1


@pytest.mark.parametrize("height", [1, 2, 3])
def test_one_tiny_frame_is_deinterlaced(height):
    picture = torch.full((3, height, 5), 0.4)
    pairs = deinterlaced([(Frame(picture, order="bff"), picture)], each_field=True)
    assert [torch.allclose(whole, picture) for _, whole in pairs] == [True, True]


def test_video_that_is_left_interlaced_keeps_each_frames_order(capsys, tmp_path):
    restore_to(capsys, joined(tmp_path, "tff", "bff"), tmp_path / "kept.mp4", "--deinterlace", "off")
    restore_to(capsys, tmp_path / "kept.mp4", tmp_path / "out.mkv")
    assert [moment_of(luma_of(frame)) for frame in decoded(tmp_path / "out.mkv")] == 2 * moments_of("tff")


@pytest.mark.parametrize("output", [["out.webm"], ["out.mkv", "--codec", "av1"], ["out.gif"]])
def test_what_cannot_be_flagged_is_not_left_interlaced(capsys, tmp_path, output):
    source, (name, *options) = joined(tmp_path, "tff"), output
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / name, "--deinterlace", "off", *options)
    assert (code, "cannot be flagged" in messages[-1]) == (1, True)
    restore_to(capsys, source, tmp_path / name, "--strength", 0, *options)
    assert len(decoded(tmp_path / name)) == 2 * FRAMES


@pytest.mark.parametrize("mode", ["field", "frame"])
def test_an_interlaced_video_is_paired_with_either_kind_of_result(capsys, tmp_path, mode):
    source = joined(tmp_path, "tff")
    restore_to(capsys, source, result := tmp_path / "out.mkv", "--deinterlace", mode)
    count = FRAMES * (2 if mode == "field" else 1)
    report = json.loads(run(capsys, "compare", source, result, "--json")[1])
    assert report["frames"] == count
    assert report["videos"][0]["psnr"] > 35
    for number, (video, guide) in enumerate([(result, source), (source, result)]):
        assert run(capsys, "steady", video, "--guide", guide, "-o", tmp_path / f"{number}.mkv")[0] == 0
        assert len(decoded(tmp_path / f"{number}.mkv")) == count

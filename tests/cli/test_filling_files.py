"""Lost frames, new frame rates, masks and scratches, through the command."""

import av
import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, other_tracks, restore_to, run, sound
from PIL import Image

from pkf_torch.metrics import psnr
from pkf_torch.video import Scene, read_video, warp, write_video

PAN = moving_picture(24, 48, 96, speed=3)
EXACT = ("--strength", 0, "--lossless")


def lossless(path, clip, **options):
    return make_video(path, clip, codec="ffv1", pixels="bgr0", **options)


def test_listed_frames_are_filled_from_both_sides_with_no_other_option(capsys, tmp_path):
    source = lossless(tmp_path / "in.mkv", PAN[:10])
    restore_to(capsys, source, tmp_path / "out.mkv", "--fill", "0,4-6", *EXACT)
    output = read_video(tmp_path / "out.mkv")
    assert psnr(output[4:7], PAN[4:7]) > 32
    assert torch.equal(output[[0, 3, 7]], read_video(source)[[1, 3, 7]])


@pytest.mark.parametrize(("rate", "step"), [(30, 1), (10, 3)])
def test_a_new_rate_shows_each_moment_and_keeps_the_sound(capsys, tmp_path, rate, step):
    source = lossless(tmp_path / "in.mkv", PAN[::2], rate=15, extra=sound)
    restore_to(capsys, source, output := tmp_path / "out.mkv", "--fps", rate, *EXACT)
    assert [frame.time for frame in decoded(output)] == pytest.approx(
        [decoded(source)[0].time + index / rate for index in range(24 // step)], abs=2e-3
    )
    flow = torch.tensor([1.5, 0])[:, None, None].expand(2, 48, 96)
    by_true_motion = (warp(PAN[:-2:2], flow) + warp(PAN[2::2], -flow)) / 2
    assert psnr(read_video(output)[1:-1:2], PAN[::step][1:-1:2]) > psnr(by_true_motion, PAN[1:-1:2]) - 0.5
    assert torch.equal(read_video(output)[::2], read_video(source)[::step])
    assert other_tracks(output) == other_tracks(source)


@pytest.mark.parametrize("name", ["out.mp4", "out.avi"])
def test_a_part_at_a_new_rate_starts_at_its_time(capsys, tmp_path, name):
    source = lossless(tmp_path / "in.mkv", PAN[::2], rate=15)
    restore_to(capsys, source, tmp_path / name, "--fps", 30, "--start", 0.1, "--duration", 0.2, *EXACT)
    with av.open(str(tmp_path / name)) as container:
        assert container.streams.video[0].average_rate == 30
    assert psnr(read_video(tmp_path / name), PAN[3:9]) > 30


def test_a_new_rate_blends_neither_a_cut_nor_a_frame_that_is_held(capsys, tmp_path):
    clip = torch.cat([PAN[:2], moving_picture(4, 48, 96, name="astronaut")])
    source = lossless(tmp_path / "in.mkv", clip, rate=10, times=[0, 100, 200, 1200, 1300, 1400])
    restore_to(capsys, source, tmp_path / "out.mkv", "--fps", 20, *EXACT)
    assert torch.equal(read_video(tmp_path / "out.mkv")[2:18], read_video(source)[[1, 1, *[2] * 14]])


@pytest.mark.parametrize("name", ["masks.mkv", "masks/"])
def test_a_mask_may_move_and_come_and_go(capsys, tmp_path, name):
    masks = torch.zeros_like(PAN[:8])
    for time in range(2, 7):
        masks[time, :, 16:32, 12 * time : 12 * time + 12] = 1
    write_video(mask := f"{tmp_path}/{name}", masks, lossless=True)
    source = lossless(tmp_path / "clean.mkv", PAN[:8])
    run(capsys, "degrade", source, "-o", tmp_path / "in.mkv", "--sigma", 0, "--mask", mask, "--lossless")
    assert torch.equal(read_video(tmp_path / "in.mkv"), read_video(source) * (1 - masks))
    restore_to(capsys, tmp_path / "in.mkv", tmp_path / "out.mkv", "--mask", mask, "--start", 0.1, *EXACT)
    assert (read_video(tmp_path / "out.mkv") - PAN[3:8])[masks[3:] > 0].square().mean() < 0.05 * PAN[3:8][
        masks[3:] > 0
    ].var()


def blacked_out(capsys, folder, mask, *options, **timing):
    """Where a mask hides each of four white frames, or why it is refused."""
    source = lossless(folder / "white.mkv", torch.ones(4, 3, 8, 16), **timing)
    arguments = ("--sigma", 0, "--lossless", "--overwrite", "--mask", mask, *options)
    code, _, messages = run(capsys, "degrade", source, "-o", folder / "out.mkv", *arguments)
    return messages[-1] if code else read_video(folder / "out.mkv")[:, 0].numpy() < 0.5


# A bar that moves. Each picture is followed by the one half a frame later.
BARS = np.broadcast_to(np.arange(16) // 2 == np.arange(8)[:, None, None], (8, 8, 16))


def with_palette(marks):
    image = Image.fromarray(marks.astype(np.uint8))
    image.putpalette([0, 0, 0, 64, 0, 0])
    return image


MASK_FORMS = {
    "white on clear": lambda marks: Image.fromarray(np.dstack([marks | True, marks]).astype(np.uint8) * 255),
    "black on clear": lambda marks: Image.fromarray(np.dstack([marks & False, marks]).astype(np.uint8) * 255),
    "palette": with_palette,
    "0 and 1": lambda marks: Image.fromarray(marks.astype(np.uint8)),
    "1 bit": Image.fromarray,
}


@pytest.mark.parametrize("form", MASK_FORMS)
def test_a_mask_is_read_alike_alone_and_in_a_folder(capsys, tmp_path, form):
    (tmp_path / "masks").mkdir()
    marks = BARS[:4] & (np.arange(4) > 0)[:, None, None]
    for index, picture in enumerate(marks):
        MASK_FORMS[form](picture).save(tmp_path / f"masks/{index}.png")
    assert (blacked_out(capsys, tmp_path, tmp_path / "masks") == marks).all()
    assert (blacked_out(capsys, tmp_path, tmp_path / "masks/1.png") == marks[1]).all()


def test_a_mask_video_is_matched_by_time_unless_it_has_a_picture_for_each_frame(capsys, tmp_path):
    def video(marks, rate):
        return lossless(tmp_path / "mask.mkv", torch.tensor(marks)[:, None].expand(-1, 3, -1, -1).float(), rate=rate)

    assert (blacked_out(capsys, tmp_path, video(BARS, 60)) == BARS[::2]).all()
    assert (blacked_out(capsys, tmp_path, video(BARS[::4], 15)) == BARS[[0, 0, 4, 4]]).all()
    assert (blacked_out(capsys, tmp_path, video(BARS[:4], 25), times=[0, 10, 20, 300]) == BARS[:4]).all()
    assert "ends after 3 frames" in blacked_out(capsys, tmp_path, video(BARS[:3], 30))
    assert (blacked_out(capsys, tmp_path, video(BARS[:3], 30), "--frames", 3) == BARS[:3]).all()
    assert "covers nothing" in blacked_out(capsys, tmp_path, video(BARS & False, 60))
    assert "covers the whole" in blacked_out(capsys, tmp_path, video(BARS | True, 60))


@pytest.mark.parametrize("options", [("--fps", 60), ("--fill-missing",)])
def test_alpha_moves_with_the_picture_in_new_frames(capsys, tmp_path, options):
    rows, columns = torch.meshgrid(torch.arange(48), torch.arange(96), indexing="ij")
    discs = torch.stack([(rows - 24) ** 2 + (columns - 24 - 4 * step) ** 2 < 200 for step in range(7)])[:, None]
    clip = discs * torch.tensor([0.9, 0.5, 0.1, 1]).view(4, 1, 1)
    rate = 30 if "--fps" in options else 60
    source = make_video(tmp_path / "in.mkv", clip[::2], codec="ffv1", pixels="bgra", rate=rate, times=[0, 33, 67, 100])
    restore_to(capsys, source, tmp_path / "out.mkv", *options, *EXACT)
    alpha = decoded(tmp_path / "out.mkv")[3].to_ndarray(format="rgba")[..., 3] > 127
    assert (alpha != discs[3, 0].numpy()).sum() < 0.3 * (discs[2] != discs[3]).sum()


def test_paired_clips_of_different_lengths_are_refused(capsys, tmp_path):
    long, short = lossless(tmp_path / "long.mkv", PAN[:3]), lossless(tmp_path / "short.mkv", PAN[:2])
    output = ("-o", tmp_path / "out.mkv")
    for command in (("compare", long, short), ("fuse", long, short), ("steady", long, "--guide", short)):
        code, _, messages = run(capsys, *command, *output)
        assert (code, "2" in messages[-1], output[1].exists()) == (1, True, False)
    assert run(capsys, "compare", long, short, "--frames", 2)[0] == 0


def test_a_scene_that_no_frame_shows_is_refused(capsys, tmp_path):
    view = moving_picture(8, 48, 96, speed=0, name="astronaut")
    Scene.fit(view).save(scene := tmp_path / "scene.safetensors")
    source = lossless(tmp_path / "in.mkv", torch.cat([PAN[:2], view[:3]]))
    assert "while they differ" in restore_to(capsys, source, tmp_path / "out.mkv", "--model", scene)
    code, _, messages = run(
        capsys, "restore", source, "-o", tmp_path / "part.mkv", "--model", scene, "--duration", 0.05
    )
    assert (code, "do not match the scene" in messages[-1]) == (1, True)


def test_a_scratch_goes_and_the_rest_is_left_alone(capsys, tmp_path):
    clean = moving_picture(8, 128, 64, speed=4)
    source = lossless(tmp_path / "in.mkv", clean.index_fill(3, torch.tensor(30), 1))
    restore_to(capsys, source, tmp_path / "out.mkv", "--scratches", *EXACT)
    output = read_video(tmp_path / "out.mkv")
    assert (output - clean)[..., 30].mean().abs() < 0.1 * (1 - clean[..., 30]).mean()
    assert torch.equal(output[..., :26], read_video(source)[..., :26])

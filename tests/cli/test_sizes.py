"""Any size, crops, and previews of any option."""

import os
import threading
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from footage import decoded, grey_frames, luma_of, make_video, moving_picture, restore_to, run, with_options
from PIL import Image

from pkf_torch.metrics import psnr
from pkf_torch.ops.resampling import lanczos
from pkf_torch.video import Restorer, read_video

EXACT = ("--strength", 0, "--lossless")
PAN = moving_picture(4, 48, 64, speed=3)


def anamorphic_disc(path, rotation=0):
    """72 × 48, shown as 16:9, with a disc that is then round and half as high as the frame."""

    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(32, 27)
        if rotation:
            stream.set_display_rotation(rotation)

    rows, columns = np.mgrid[:48, :72] + 0.5
    inside = (12.5 - np.hypot(rows - 24, (columns - 36) * 32 / 27)).clip(0, 1)
    return make_video(path, grey_frames([60 + 160 * inside] * 2), prepare=prepare)


@pytest.mark.parametrize(
    ("options", "rotation", "size", "aspect"),
    [
        (("--scale", 3), 0, (216, 144), Fraction(32, 27)),
        (("--scale", 2.25), 0, (162, 108), Fraction(32, 27)),
        (("--scale", 0.5), 0, (36, 24), Fraction(32, 27)),
        (("--size", "108p"), 0, (192, 108), 1),
        (("--size", "96p"), 90, (96, 54), 1),
        (("--size", "96x96"), 0, (96, 96), 1),
        (("--size", "72p", "--crop", "9,0,54,48"), 0, (96, 72), 1),
    ],
)
def test_an_anamorphic_clip_gets_that_size_in_the_right_shape(capsys, tmp_path, options, rotation, size, aspect):
    restore_to(capsys, anamorphic_disc(tmp_path / "in.mp4", rotation), out := tmp_path / "out.mp4", *options)
    with av.open(str(out)) as container:
        stream = container.streams.video[0]
        assert ((stream.width, stream.height), stream.sample_aspect_ratio or 1) == (size, aspect)
    rows, columns = np.nonzero(luma_of(decoded(out)[0]) > 140)
    assert columns.std() * aspect / rows.std() == pytest.approx(1, abs=0.03)
    assert (columns.mean() + 0.5, rows.mean() + 0.5) == pytest.approx((size[0] / 2, size[1] / 2), abs=1.1)


def test_a_factor_takes_the_models_next_scale_up(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", PAN[:1], codec="ffv1", pixels="bgr0")
    restore_to(capsys, source, tmp_path / "out.mkv", "--scale", 2.25, "--lossless")
    enlarged = Restorer.pretrained(preset="fast", scale=4, realism=0)(read_video(source))
    assert (read_video(tmp_path / "out.mkv") - lanczos(enlarged, (108, 144)).clamp(0, 1)).abs().max() < 1 / 255


@pytest.mark.parametrize("size", [(13, 150), (131, 17)])
def test_resampling_is_pillows_lanczos(size):
    theirs = Image.fromarray(PAN[0, 0].numpy()).resize(size[::-1], Image.Resampling.LANCZOS)
    assert np.allclose(lanczos(PAN[0, 0], size), theirs, atol=1e-5)


@pytest.mark.parametrize(("left", "top", "most"), [(4, 2, 0), (3, 5, 1)])
def test_a_crop_keeps_the_samples_of_its_box(capsys, tmp_path, left, top, most):
    source = make_video(tmp_path / "in.mkv", PAN)
    restore_to(capsys, source, tmp_path / "out.mkv", "--crop", f"{left},{top},40,32", *EXACT)
    for ours, given in zip(decoded(tmp_path / "out.mkv"), decoded(source), strict=True):
        assert abs(luma_of(ours) - luma_of(given)[top : top + 32, left : left + 40]).max() <= most
    code, _, messages = run(capsys, "restore", source, "-o", tmp_path / "no.mkv", "--crop", "40,0,40,32")
    assert (code, "inside the 64×48" in messages[-1]) == (1, True)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_crop_off_the_codecs_grid_is_restored_as_the_whole_frame_is(capsys, tmp_path, scale):
    coarse = with_options(qmin="14", qmax="14")
    source = make_video(tmp_path / "in.ts", moving_picture(4, 80, 96, speed=3), codec="mpeg2video", prepare=coarse)

    def restored(*options):
        restore_to(capsys, source, tmp_path / "out.mkv", "--lossless", "--scale", scale, *options)
        return np.stack([luma_of(frame) for frame in decoded(tmp_path / "out.mkv")]).astype(float)

    box = np.s_[:, 3 * scale : 79 * scale, 5 * scale : 95 * scale]
    whole, untouched = restored()[box], restored("--strength", 0)[box]
    assert abs(restored("--crop", "5,3,90,76") - whole).mean() < 0.5 * abs(untouched - whole).mean()


def test_a_crop_and_a_mask_are_both_placed_on_the_upright_source(capsys, tmp_path):
    clip = torch.full((2, 3, 32, 48), 0.5)
    clip[..., 4:8, 36:42] = 1
    source = make_video(tmp_path / "in.mp4", clip, prepare=lambda stream: stream.set_display_rotation(90))
    restore_to(capsys, source, tmp_path / "out.mp4", "--crop", "2,4,16,20", *EXACT)
    assert torch.equal(read_video(tmp_path / "out.mp4"), read_video(source)[..., 4:24, 2:18])
    restore_to(capsys, source, tmp_path / "out.mp4", "--crop", "2,4,16,20", "--mask", "3,5,6,8", *EXACT)
    assert read_video(tmp_path / "out.mp4").max() < 0.6


def test_an_odd_crop_keeps_the_fields_in_their_turn(capsys, tmp_path):
    fields = moving_picture(8, 48, 64, speed=6)
    frames = fields[1::2].clone()
    frames[:, :, ::2] = fields[::2, :, ::2]
    source = make_video(tmp_path / "in.mkv", frames, pixels="yuv444p")
    restore_to(capsys, source, tmp_path / "kept.mkv", "--field-order", "tff", "--crop", "0,1,64,44", *EXACT)
    restore_to(capsys, tmp_path / "kept.mkv", tmp_path / "out.mkv", "--deinterlace", "field", *EXACT)
    whole, truth = read_video(tmp_path / "out.mkv"), fields[:, :, 1:45]
    assert psnr(whole, truth) > psnr(whole, truth[[1, 0, 3, 2, 5, 4, 7, 6]]) + 5


def barred(*, torn):
    """It fades in, and has noise on its bars too."""
    lumas = np.full((10, 120, 160), 16.0)
    lumas[2:, 0 if torn else 14 : 120 if torn else 106, 8:150] = (
        40 + 190 * moving_picture(8, 120 if torn else 92, 142, speed=5)[:, 1].numpy()
    )
    if torn:
        lumas[:, 116:] = np.roll(lumas[:, 116:], 7, 2)
    return grey_frames(lumas + np.random.default_rng(0).normal(0, 2, lumas.shape))


@pytest.mark.parametrize(("torn", "size"), [(False, (142, 92)), (True, (142, 116))])
def test_bars_and_a_torn_edge_are_found(capsys, tmp_path, torn, size):
    source = make_video(tmp_path / "in.ts", barred(torn=torn), codec="mpeg2video", prepare=with_options(qmax="4"))
    assert "bars" not in restore_to(capsys, source, tmp_path / "out.mkv", "--crop", "auto", *EXACT)
    first = decoded(tmp_path / "out.mkv")[0]
    assert (first.width, first.height) == size
    assert "--crop auto" in restore_to(capsys, source, tmp_path / "out.mkv", *EXACT)


def test_a_dark_scene_has_no_bars(capsys, tmp_path):
    rows, columns = torch.meshgrid(torch.arange(48), torch.arange(64), indexing="ij")
    source = make_video(tmp_path / "in.mkv", PAN * (1.5 - torch.hypot(rows - 24.0, columns - 32.0) / 12).clamp(0, 1))
    assert "--crop" not in restore_to(capsys, source, tmp_path / "out.mkv", *EXACT)
    assert "nothing is cropped" in restore_to(capsys, source, tmp_path / "out.mkv", "--crop", "auto", *EXACT)
    assert torch.equal(read_video(tmp_path / "out.mkv"), read_video(source))


def panels_of(path, width=64):
    return read_video(path)[:, :, 14:].unfold(3, width, width + 2).movedim(3, 0)


@pytest.mark.parametrize(
    ("vary", "runs"),
    [
        ("preset=fast,balanced", [("--preset", "fast"), ("--preset", "balanced")]),
        ("mask=off,8,8,20,20", [(), ("--mask", "8,8,20,20")]),
        ("deflicker=on,off", [("--deflicker",), ()]),
    ],
)
def test_each_panel_is_what_that_value_gives_even_from_a_pipe(capsys, tmp_path, vary, runs):
    clip = PAN * torch.tensor([1, 0.8, 1, 0.9]).view(4, 1, 1, 1)
    source = make_video(tmp_path / "in.mkv", clip, codec="ffv1", pixels="bgr0")
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=[source.read_bytes()], daemon=True).start()
    restore_to(capsys, fifo, tmp_path / "look.mkv", "--preview", "--vary", vary, "--lossless")
    given, *panels = panels_of(tmp_path / "look.mkv")
    assert torch.equal(given, read_video(source))
    assert not torch.equal(*panels)
    for panel, options in zip(panels, runs, strict=True):
        restore_to(capsys, source, tmp_path / "out.mkv", "--lossless", *options)
        assert torch.equal(panel, read_video(tmp_path / "out.mkv"))


def test_panels_may_differ_in_rate_size_and_coding(capsys, tmp_path):
    source, look = make_video(tmp_path / "in.mkv", PAN), tmp_path / "look.mkv"
    restore_to(capsys, source, look, "--preview", "--vary", "fps=off,60", *EXACT)
    _, held, smooth = panels_of(look)
    assert torch.equal(held[1::2], smooth[::2])
    assert not torch.equal(held[1], smooth[1])
    restore_to(capsys, source, look, "--preview", "--vary", "scale=0.5,1", *EXACT)
    given, small, whole = panels_of(look)
    assert psnr(whole, read_video(source)) > 45 > psnr(small, read_video(source)) > 20
    assert torch.equal(given, whole)
    restore_to(capsys, source, look, "--preview", "--vary", "crf=5,45", "--strength", 0)
    given, fine, coarse = panels_of(look)
    assert psnr(fine, given) > psnr(coarse, given) + 5


@pytest.mark.parametrize("vary", ["realism", "realism=0,2", "out=a,b", "preset=fast,slow", "dust=1", "nothing=1"])
def test_a_bad_variation_is_refused_at_once(capsys, vary):
    code, _, messages = run(capsys, "restore", "in.mkv", "-o", "out.mkv", "--preview", "--vary", vary)
    assert (code, "--vary" in messages[-1]) == (2, True)

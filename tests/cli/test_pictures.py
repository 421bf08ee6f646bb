"""Levels, colours, depth and shape survive where the source's own samples cannot be carried through."""

import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
import torch
from footage import decoded, grey_frames, luma_of, make_video, moving_picture, restore_to, with_options
from PIL import Image, ImageCms

from pkf_torch.video import read_video, write_video

LEVELS = np.array([4, 12, 128, 240, 253])
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize(
    ("prepare", "output"),
    [
        (with_options(crf="1", flags="+ildct+ilme"), ["out.mp4"]),
        (with_options(crf="1", flags="+ildct+ilme"), ["out.mp4", "--scale", 2]),
        (None, ["out.mp4", "--scale", 2]),
        (None, ["out.mov", "--codec", "prores"]),
        (lambda stream: stream.set_display_rotation(180), ["out.ts"]),
    ],
)
def test_luma_outside_the_legal_range_is_kept(capsys, tmp_path, prepare, output):
    source = make_video(tmp_path / "in.mp4", grey_frames([np.tile(LEVELS.repeat(16), (32, 1))] * 6), prepare=prepare)
    restore_to(capsys, source, tmp_path / output[0], *output[1:])
    row = luma_of(decoded(tmp_path / output[0])[-1]).mean(0)
    row = row[::-1] if output == ["out.ts"] else row
    assert row[len(row) // 10 :: len(row) // 5] == pytest.approx(LEVELS, abs=1.5)


@pytest.mark.parametrize(
    "output", [["out.mov", "--codec", "prores"], ["out.avi", "--lossless"], ["out.avi", "--codec", "ffv1"], ["out.y4m"]]
)
def test_full_range_looks_the_same_where_it_cannot_be_tagged(capsys, tmp_path, output):
    frames = grey_frames([np.tile(np.repeat([56, 205], 16), (32, 1))] * 2, "yuvj420p")
    source = make_video(tmp_path / "in.avi", frames, codec="mjpeg", pixels="yuvj420p")
    restore_to(capsys, source, tmp_path / output[0], *output[1:])
    assert decoded(tmp_path / output[0])[-1].to_ndarray(format="rgb24")[16, [8, 24], 1].tolist() == pytest.approx(
        [56, 205], abs=2
    )


@pytest.mark.parametrize("width", [64, 1280])
def test_rgb_comes_back_from_yuv4mpeg_at_any_size(tmp_path, width):
    colour = torch.tensor([204.0, 51, 26])
    write_video(tmp_path / "out.y4m", colour.view(1, 3, 1, 1).expand(1, 3, 16, width) / 255)
    assert (255 * read_video(tmp_path / "out.y4m").mean((0, 2, 3)) - colour).abs().max() <= 2


@pytest.mark.parametrize(
    "output", [["out.mp4"], ["out.mp4", "--codec", "h264"], ["out.webm"], ["out.mkv", "--lossless"]]
)
def test_hdr10_keeps_its_depth_and_its_mastering_data(capsys, tmp_path, output):
    def grade(stream):
        display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
        with_options(x265_params=f"log-level=none:master-display={display}:max-cll=1000,400")(stream)
        stream.codec_context.color_primaries, stream.codec_context.color_trc = 9, 16

    clip = moving_picture(3, 64, 64)
    source = make_video(tmp_path / "in.mp4", clip, codec="libx265", pixels="yuv420p10le", prepare=grade)
    assert restore_to(capsys, source, tmp_path / output[0], "--duration", 0.05, *output[1:]) == ""
    frame = decoded(tmp_path / output[0])[0]
    assert (frame.format.name, frame.color_trc) == ("yuv420p10le", 16)
    assert struct.unpack("2I", bytes(frame.side_data["CONTENT_LIGHT_LEVEL"])) == (1000, 400)
    numbers = np.frombuffer(frame.side_data["MASTERING_DISPLAY_METADATA"], np.int32)
    expected = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.005, 1000]
    assert numbers[0:20:2] / numbers[1:20:2] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize(("output", "picture"), [("out.png",) * 2, ("out.tif",) * 2, ("frames", "frames/000001.png")])
def test_an_icc_profile_is_kept(capsys, tmp_path, name, output, picture):
    Image.new("RGB", (16, 16), "orange").save(tmp_path / name, icc_profile=PROFILE)
    assert restore_to(capsys, tmp_path / name, tmp_path / output) == ""
    with Image.open(tmp_path / picture) as result:
        assert result.info["icc_profile"] == PROFILE
        assert result.getpixel((8, 8)) == pytest.approx((255, 165, 0), abs=3)


@pytest.mark.parametrize(("channels", "photometric"), [((3,), "rgb"), ((), "minisblack")])
def test_the_pages_of_a_deep_tiff_keep_every_bit(capsys, tmp_path, channels, photometric):
    pages = np.random.default_rng(0).integers(0, 2**16, (5, 12, 16, *channels), np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", pages, photometric=photometric, compression="lzw")
    for name in ("out.tif", "out.mkv"):
        assert restore_to(capsys, tmp_path / "in.tif", tmp_path / name, "--strength", 0) == ""
    assert (tifffile.imread(tmp_path / "out.tif") == pages).all()
    assert (decoded(tmp_path / "out.mkv")[4].to_ndarray(format="rgb48le" if channels else "gray16le") == pages[4]).all()


def with_aspect(aspect):
    return lambda stream: setattr(stream.codec_context, "sample_aspect_ratio", aspect)


@pytest.mark.parametrize("output", [["out.webm"], ["out.mkv", "--lossless"], ["out.y4m"]])
@pytest.mark.parametrize("title", [{}, {"title": "Zoë's film"}])
def test_anamorphic_video_keeps_its_shape(capsys, tmp_path, output, title):
    def prepare(stream):
        with_aspect(Fraction(4, 3))(stream)
        stream.metadata.update(title)

    source = make_video(tmp_path / "in.mkv", moving_picture(2, 24, 32), prepare=prepare)
    assert restore_to(capsys, source, tmp_path / output[0], *output[1:]) == ""
    with av.open(str(tmp_path / output[0])) as container:
        stream = container.streams.video[0]
        assert (stream.width, stream.sample_aspect_ratio, len(list(container.decode()))) == (32, Fraction(4, 3), 2)
        assert output == ["out.y4m"] or stream.metadata.get("title") == title.get("title")


def test_a_change_of_shape_is_kept_or_named(capsys, tmp_path):
    def aspects(path):
        with av.open(str(path)) as container:
            decoder = container.streams.video[0].codec_context
            decoder.thread_count = 1
            found = []
            for packet in container.demux():
                packet.decode()
                found += [decoder.sample_aspect_ratio] * bool(packet.size)
            return found

    wide = Fraction(4, 3)
    parts = [
        make_video(
            tmp_path / "part.ts", moving_picture(13, 48, 64), codec="mpeg2video", prepare=with_aspect(aspect)
        ).read_bytes()
        for aspect in (Fraction(1), wide)
    ]
    (source := tmp_path / "in.ts").write_bytes(b"".join(parts))
    for options in ([], ["--resume"]):
        assert restore_to(capsys, source, tmp_path / "out.mkv", *options) == ""
        assert aspects(tmp_path / "out.mkv") == [1] * 13 + [wide] * 13
    assert "changes its shape at frame 13" in restore_to(capsys, source, tmp_path / "out.mp4")
    assert restore_to(capsys, source, tmp_path / "out.mp4", "--start", 0.5) == ""
    assert set(aspects(tmp_path / "out.mp4")) == {wide}


@pytest.mark.parametrize(
    ("name", "is_kept"), [("out.mkv", True), ("out.webm", True), ("out.mp4", True), ("o.y4m", False)]
)
def test_3d_is_marked_as_it_was(capsys, tmp_path, name, is_kept):
    source = make_video(
        tmp_path / "in.mkv",
        moving_picture(2, 32, 32),
        prepare=lambda stream: stream.metadata.update(stereo_mode="top_bottom"),
    )
    assert ("3D" in restore_to(capsys, source, tmp_path / name)) != is_kept
    if is_kept:
        before, after = (bytes(decoded(path)[0].side_data["STEREO3D"])[:8] for path in (source, tmp_path / name))
        assert before == after


def test_what_lies_under_clear_pixels_stays_out_of_an_enlarged_rim(capsys, tmp_path):
    is_inside = np.hypot(*np.mgrid[-16:16, -16:16]) < 10
    Image.fromarray((is_inside[..., None] * np.array([255, 128, 0, 255])).astype(np.uint8)).save(tmp_path / "in.png")
    restore_to(capsys, tmp_path / "in.png", tmp_path / "out.png", "--scale", 4, "--preset", "default")
    result = np.array(Image.open(tmp_path / "out.png")).astype(int)
    assert abs(result[result[..., 3] > 8][:, :3] - [255, 128, 0]).max() <= 8


@pytest.mark.parametrize(("transparency", "pixels"), [({"transparency": 0}, "bgra"), ({}, "yuv420p")])
def test_a_gifs_alpha_is_kept_if_it_is_used(capsys, tmp_path, transparency, pixels):
    Image.fromarray(np.eye(16, dtype=np.uint8) * 255).save(tmp_path / "in.gif", **transparency)
    assert restore_to(capsys, tmp_path / "in.gif", tmp_path / "out.mkv") == ""
    assert decoded(tmp_path / "out.mkv")[0].format.name == pixels

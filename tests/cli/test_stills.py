"""Each kind of still picture is read as a viewer shows it, or refused for its true cause."""

import struct
import warnings

import numpy as np
import pillow_heif
import pytest
import tifffile
from footage import decoded, make_video, moving_picture, restore_to, run, to_bytes
from PIL import ExifTags, Image, ImageOps

from pkf_torch import InputError
from pkf_torch.video import read_video

FRAMES = to_bytes(moving_picture(6, 32, 48, speed=4))
RGB, GREY = FRAMES[0], FRAMES[..., 1]
EXACT = ("--strength", 0, "--lossless")


def read(path):
    return 255 * read_video(path).permute(0, 2, 3, 1).numpy()


def turned(orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    return exif.tobytes()


TIFFS = {
    "tiles": (RGB, {"tile": (16, 16), "compression": "zlib"}, RGB[None]),
    "jpeg": (RGB, {"compression": "jpeg", "compressionargs": {"level": 100}, "subsampling": (1, 1)}, RGB[None]),
    "big": (RGB, {"bigtiff": True, "compression": "zstd"}, RGB[None]),
    "floats": (GREY[0] / np.float32(255), {}, GREY[:1, ..., None]),
    "white is 0": (255 - GREY[0], {"photometric": "miniswhite"}, GREY[:1, ..., None]),
    "palette": (GREY[0], {"colormap": np.tile(65535 - 257 * np.arange(256), (3, 1))}, 255 - GREY[:1, ..., None]),
    "one set of tags": (GREY, {"imagej": True, "truncate": True}, GREY[..., None]),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_gives_its_pictures(tmp_path, kind):
    samples, options, shown = TIFFS[kind]
    tifffile.imwrite(tmp_path / "in.tif", samples, **options)
    assert np.abs(read(tmp_path / "in.tif") - shown).mean((1, 2, 3)) == pytest.approx([0] * len(shown), abs=0.7)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiff_is_turned_as_it_says(tmp_path, orientation):
    tifffile.imwrite(tmp_path / "in.tif", RGB, extratags=[(ExifTags.Base.Orientation, "H", 1, orientation)])
    Image.fromarray(RGB).save(tmp_path / "same.png", exif=turned(orientation))
    with Image.open(tmp_path / "same.png") as image:
        assert (read(tmp_path / "in.tif")[0].round() == ImageOps.exif_transpose(image)).all()


@pytest.mark.parametrize("marking", [{}, {"subfiletype": 1}])
def test_a_tiffs_thumbnail_is_no_frame(tmp_path, marking):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(RGB[::4, ::4], **marking)
        file.write(RGB)
    assert np.array_equal(read(tmp_path / "in.tif").round(), RGB[None])


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (GREY.astype("f4"), "float32 samples from"),
        (GREY.astype("i2") - 128, "int16"),
        (GREY[None][[0, 0]], "a stack over"),
    ],
)
def test_a_tiff_that_does_not_say_how_it_looks_is_refused(tmp_path, samples, cause):
    tifffile.imwrite(tmp_path / "in.tif", samples, imagej=True)
    with pytest.raises(InputError, match=cause):
        read_video(tmp_path / "in.tif")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"compression": "zlib", "metadata": None}])
def test_no_cut_through_a_stack_goes_unnoticed(tmp_path, options):
    tifffile.imwrite(tmp_path / "in.tif", FRAMES[:, :8, :8], **options)
    data = (tmp_path / "in.tif").read_bytes()
    for length in range(len(data) // 3, len(data), 37):
        (tmp_path / "cut.tif").write_bytes(data[:length])
        with warnings.catch_warnings(record=True, action="always") as caught:
            pictures = read(tmp_path / "cut.tif").round()
        assert len(pictures) == len(FRAMES) or "cut short" in str(caught[-1].message)
        assert np.array_equal(pictures, FRAMES[: len(pictures), :8, :8])


@pytest.mark.parametrize(("suffix", "count"), [(".jpg", 2), (".png", 1)])
def test_a_cut_picture_is_named_and_the_rest_is_written(capsys, tmp_path, suffix, count):
    (tmp_path / "in").mkdir()
    for index in range(2):
        Image.fromarray(RGB).save(last := tmp_path / f"in/{index}{suffix}", quality=95)
    last.write_bytes(last.read_bytes()[:-300])
    for source in (last, last.parent):
        code, _, messages = run(
            capsys, "restore", source, "-o", tmp_path / "out.mkv", "--preset", "fast", "--overwrite"
        )
        assert (code, last.name in messages[-1]) == (1, True)
    assert len(decoded(tmp_path / "out.mkv")) == count


def test_a_tiled_heic_and_an_animated_avif_are_whole(tmp_path):
    large = to_bytes(moving_picture(1, 96, 128))[0]
    pillow_heif.from_pillow(Image.fromarray(large)).save(tmp_path / "in.heic", quality=90, tile_size=64)
    assert np.abs(read(tmp_path / "in.heic") - large).mean() < 4
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(tmp_path / "in.avif", save_all=True, append_images=rest, quality=95)
    assert np.abs(read(tmp_path / "in.avif") - FRAMES).mean() < 4


def test_a_folder_has_the_widest_format_of_its_frames(capsys, tmp_path):
    (tmp_path / "in").mkdir()
    deep = GREY[0] * np.uint16(250)
    Image.fromarray(GREY[0] > 128).save(tmp_path / "in/1.png")
    Image.fromarray(deep).save(tmp_path / "in/2.png")
    Image.fromarray(np.dstack([RGB, GREY[5]])).save(tmp_path / "in/3.tga")
    Image.fromarray(np.rot90(RGB)).save(tmp_path / "in/4.png", exif=turned(6))
    restore_to(capsys, tmp_path / "in", tmp_path / "out.tif", *EXACT)
    pages = tifffile.imread(tmp_path / "out.tif", key=range(4))
    assert (pages[1, ..., 0] == deep).all()
    assert (pages[2] // 257 == np.dstack([RGB, GREY[5]])).all()
    assert (pages[3, ..., :3] // 257 == RGB).all()


def test_a_containers_crop_is_applied(tmp_path):
    source = make_video(tmp_path / "in.mov", moving_picture(2, 32, 48), codec="png", pixels="rgb24")
    whole, data = read(source), bytearray(source.read_bytes())
    # A clean aperture of 32×20, two pixels right of the middle, goes at the end of the track's description.
    crop = struct.pack(">I4s8i", 40, b"clap", 32, 1, 20, 1, 2, 1, 0, 1)
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"png "):
        start = data.index(name, data.rindex(b"moov")) - 4
        size = int.from_bytes(data[start : start + 4])
        data[start : start + 4] = (size + len(crop)).to_bytes(4)
    source.write_bytes(data[: start + size] + crop + data[start + size :])
    assert np.array_equal(read(source), whole[:, 6:26, 10:42])

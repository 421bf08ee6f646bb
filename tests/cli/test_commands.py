"""The commands, from start to end."""

import json
import re

import numpy as np
import pytest
import torch
from footage import decoded, make_video, moving_picture, run, summary_in
from safetensors.torch import save_file
from scipy.signal import lfilter

from pkf_torch.metrics import psnr
from pkf_torch.video import Downsample, DynamicTexture, Noise, Restorer, read_video, write_video

QUICK = ("--size", 32, "--latents", 6, "--fit-frames", 40)


def test_degrade_restore_and_compare(capsys, tmp_path):
    clean, noisy, restored, both = (tmp_path / name for name in ("clean.mkv", "noisy.mkv", "restored.mp4", "both.mp4"))
    write_video(clean, moving_picture(10, 96, 128), lossless=True)
    assert run(capsys, "degrade", clean, "-o", noisy, "--sigma", 20, "--lossless")[0] == 0
    code, _, messages = run(capsys, "restore", noisy, "-o", restored, "--lossless")
    assert code == 0
    assert float(re.search(r"noise level ([\d.]+) \(estimated\)", summary_in(messages))[1]) == pytest.approx(
        20, rel=0.1
    )

    report = json.loads(run(capsys, "compare", clean, noisy, restored, clean, "--json", "-o", both)[1])
    before, after, same = report["videos"]
    assert report["frames"] == len(decoded(both)) == 10
    assert before["psnr"] == pytest.approx(22.4, abs=0.4)
    assert after["psnr"] > before["psnr"] + 6
    assert after["spectrum_distance"] < before["spectrum_distance"] / 2
    assert (same["psnr"], same["detail"], same["spectrum_distance"]) == (None, 1, 0)
    assert f"{after['psnr']:.2f}" in run(capsys, "compare", clean, restored)[1]


def test_compare_names_videos_that_differ_in_size_or_length(capsys, tmp_path):
    clean, small, short = (
        make_video(tmp_path / "clean.mp4", moving_picture(4, 32, 32)),
        tmp_path / "small.mp4",
        tmp_path / "short.mp4",
    )
    run(capsys, "degrade", clean, "-o", small, "--scale", 2, "--luma")
    run(capsys, "degrade", clean, "-o", short, "--frames", 3)
    assert "small.mp4 is 16×16" in run(capsys, "compare", clean, small)[2][0]
    code, _, messages = run(capsys, "compare", clean, short)
    assert code == 1
    assert "short.mp4 ends after 3 frames" in messages[0]


def test_the_demo_without_a_clip(capsys, tmp_path):
    code, _, messages = run(capsys, "demo", "--out", tmp_path, *QUICK, "--frames", 24)
    assert code == 0
    assert "renders itself" in messages[0]
    report = json.loads((tmp_path / "report.json").read_text())
    assert "drawn from the fitted model" in report["truth"]
    assert 0 < report["model"]["held_out_variance_explained"] < report["model"]["fitted_variance_explained"] <= 1
    assert (report["prediction"]["last_observed"], report["generation"]["first_observed"]) == (11, 13)
    for name in ("prediction", "generation"):
        frames = decoded(tmp_path / f"{name}.mp4")
        assert (len(frames), frames[0].format.name) == (24, "yuv420p")
        pictures = ("stills", "slices", "error", "tradeoff")
        assert all(read_video(tmp_path / f"{name}_{picture}.png").std() > 0 for picture in pictures)
        motion = {label: parts["unobserved"]["motion"] for label, parts in report[name]["perception"].items()}
        assert max(motion["truth"], motion["PKF"], motion["recursive"]) < min(motion["Kalman"], motion["tic"])
        for errors in report[name]["errors"].values():
            assert errors["unobserved"]["measured"] == pytest.approx(errors["unobserved"]["expected"], rel=0.3)
        # The observation's label turns red while observations are off.
        red, green, _ = read_video(tmp_path / f"{name}.mp4")[:, :, :12, 36:64].mean((2, 3)).T
        assert (red - green > 0.2)[[0, -1]].tolist() == [name == "generation", name == "prediction"]
    assert "--overwrite" in run(capsys, "demo", "--out", tmp_path, *QUICK)[2][0]


def test_a_short_clip_gets_fewer_latents_and_its_model_runs_the_demo(capsys, tmp_path):
    clip, model = make_video(tmp_path / "short.mp4", moving_picture(10, 32, 48)), tmp_path / "texture.safetensors"
    code, _, messages = run(capsys, "fit", clip, "--kind", "texture", "-o", model, "--size", 24)
    assert code == 0
    assert "only 7 latents" in messages[0]
    assert DynamicTexture.load(model).loadings.shape == (7, 3, 24, 24)
    assert run(capsys, "demo", "--model", model, "--out", tmp_path / "a/b", "--frames", 4)[0] == 0


def test_missing_frozen_and_listed_frames_are_invented_and_reported(capsys, tmp_path):
    clip, clean, gappy, out = (
        moving_picture(14, 32, 48),
        tmp_path / "clean.mkv",
        tmp_path / "gappy.mkv",
        tmp_path / "out.mkv",
    )
    clip[10] = clip[9]
    write_video(clean, clip, lossless=True)
    run(capsys, "degrade", clean, "-o", gappy, "--sigma", 0, "--drop", "4-6", "--mask", "5,5,3,3", "--lossless")
    code, _, messages = run(
        capsys,
        "restore",
        gappy,
        "-o",
        out,
        "--fill-missing",
        "--fill-frozen",
        "--fill",
        2,
        "--fill",
        8,
        "--extend",
        2,
        "--mask",
        "5,5,3,3",
    )
    assert code == 0
    assert messages[0].endswith(": 2, 4-6, 10-11, 14-15.")
    assert [frame.time for frame in decoded(out)] == pytest.approx([index / 30 for index in range(16)], abs=2e-3)
    assert read_video(out)[:, :, 5:8, 5:8].mean() > 0.6 * clip[:, :, 5:8, 5:8].mean()


def test_a_scene_is_fitted_and_used_to_enlarge(capsys, tmp_path):
    clip, clean, small, scene, out = (
        moving_picture(10, 62, 62, speed=0),
        *(tmp_path / name for name in ("clean.mkv", "small.mkv", "scene", "out.mkv")),
    )
    write_video(clean, clip, lossless=True)
    run(capsys, "degrade", clean, "-o", small, "--sigma", 5, "--scale", 4, "--lossless")
    assert run(capsys, "fit", clean, "--kind", "scene", "-o", scene)[0] == 0
    assert len(run(capsys, "restore", small, "-o", out, "--model", scene, "--scale", 4, "--lossless")[2]) == 1
    assert psnr(read_video(out)[..., :62, :62], clip) > 32


@pytest.mark.parametrize(("frames", "suffix"), [(1, ".png"), (4, ".mkv")])
def test_fuse_finds_the_blur_and_beats_both_inputs(capsys, tmp_path, frames, suffix):
    clip, (clean, blurred, noisy, restored, fused) = (
        moving_picture(frames, 96, 128),
        (tmp_path / f"{index}{suffix}" for index in range(5)),
    )
    write_video(clean, clip, lossless=True)
    run(capsys, "degrade", clean, "-o", blurred, "--sigma", 0, "--blur", 2, "--lossless")
    run(capsys, "degrade", clean, "-o", noisy, "--sigma", 45, "--lossless")
    run(capsys, "restore", noisy, "-o", restored, "--lossless")
    message = run(capsys, "fuse", blurred, noisy, "-o", fused, "--lossless")[2][0]
    assert float(re.search(r"blur ([\d.]+)", message)[1]) == pytest.approx(2, abs=0.3)
    assert psnr(read_video(fused), clip) > max(psnr(read_video(path), clip) for path in (blurred, restored)) + 1


def test_bench_times_every_filter(capsys):
    report = json.loads(run(capsys, "bench", "--sizes", "3,2,50,20", "--json", "--repeats", 1)[1])
    assert [row["filter"] for row in report["results"]] == ["kalman", "tic", "pkf", "recursive", "smoother"]
    # The output alone takes this much.
    assert all(row["peak_megabytes"] >= 50 * 20 * 3 * 4 / 1e6 for row in report["results"])
    kalman, _, perceptual, *_ = report["results"]
    assert 0 < kalman["launches"] < perceptual["launches"]
    assert all(row["peak_share"] >= row["product_rate_share"] > 0 for row in report["results"])


def test_steady_and_the_warping_error(capsys, tmp_path):
    clean, small, shaky, steady = (tmp_path / f"{name}.mkv" for name in ("clean", "small", "shaky", "steady"))
    clip = 0.8 * moving_picture(12, 64, 96)
    write_video(clean, clip, lossless=True)
    write_video(small, Downsample(4)(clip), lossless=True)
    write_video(shaky, clip * (1 + 0.06 * torch.randn(12, 3, 1, 1)), lossless=True)
    assert run(capsys, "steady", shaky, "--guide", small, "-o", steady, "--lossless")[0] == 0
    before, after = json.loads(run(capsys, "compare", clean, shaky, steady, "--json", "--per-frame")[1])["videos"]
    assert after["warping_error"] < before["warping_error"] / 2
    assert [row["psnr"] for row in after["per_frame"]] == pytest.approx(
        [psnr(frame[None], truth[None]) for frame, truth in zip(read_video(steady), read_video(clean), strict=True)]
    )
    assert len(run(capsys, "compare", clean, steady, "--per-frame")[1].splitlines()) == 16
    write_video(small, clip[:5], overwrite=True)
    assert "ends after 5 frames" in run(capsys, "steady", shaky, "--guide", small, "-o", tmp_path / "out.mkv")[2][0]
    assert "is the input" in run(capsys, "steady", shaky, "--guide", small, "-o", small, "--overwrite")[2][0]
    assert not (tmp_path / "out.mkv").exists()


@pytest.mark.parametrize(("name", "size", "kind"), [("a.npy", 3, "full"), ("a.safetensors", 200, "diagonal")])
def test_bench_fits_a_users_latents(capsys, tmp_path, name, size, kind):
    latents = 7 + torch.tensor(
        lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(20 + 200 // size, 150, size)), 1)[:, 50:]
    )
    np.save(tmp_path / "a.npy", latents.numpy())
    save_file({"latents": latents.float().contiguous()}, tmp_path / "a.safetensors")
    arguments = ("bench", "--data", tmp_path / name, "--filters", "kalman", "pkf", "--repeats", 1)
    report = json.loads(run(capsys, *arguments, "--json")[1])
    truth, noisy, kalman, perceptual = report["results"]
    assert report["model"] == kind
    assert (truth["error"], truth["distance"]) == pytest.approx((0, 0), abs=1e-6)
    assert kalman["error"] < perceptual["error"] < noisy["error"]
    assert perceptual["motion"] == pytest.approx(1, abs=0.1)
    assert perceptual["distance"] < noisy["distance"] / 2
    assert "running ms" in run(capsys, *arguments)[1]


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], dtype=object), "Python objects"),
        (np.ones((30, 4)), "(batch, time, size)"),
        (np.ones((3, 30, 4)), "never change"),
        (np.full((3, 30, 4), np.nan), "not finite"),
    ],
)
def test_bench_names_what_is_wrong_with_the_data(capsys, tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    assert cause in run(capsys, "bench", "--data", tmp_path / "a.npy")[2][0]


def test_restore_says_what_it_found_and_did(capsys, tmp_path):
    clean, noisy = tmp_path / "clean.mkv", tmp_path / "noisy.mkv"
    write_video(clean, moving_picture(5, 96, 128), lossless=True)
    run(capsys, "degrade", clean, "-o", noisy, "--sigma", 20, "--lossless")
    words = summary_in(run(capsys, "restore", noisy, "-o", tmp_path / "a.mkv", "--lossless", "--lookahead", 2)[2])
    change = 255 * float((read_video(tmp_path / "a.mkv") - read_video(noisy)).square().mean().sqrt())
    assert float(re.search(r"It found noise\. It changed the picture by ([\d.]+)", words)[1]) == pytest.approx(
        change, 0.05
    )
    assert "almost nothing" not in words
    words = summary_in(run(capsys, "restore", noisy, "-o", tmp_path / "b.mkv", "--strength", 0.01)[2])
    assert "almost nothing: if you see damage, try --strength" in words


def test_a_saved_restorer_brings_its_presets_defaults(capsys, tmp_path):
    source = make_video(tmp_path / "in.mp4", Noise(0.05)(moving_picture(3, 32, 32)))
    Restorer.pretrained(preset="fast").save(tmp_path / "model")
    run(capsys, "restore", source, "-o", tmp_path / "named.mp4", "--preset", "fast")
    run(capsys, "restore", source, "-o", tmp_path / "saved.mp4", "--model", tmp_path / "model")
    assert (tmp_path / "named.mp4").read_bytes() == (tmp_path / "saved.mp4").read_bytes()

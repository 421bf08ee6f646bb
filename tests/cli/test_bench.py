"""`pkf bench` on a user's own latents."""

import json

import numpy as np
import pytest
import torch
from footage import run
from helpers import assert_near, seeded

import pkf_torch as pkf


def bench(capsys, *arguments):
    """The exit code, the report or the table, and what was said."""
    code, output, said = run(capsys, "bench", "--repeats", 1, *arguments)
    return code, json.loads(output) if "--json" in arguments and not code else output, " ".join(said)


def saved(path, latents):
    np.save(path, latents.numpy())
    return path


def independent(*shape, steps=100, batch=1):
    model = pkf.DiagonalGaussianModel(torch.full(shape, 0.9), 1.0, 0.19, 0.0, 1.0, state_axes=len(shape))
    return model.sample(steps, (batch,), generator=seeded())[0]


def test_pairs_with_a_gap_are_judged_and_saved(capsys, tmp_path):
    clean = (independent(3, steps=200) @ torch.randn(3, 200)).view(1, 200, 2, 10, 10)
    observed = 0.5 * clean + 2 + torch.randn_like(clean)
    files = ("--data", saved(tmp_path / "x.npy", clean), "--observed", saved(tmp_path / "y.npy", observed))
    arguments = (*files, "--gap", 12, "--filters", "kalman", "pkf", "--save", tmp_path / "out")
    report = bench(capsys, *arguments, "--json")[1]
    assert (report["model"], report["rank"]) == ("low-rank", 3)
    _, noisy, kalman, perceptual = report["results"]
    assert kalman["error"] < noisy["error"] / 2
    assert kalman["gap_motion"] < 0.2 < 0.5 < perceptual["gap_motion"]

    y, estimate = (torch.from_numpy(np.load(tmp_path / f"out/{name}.npy")) for name in ("observed", "kalman"))
    assert y.isnan().flatten(2).all(2)[0].tolist() == [False] * 14 + [True] * 12 + [False] * 14
    assert_near(pkf.KalmanFilter(pkf.LowRankModel.load(tmp_path / "out/model.safetensors"))(y), estimate, 1e-5)
    assert kalman["error"] == pytest.approx(
        float((estimate - clean[:, 160:]).square().mean() / clean.var(1).mean()), 1e-4
    )
    assert (tmp_path / "out/errors.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in bench(capsys, *arguments)[2]
    assert "gap_motion" in bench(capsys, *arguments, "--overwrite")[1]


def test_the_noise_has_the_scale_that_the_manual_gives(capsys, tmp_path):
    """The held-out steps lie far from the others."""
    latents = independent(300) + torch.linspace(0, 9, 100)[:, None]
    report = bench(capsys, "--data", saved(tmp_path / "x.npy", latents), "--filters", "kalman", "--json")[1]
    assert report["results"][1]["error"] == pytest.approx(0.5**2, rel=0.05)


def test_a_filter_that_is_left_out_gets_a_reason(capsys, tmp_path):
    data = ("--data", saved(tmp_path / "x.npy", independent(300, steps=40)))
    code, _, said = bench(capsys, *data, "--filters", "recursive")
    assert code
    assert "diagonal" in said
    assert "recursive was left out" in bench(capsys, *data, "--filters", "kalman", "recursive")[2]
    assert "\nrecursive" in bench(capsys, *data, "--filters", "recursive", "--rank", 2)[1]


@pytest.mark.parametrize("channels", [4, 16])
def test_channels_are_not_taken_for_the_time(capsys, tmp_path, channels):
    code, _, said = bench(capsys, "--data", saved(tmp_path / "x.npy", independent(channels, 8, 8, steps=40)[0]))
    assert code
    assert "axis of size 1 before it" in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--gap", 20], "pass at most 19"),
        (["--observed", "short.npy"], "same sequences and steps"),
        (["--observed", "x.npy", "--noise", 1], "--noise does not apply"),
        (["--form", "full", "--rank", 2], "no rank"),
        (["--save", "x.npy"], "takes a folder"),
    ],
)
def test_options_that_do_not_fit_are_refused(capsys, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    saved("short.npy", independent(3, steps=50))
    assert cause in bench(capsys, "--data", saved("x.npy", independent(3)), *options)[2]

"""`pkf bench` on a user's own latents."""

import json

import numpy as np
import pytest
import torch
from footage import run
from helpers import assert_near, seeded
from scipy.signal import lfilter

import pkf_torch as pkf
from pkf_torch.benchmark.timing import launches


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
    assert perceptual["perception"]["motion"] < kalman["perception"]["motion"]

    y, estimate = (torch.from_numpy(np.load(tmp_path / f"out/{name}.npy")) for name in ("observed", "kalman"))
    assert y.isnan().flatten(2).all(2)[0].tolist() == [False] * 14 + [True] * 12 + [False] * 14
    assert_near(pkf.KalmanFilter(pkf.LowRankModel.load(tmp_path / "out/model.safetensors"))(y), estimate, 1e-5)
    assert kalman["error"] == pytest.approx(
        float((estimate - clean[:, 160:]).square().mean() / clean.var(1).mean()), 1e-4
    )
    assert (tmp_path / "out/errors.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in bench(capsys, *arguments)[2]
    assert "gap_motion" in bench(capsys, *arguments, "--overwrite")[1]


def test_a_users_estimates_are_scored_and_ranked_beside_the_filters(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = independent(6, steps=40, batch=100)
    arguments = ("--data", saved("x.npy", clean), "--filters", "kalman", "pkf", "--noise", 1, "--gap", 8)
    bench(capsys, *arguments, "--save", "first")
    odd = saved("_$\\half$.npy", (clean + clean[:80].mean((0, 1))) / 2)
    _, report, said = bench(capsys, *arguments, "--compare", "first/pkf.npy", odd, "--save", "second", "--json")
    *_, perceptual, same, half = report["results"]
    assert all(same[score] == perceptual[score] for score in ("error", "distance", "perception", "gap_error"))
    assert (half["error"], half["variance"]) == pytest.approx((0.25, 0.25), abs=0.03)
    assert (half["distance"], *half["perception"].values()) == pytest.approx([0.5] * 3, abs=0.02)
    assert report["ranking"]["error"][:3] == [odd, "kalman", "pkf"]
    assert report["ranking"]["distance"][:3] == ["pkf", "first/pkf.npy", "kalman"]
    assert "observed.npy" in said
    _, table, said = bench(capsys, *arguments, "--compare", "first/pkf.npy")
    assert "By error, best first: kalman, pkf, first/pkf.npy" in table
    assert not said


def test_launches_leave_out_views():
    values = torch.zeros(4, 4)
    assert launches(lambda: (values.T[1:] + 1).sum(), values.device) == 2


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
    ("shape", "batch", "axis"), [((16,), 6, 2), ((16, 5), 2, 2), ((16, 5), 2, 3), ((12, 4, 4), 1, 2)]
)
def test_channels_before_the_time_are_refused(capsys, tmp_path, shape, batch, axis):
    latents = independent(*shape, steps=60, batch=batch).movedim(1, axis)
    code, _, said = bench(capsys, "--data", saved(tmp_path / "x.npy", latents))
    assert code
    assert "put the time before the channels" in said


@pytest.mark.parametrize("recursion", [[1, -0.3], [1, 0.6], [1, 0, 0.8]], ids=["brief", "alternating", "quarter turns"])
def test_smooth_latents_with_quick_dynamics_are_taken(capsys, tmp_path, recursion):
    latents = lfilter([1], recursion, torch.randn(6, 60, 16, generator=seeded()).cumsum(2), axis=1)
    assert not bench(capsys, "--data", saved(tmp_path / "x.npy", torch.tensor(latents)), "--filters", "kalman")[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--gap", 20], "pass at most 19"),
        (["--observed", "short.npy"], "same sequences and steps"),
        (["--observed", "x.npy", "--noise", 1], "--noise does not apply"),
        (["--compare", "short.npy"], "held out, (1, 20, 3)"),
        (["--form", "full", "--rank", 2], "no rank"),
        (["--save", "x.npy"], "takes a folder"),
    ],
)
def test_options_that_do_not_fit_are_refused(capsys, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    saved("short.npy", independent(3, steps=50))
    assert cause in bench(capsys, "--data", saved("x.npy", independent(3)), *options)[2]

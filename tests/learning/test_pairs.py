"""Fitting to pairs of clean and observed latents, and the filters of the low-rank model that it gives."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from catalogue import DENSE
from footage import moving_picture
from helpers import assert_near, random_parts, seeded

import pkf_torch as pkf
from pkf_torch.learning import fit_em, fit_pairs
from pkf_torch.learning.subspace import principal_components
from pkf_torch.video import read_video, write_video

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TURN = 0.95 * torch.tensor([[0.8, -0.6], [0.6, 0.8]])


def waves(steps=300, batch=1):
    """Maps, (batch, steps, 2, 4, 5), that turn in two directions about a mean."""
    model = pkf.LinearGaussianModel(TURN, torch.eye(2), 1 - 0.95**2, 0.0, 1.0)
    basis = torch.randn(2, 40, generator=seeded(1))
    return (model.sample(steps, (batch,), generator=seeded())[0] @ basis + 3).view(batch, steps, 2, 4, 5)


def error(estimate, truth):
    return float((estimate - truth).square().mean())


def test_a_full_model_is_recovered_with_its_bias_in_any_units():
    parts = random_parts() | {"initial_cov": "stationary", "initial_mean": None}
    truth = pkf.LinearGaussianModel(**parts, transition_offset=[1.0, 0, -1], observation_offset=[5.0, -3])
    x, y = truth.sample(50, (400,), generator=seeded())
    y[:, ::5, 0] = torch.nan
    model = fit_pairs(x, y)
    for name in ("transition", "observation", "process_cov", "observation_cov", "observation_offset", "initial_cov"):
        assert_near(getattr(model, name), getattr(truth, name), 0.06)
    states, sensors = torch.tensor([1e-6, 1, 1e7]).double(), torch.tensor([1e5, 1e-4]).double()
    scaled = pkf.KalmanFilter(fit_pairs(x * states, y * sensors))
    assert_near(scaled(y[:2] * sensors) / states, pkf.KalmanFilter(model)(y[:2]), 1e-6)


def test_maps_get_a_diagonal_model_with_a_bias():
    each = torch.tensor([0.9, -0.5])[:, None, None].expand(2, 3, 3)
    truth = pkf.DiagonalGaussianModel(
        each, 2 * each, 1 - each**2, 0.5, 1.0, mean=4, observation_offset=-3, state_axes=3
    )
    x, y = truth.sample(100, (60,), generator=seeded())
    y[:, 3] = torch.nan
    model = fit_pairs(x, y)
    for name in ("transition", "observation", "process_var", "observation_var", "mean", "observation_offset"):
        assert_near(getattr(model, name), getattr(truth, name).expand(2, 3, 3), 0.1)
    twin = pkf.LinearGaussianModel([[0.9]], [[1.8]], 0.19, 0.5, 1.0, [4.0], transition_offset=[0.4])
    expected = pkf.KalmanFilter(twin)(y[0, :, 0, 0, :1] + 3)
    assert_near(pkf.DiagonalKalmanFilter(truth)(y[0])[:, 0, 0, :1], expected, 1e-5)


@pytest.mark.parametrize("rank", [None, 1])
def test_growing_sequences_of_unequal_length_give_a_stable_model(rank):
    sequences = [1.1 ** torch.arange(steps)[:, None].double() + 0.01 * torch.randn(steps, 2) for steps in (20, 31)]
    model = fit_pairs(sequences, rank=rank)
    assert torch.linalg.eigvals(model.transition).abs().max() < 1
    kept = model.transition @ model.initial_cov @ model.transition.T + model.process_cov
    assert_near(kept, model.initial_cov, 1e-6)


@pytest.mark.parametrize("observe", [lambda x: 0.5 * x + 2, lambda x: x.flip(-1) - 1, lambda x: x[..., 0, ::2, :]])
def test_a_low_rank_model_finds_the_dynamics_and_removes_the_bias(observe):
    x = waves(batch=2)
    y = observe(x) + torch.randn(observe(x).shape)
    y[0, 7] = y[0, 9:20, 0] = torch.nan
    model = fit_pairs(x[:1], y[:1], rank=2)
    assert model.state_size == 2
    assert_near(torch.linalg.eigvals(model.transition).angle().abs(), [0.6435] * 2, 0.08)
    assert float(model.observation_cov.mean()) == pytest.approx(1, abs=0.25)
    assert error(pkf.KalmanFilter(model)(y[1]), x[1]) < 0.1 * float(x.var())


def test_errors_that_last_leave_the_perceptual_filter_its_motion():
    """Such errors, taken for white, make a filter follow them. Taken for more white noise, they would still the PKF."""
    x = waves(600, 2)
    drift = pkf.DiagonalGaussianModel(0.95, 1.0, 1 - 0.95**2, 0.0, 1.0).sample(600, (2,), generator=seeded(2))[0]
    other = pkf.DiagonalGaussianModel(0.95, 1.0, 1 - 0.95**2, 0.0, 1.0).sample(600, (2,), generator=seeded(3))[0]
    basis = torch.randn(2, 40, generator=seeded(1))
    y = x + (torch.cat([drift, other], -1).float() @ basis).view_as(x) + 2 * torch.randn_like(x)
    model = fit_pairs(x[:1], y[:1], rank=2)
    naive = pkf.LinearGaussianModel(TURN, basis.T, 1 - 0.95**2, 5.0, 1.0)
    followed = (pkf.KalmanFilter(naive)(y[1].flatten(1) - 3) @ basis + 3).view_as(x[1])
    assert error(pkf.KalmanFilter(model)(y[1]), x[1]) < 0.7 * error(followed, x[1])
    motion = pkf.PerceptualKalmanFilter(model)(y[1]).diff(dim=0).square().mean() / x.diff(dim=1).square().mean()
    assert float(motion) == pytest.approx(1, abs=0.3)


@pytest.fixture(scope="module")
def low_rank():
    x = waves(60)
    return fit_pairs(x, x[:, :, 0] + torch.randn(1, 60, 4, 5, generator=seeded()), rank=2)


def plain_twin(model):
    names = ("transition", "observation", "process_cov", "observation_cov", "initial_cov", "observation_offset")
    return pkf.LinearGaussianModel(**{name: getattr(model, name) for name in names})


@pytest.mark.parametrize("name", DENSE)
def test_its_filters_take_and_give_the_latents_shapes(low_rank, name):
    y = low_rank.sample(5, (3,), generator=seeded())[1]
    y[:, 2] = torch.nan
    filter = DENSE[name](low_rank, 5)
    noise = torch.randn(3, 5, filter.noise_size)
    states = DENSE[name](plain_twin(low_rank), 5)(y.flatten(-2), noise=noise)
    expected = torch.einsum("btr,rchw->btchw", states[..., :2], low_rank.basis) + low_rank.mean
    assert_near(filter(y, noise=noise), expected, 1e-5)
    first, state = filter.step(y[:, 0], filter.initial_state((3,)), noise=noise[:, 0])
    rest, state = filter.run(y[:, 1:], state, noise=noise[:, 1:])
    assert_near(torch.cat([first[:, None], rest], 1), expected, 1e-5)
    assert filter.flush(state).shape == (3, filter.delay, 2, 4, 5)
    with pytest.raises(pkf.InputError, match=r"observations are \(4, 5\)"):
        filter(y.mT)


def test_it_is_smoothed_saved_and_fitted_as_any_model(low_rank, tmp_path):
    x, y = low_rank.sample(30, generator=seeded())
    low_rank.save(tmp_path / "model")
    smoother = pkf.KalmanSmoother(pkf.LowRankModel.load(tmp_path / "model"))
    expected = pkf.KalmanSmoother(plain_twin(low_rank))(y.flatten(1))
    assert_near(low_rank.encode(smoother(y)), expected, 1e-4)
    assert smoother.sample(y).shape == x.shape
    fitted = fit_em(low_rank, y, fixed=["observation"], iterations=2, tolerance=0)
    assert pkf.KalmanFilter(fitted).log_likelihood(y) > pkf.KalmanFilter(low_rank).log_likelihood(y)


def test_many_steps_give_the_same_directions(monkeypatch):
    values = waves()[0].flatten(1) + 0.1 * torch.randn(300, 40)
    monkeypatch.setattr("pkf_torch.learning.subspace._MOST_EXACT_STEPS", 10)
    monkeypatch.setattr("pkf_torch.learning.subspace._VALUES_AT_ONCE", 3000)
    found = principal_components(values, 2)
    left, spreads, right = torch.linalg.svd(values - values.mean(0), full_matrices=False)
    assert_near(found.scores.float() @ found.loadings, left[:, :2] * spreads[:2] @ right[:2], 1e-4)


def test_a_rank_that_the_states_lack_is_named():
    with pytest.warns(UserWarning, match="only 2, not 5"):
        assert fit_pairs(waves(30), rank=5).rank == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: fit_pairs(x, x[:, 1:]), "one for each step"),
        (lambda x: fit_pairs(x, x[..., :2]), "pass rank="),
        (lambda x: fit_pairs(x.flatten(2)), "pass rank=, or diagonal"),
        (lambda x: fit_pairs(x * torch.nan), "has NaN"),
        (lambda x: fit_pairs(x, x * torch.nan), "all NaN"),
        (lambda x: fit_pairs(x * 0), "never change"),
        (lambda x: fit_pairs(x, rank=0), "whole number"),
        (lambda x: fit_pairs(x[0], rank=2), "first axis"),
        (lambda x: fit_pairs(x.transpose(1, 2), rank=2), "time before the channels"),
    ],
)
def test_bad_pairs_are_refused(call, cause):
    with pytest.raises(pkf.InputError, match=cause):
        call(waves(60))


def test_the_example_with_a_tiny_autoencoder(tmp_path, capsys):
    from diffusers import AutoencoderKL

    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    AutoencoderKL(**blocks, block_out_channels=[4, 4], norm_num_groups=2).save_pretrained(tmp_path / "tiny")
    swaying = moving_picture(3, 32, 32)[[0, 1, 2, 1] * 15]
    write_video(tmp_path / "clip.mkv", swaying, lossless=True)
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/latent_prediction.py"))
    options = ["--autoencoder", tmp_path / "tiny", "--out", tmp_path / "out", "--size", 16, "--rank", 2, "--gap", 4]
    example["main"]([str(word) for word in (tmp_path / "clip.mkv", *options)])
    rows = {
        name: np.array(figures, float) for name, *figures in map(str.split, capsys.readouterr().out.splitlines()[1:])
    }
    assert rows["Kalman"][0] < rows["observed"][0] / 2
    assert rows["PKF"][-1] > 0
    assert read_video(tmp_path / "out/prediction.mp4").shape[::3] == (8, 6 * 18 - 2)
    with pytest.raises(SystemExit):
        example["main"]([str(word) for word in (tmp_path / "clip.mkv", *options)])


@pytest.mark.parametrize("form", ["low rank", "diagonal", "full"])
@pytest.mark.parametrize(
    "gap",
    [np.s_[:, seen:, :3] for seen in (0, 1, 2, 6, 8)] + [np.s_[:, :80, :3], np.s_[:, 76:]],
    ids=["never", "once", "twice", "6 times", "8 times", "late", "early"],
)
def test_sensors_with_little_evidence_do_no_harm_when_they_return(form, gap):
    x = waves(300).flatten(2)
    y = 0.7 * x + 5 + 2 * torch.randn(x.shape, generator=seeded(2))
    x = x[..., :4] if form == "full" else x
    options = {"low rank": {"rank": 2}, "diagonal": {"diagonal": True}, "full": {}}[form]
    kalman = pkf.DiagonalKalmanFilter if form == "diagonal" else pkf.KalmanFilter
    gappy = y[:, :96].clone()
    gappy[gap] = torch.nan
    whole, found = (
        error(kalman(fit_pairs(x[:, :96], seen, **options))(y[:, 96:]), x[:, 96:]) for seen in (y[:, :96], gappy)
    )
    assert found < 1.4 * whole


def test_correlated_channels_before_the_time_are_refused():
    slow = torch.randn(1, 96, 1, 6, 6, generator=seeded()).cumsum(1)
    x = slow * torch.tensor([1.0, 1.0, 1.3, 1.8]).view(4, 1, 1)
    x = x + torch.tensor([0.0, 1.6, 0.0, 1.6]).view(4, 1, 1)
    fit_pairs(x)
    with pytest.raises(pkf.InputError, match="time before the channels"):
        fit_pairs(x.transpose(1, 2))


def test_a_linear_filter_names_the_one_for_a_diagonal_model():
    with pytest.raises(TypeError, match="DiagonalKalmanFilter"):
        pkf.KalmanFilter(fit_pairs(waves(20)))

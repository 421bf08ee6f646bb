"""What the demo scores and shows."""

import numpy as np
import pytest
import torch
from helpers import seeded
from scipy import linalg

from pkf_torch import KalmanFilter
from pkf_torch.video import DynamicTexture, read_video
from pkf_torch.video.demo import experiments
from pkf_torch.video.demo.render import render_slices
from pkf_torch.video.demo.source import square_frames

STEPS, LATENTS, SIGMA = 24, 3, 10


@pytest.fixture(scope="module")
def texture():
    turn = torch.tensor([[0.85, -0.35, 0.0], [0.35, 0.85, 0.1], [0.0, -0.1, 0.9]])
    loadings = torch.randn(LATENTS, 1, 2, 2, generator=seeded()).repeat_interleave(16, 2).repeat_interleave(16, 3)
    return DynamicTexture(torch.full((3, 32, 32), 0.5), 0.06 * loadings.repeat(1, 3, 1, 1), turn)


@pytest.fixture(scope="module", params=experiments.LENGTHS)
def experiment(request, texture):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "_MOST_DRAWS", 2000)
        return experiments.run_experiment(texture, request.param, STEPS, sigma=SIGMA, seed=0)


def joint_covariances(texture, observed):
    """Of whole sequences, by conditioning one dense Gaussian: the truth's, the Kalman estimate's and tic's."""
    a = texture.transition.double().numpy()
    c = experiments.observed_model(texture, SIGMA).observation.double().numpy()
    powers = [np.linalg.matrix_power(a, lag) for lag in range(STEPS)]
    truth = np.block([[powers[j - k] if j >= k else powers[k - j].T for k in range(STEPS)] for j in range(STEPS)])
    sensors = np.kron(np.diag(observed), c)
    readings = sensors @ truth @ sensors.T + (SIGMA / 255) ** 2 * np.eye(len(sensors))
    gains = np.zeros((len(truth), len(sensors)))
    for step in range(STEPS):
        rows, past = slice(step * LATENTS, (step + 1) * LATENTS), slice((step + 1) * len(c))
        gains[rows, past] = truth[rows] @ sensors[past].T @ np.linalg.inv(readings[past, past])
    kalman = gains @ readings @ gains.T
    # The latents are white, so tic whitens each estimate, or draws afresh if nothing has been seen.
    spreads = [kalman[at : at + LATENTS, at : at + LATENTS] for at in range(0, len(truth), LATENTS)]
    whiteners = linalg.block_diag(*(np.linalg.inv(linalg.sqrtm(cov)) if cov.any() else cov for cov in spreads))
    fresh = np.kron(np.diag([not cov.any() for cov in spreads]), np.eye(LATENTS))
    return truth, kalman, whiteners @ kalman @ whiteners + fresh


def closed_form(cov, truth, steps, stencil):
    """The relative distance between the laws of a stencil over time, pooled over the steps."""
    take = np.kron(stencil, np.eye(LATENTS))
    starts = range(steps.start * LATENTS, steps.stop * LATENTS - take.shape[1] + 1, LATENTS)
    windows = [slice(start, start + take.shape[1]) for start in starts]
    ours, true = (np.mean([take @ joint[at, at] @ take.T for at in windows], 0) for joint in (cov, truth))
    cross = np.sqrt(linalg.eigvals(ours @ true).real.clip(0)).sum()
    return np.sqrt(abs(np.trace(ours + true) - 2 * cross) / np.trace(true))


def test_the_scores_match_their_closed_form(texture, experiment):
    truth, kalman, tic = joint_covariances(texture, experiment.observed)
    laws = {"truth": truth, "Kalman": kalman, "tic": tic, "PKF": truth, "recursive": truth}
    scores = {"truth": experiment.truth_perception} | {name: of.perception for name, of in experiment.results.items()}
    stencils = {"frames": [[1]], "motion": [[-1, 1, 0], [0, -1, 1]]}
    for name, cov in laws.items():
        for part, steps in experiments.parts_of(experiment.observed).items():
            expected = {kind: closed_form(cov, truth, steps, stencil) for kind, stencil in stencils.items()}
            assert scores[name][part] == pytest.approx(expected, abs=0.035), (name, part)
    error = np.diag(truth - kalman).reshape(STEPS, LATENTS).mean(1)
    assert experiment.results["Kalman"].expected_error.numpy() == pytest.approx(error, abs=1e-4)


def test_the_scores_show_the_trade(experiment):
    errors = {name: result.measured_error.mean() for name, result in experiment.results.items()}
    kalman, tic, *consistent = (result.perception["whole"] for result in experiment.results.values())
    assert min(errors, key=errors.get) == "Kalman"
    assert 4 * max(each["motion"] for each in consistent) < min(kalman["motion"], tic["motion"])
    assert 4 * max(each["frames"] for each in (tic, *consistent)) < kalman["frames"]


def test_the_sequence_shown_is_the_one_that_was_observed_and_filtered(texture, experiment):
    seen = torch.tensor(experiment.observed)
    noise = experiment.observations - texture.decode(experiment.truth)[:, :1, 8::16, 8::16]
    assert noise.std() < 2 * SIGMA / 255
    kalman = KalmanFilter(experiments.observed_model(texture, SIGMA), observed=seen)
    assert torch.allclose(kalman(experiment.observations.flatten(1)), experiment.results["Kalman"].latents, atol=1e-4)


def test_slices_show_kalman_frozen_tic_flickering_and_the_pkf_moving(texture, tmp_path):
    experiment = experiments.run_experiment(texture, "generation", 128, sigma=SIGMA, seed=0)
    render_slices(texture, experiment, tmp_path / "slices.png")
    unseen = read_video(tmp_path / "slices.png")[0, :, -512:-256]
    truth, _, kalman, tic, pkf, _ = (panel[..., 4:-4].diff(dim=1).square().mean() for panel in unseen.chunk(6, 2))
    assert kalman == 0
    assert truth / 2 < pkf < 2 * truth < tic / 2


def test_the_rendered_lake_is_forgotten_within_the_quick_demos_gap():
    transition = DynamicTexture.fit(square_frames(None, 32, 400), 64).transition
    assert torch.linalg.matrix_power(transition, 64).square().sum(1).mean() < 0.05

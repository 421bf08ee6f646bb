"""Learning from noisy observations alone."""

import pytest
import torch
from helpers import assert_near, random_parts, seeded

import pkf_torch as pkf
from pkf_torch import learning

pytestmark = pytest.mark.filterwarnings("ignore:EM was still")


def likelihood(model, y, controls=None):
    return pkf.KalmanFilter(model).log_likelihood(y, controls=controls).sum()


@pytest.mark.parametrize("gaps", [False, True])
def test_em_climbs_to_where_the_gradient_is_zero(gaps):
    known = {"transition": [[0.8, 0.2], [-0.2, 0.7]], "observation": [[1.0, 0], [0.5, 1]], "initial_cov": 1.0}
    extras = {"control": [[1.0], [0.5]], "observation_offset": [2.0, -1], "process_cov": [0.5, 0.3]}
    controls = torch.randn(25, 1, dtype=torch.float64)
    y = pkf.LinearGaussianModel(**known, **extras, observation_cov=[[0.5, 0.2], [0.2, 0.4]]).sample(
        25, (12,), generator=seeded(), controls=controls
    )[1]
    y = y.masked_fill(torch.rand(y.shape[1:]) < 0.2 * gaps, torch.nan)
    start = {"control": [[0.0], [0]], "observation_offset": [0.0, 0], "process_cov": [1.0, 1]}
    model = pkf.LinearGaussianModel(**known, **start, observation_cov=[[1.0, 0], [0, 1]])
    options, scores = {"fixed": ["observation", "initial_cov"], "controls": controls}, []
    for iterations in (1, 1, 1, 250):
        scores.append(likelihood(model, y, controls))
        model = learning.fit_em(model, y, iterations=iterations, tolerance=0, **options)
    assert (torch.stack([*scores, likelihood(model, y, controls)]).diff() > 0).all()
    assert (model.observation.tolist(), model.process_cov.shape) == (known["observation"], (2,))
    trainable = model.trainable(fixed=options["fixed"])
    gradients = torch.autograd.grad(likelihood(trainable, y, controls), list(trainable.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 0.1


def test_em_and_gradient_agree_on_every_part_that_is_free():
    parts = random_parts(2, 2, seed=1)
    y = pkf.LinearGaussianModel(**parts).sample(8, (300,), generator=seeded())[1]
    start = pkf.LinearGaussianModel(
        **parts
        | {"transition": torch.zeros(2, 2).double(), "initial_mean": [0.0, 0], "initial_cov": torch.eye(2).double()}
    )
    fixed = ["observation", "process_cov", "observation_cov"]
    by_em, by_gradient = (
        learning.fit_em(start, y, fixed=fixed),
        learning.fit_likelihood(start, y, fixed=fixed, steps=150, learning_rate=0.1),
    )
    assert_near(by_em.transition, by_gradient.transition, 0.03)
    assert_near(by_em.initial_mean, by_gradient.initial_mean, 0.05)
    assert_near(by_em.transition, parts["transition"], 0.2)


def test_an_untrained_filter_with_an_expert_is_that_kalman_filter():
    parts, y = random_parts(), torch.randn(2, 10, 2, dtype=torch.float64)
    y[0, 4, 1] = y[1, 6] = torch.nan
    sensor = parts["observation"] / parts["observation"].square().sum(1).mean().sqrt()
    filter = learning.NeuralFilter(sensor, 0.25, expert=parts["transition"]).double()
    model = pkf.LinearGaussianModel(parts["transition"], sensor, 0.25, 0.25, 1.0)
    assert_near(filter(y), pkf.KalmanFilter(model)(y), 1e-5)
    assert_near(filter.smooth(y), pkf.KalmanSmoother(model)(y), 1e-5)
    assert_near(filter.log_likelihood(y), pkf.KalmanFilter(model).posterior(y).log_likelihood, 1e-5)


@pytest.mark.parametrize("recursive", [False, True])
def test_a_smoothers_prediction_never_sees_its_own_observation(recursive):
    smoother = learning.NeuralSmoother(torch.eye(2), 0.3, recursive=recursive, hidden=8)
    for parameter in smoother.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    y, likelihoods = torch.randn(9, 2), []
    for shift in range(4):
        likelihoods.append(smoother.log_likelihood(y + shift * torch.eye(9)[4, :, None])[4])
    # Only a fixed Gaussian has a log density that is exactly quadratic.
    assert torch.stack(likelihoods).diff(n=3).abs() < 1e-3
    assert not torch.allclose(smoother(y)[3], smoother(y + torch.eye(9)[4, :, None])[3])


@pytest.mark.parametrize("kind", [learning.NeuralFilter, learning.NeuralSmoother])
@pytest.mark.parametrize("recursive", [False, True])
def test_training_on_noisy_data_with_gaps_nears_the_optimum(kind, recursive):
    model = pkf.LinearGaussianModel([[0.9, 0.3], [-0.3, 0.9]], torch.eye(2), 0.1, 1.0, 1.0)
    x, y = model.sample(400, (12,), generator=seeded())
    y[:, ::7, 0] = torch.nan
    module = kind(torch.eye(2), 1.0, recursive=recursive, hidden=16)
    learning.fit_neural(module, y[2:], steps=200, window=10, learning_rate=0.02)
    optimal = (pkf.KalmanFilter if kind is learning.NeuralFilter else pkf.KalmanSmoother)(model)
    with torch.no_grad():
        ours, best = ((estimator(y[:2]) - x[:2]).square().mean() for estimator in (module, optimal))
    assert ours < 1.35 * best < 0.5


def test_realism_gives_the_learned_dynamics_their_shocks():
    filter = learning.NeuralFilter([[1.0]], 1.0, expert=[[0.8]], realism=1, leak=0)
    y = pkf.LinearGaussianModel([[0.8]], [[1.0]], 1.0, 1.0, 1.0).sample(30, (1000,), generator=seeded())[1]
    with torch.no_grad():
        output = filter(y)
    assert float((output[:, 1:] - 0.8 * output[:, :-1]).var()) == pytest.approx(1, abs=0.03)


def test_each_seed_and_each_worker_draws_its_own_windows(monkeypatch):
    y = torch.randn(2, 60, 1)

    def weights(seed, rank=0):
        monkeypatch.setattr("pkf_torch.learning.sequences.rank", lambda: rank)
        torch.manual_seed(0)
        filter = learning.NeuralFilter([[1.0]], 1.0, hidden=4)
        learning.fit_neural(filter, y, steps=1, window=5, batch_size=2, seed=seed)
        return tuple(filter.decoder.exit.weight.flatten().tolist())

    assert weights(0) == weights(0)
    assert len({weights(0), weights(1), weights(2**32), weights(0, rank=1)}) == 4


def test_a_part_that_was_left_out_may_be_named_as_fixed():
    guess = pkf.LinearGaussianModel([[0.5]], [[1.0]], 1.0, 1.0, 1.0)
    for fit in (learning.fit_em, learning.fit_likelihood):
        assert fit(guess, torch.randn(20, 1), fixed=["initial_mean", "observation", "initial_cov"]).initial_mean is None

"""The diagonal filters, against the dense ones."""

import pytest
import torch
from helpers import assert_near, condition, seeded

import pkf_torch as pkf
from pkf_torch import learning

PAIRS = [
    (pkf.DiagonalKalmanFilter, pkf.KalmanFilter),
    (pkf.DiagonalTicFilter, pkf.TicFilter),
    (pkf.DiagonalPerceptualFilter, pkf.PerceptualKalmanFilter),
]
OBSERVED = [False, True, True, False, False, True, True, True]
VARIANCES = torch.tensor([[1.0, 0.3, 0.0], [0.5, 0.0, 2.0], [2.0, 1.0, 3.0]]).double()


@pytest.mark.parametrize(("diagonal", "dense"), PAIRS)
def test_real_states(diagonal, dense):
    a, c = torch.tensor([[0.9, -0.5, 1.0], [1.0, -2.0, 0.5]]).double()
    model, twin = pkf.DiagonalGaussianModel(a, c, *VARIANCES), pkf.LinearGaussianModel(a.diag(), c.diag(), *VARIANCES)
    _, y = model.sample(8, (2,), generator=seeded())
    y[0, 2, 1] = torch.nan
    ours, theirs = diagonal(model, observed=OBSERVED), dense(twin, observed=OBSERVED)
    noise = torch.randn_like(y)
    assert_near(ours(y, noise=noise), theirs(y, noise=noise))
    assert_near(ours.expected_mse(8), theirs.expected_mse(8))


@pytest.mark.parametrize(("diagonal", "dense"), PAIRS)
def test_a_complex_state_is_two_real_ones(diagonal, dense):
    a, c = torch.tensor([[0.6 + 0.7j, -0.5j, 1], [1, 2 - 1j, 0.5j]], dtype=torch.complex128)

    def rotations(values):
        return torch.block_diag(*(torch.stack([z.real, -z.imag, z.imag, z.real]).view(2, 2) for z in values))

    def pairs(values):
        return torch.view_as_real(values).flatten(-2)

    model = pkf.DiagonalGaussianModel(a, c, *VARIANCES)
    twin = pkf.LinearGaussianModel(rotations(a), rotations(c), *VARIANCES.repeat_interleave(2, 1) / 2)
    x, y = model.sample(8, (4000,), generator=seeded())
    noise, ours, theirs = torch.randn_like(y), diagonal(model, observed=OBSERVED), dense(twin, observed=OBSERVED)
    output = ours(y, noise=noise)
    assert_near(pairs(output), theirs(pairs(y), noise=pairs(noise) * 2**0.5))
    assert_near(ours.expected_mse(8), theirs.expected_mse(8))
    assert_near((output - x).abs().square().sum(-1).mean(0), ours.expected_mse(8), 0.06)


def test_a_leak_bounds_the_error_of_a_random_walk():
    model = pkf.DiagonalGaussianModel(1.0, 1.0, 0.01, 1.0, 1.0)
    exact, leaky = (pkf.DiagonalPerceptualFilter(model, leak=leak) for leak in (0, 0.05))
    assert exact.expected_mse(300)[-1] > 2 * leaky.expected_mse(300)[-1]
    x, y = model.sample(60, (4000,), generator=seeded())
    assert_near((leaky(y) - x).square().mean(0)[:, 0], leaky.expected_mse(60), 0.08)


@pytest.mark.parametrize("diagonal", [pair[0] for pair in PAIRS])
def test_gradients_reach_the_model(diagonal):
    y, noise = torch.randn(2, 8, 3).double()

    def output(*parts):
        return diagonal(pkf.DiagonalGaussianModel(*parts), observed=OBSERVED)(y, noise=noise)

    assert torch.autograd.gradcheck(output, [(0.5 + torch.rand(3)).double().requires_grad_() for _ in range(5)])


def twins(mean):
    a, c = torch.tensor([[0.9, -0.5, 0.3], [1.0, -2.0, 0.5]]).double()
    q, r, start = VARIANCES + 0.1
    dense = pkf.LinearGaussianModel(a.diag(), c.diag(), q, r, start, mean, transition_offset=(1 - a) * mean)
    return pkf.DiagonalGaussianModel(a, c, q, r, start, mean=mean), dense


def test_the_likelihood_and_the_smoother_with_a_mean():
    model, twin = twins(torch.tensor([5.0, -3.0, 0.5]).double())
    x, y = model.sample(8, (3000,), generator=seeded())
    assert_near(x.mean((0, 1)), [5, -3, 0.5], 0.03)
    y = y[:2]
    y[0, 2, 1] = torch.nan
    for diagonal, dense in PAIRS:
        noise = torch.randn_like(y)
        assert_near(diagonal(model)(y, noise=noise), dense(twin)(y, noise=noise))
    likelihood = pkf.DiagonalKalmanFilter(model, observed=OBSERVED).log_likelihood(y)
    assert_near(likelihood, pkf.KalmanFilter(twin, observed=OBSERVED).log_likelihood(y))
    mean, var = pkf.DiagonalKalmanSmoother(model).posterior(y)
    expected, cov = condition(twin, y[0], 8)
    assert_near(mean[0], expected)
    assert_near(var[0].flatten(), cov.diagonal())


def test_a_complex_likelihood_is_that_of_two_real_states():
    a = torch.tensor([0.6 + 0.7j], dtype=torch.complex128)
    model = pkf.DiagonalGaussianModel(a, 1.0, 0.4, 0.6, 2.0)
    twin = pkf.LinearGaussianModel([[0.6, -0.7], [0.7, 0.6]], [[1.0, 0], [0, 1.0]], 0.2, 0.3, 1.0)
    y = model.sample(9, generator=seeded())[1]
    pairs = torch.view_as_real(y)[:, 0]
    assert_near(pkf.DiagonalKalmanFilter(model).log_likelihood(y), pkf.KalmanFilter(twin).log_likelihood(pairs))
    assert_near(torch.view_as_real(pkf.DiagonalKalmanSmoother(model)(y))[:, 0], pkf.KalmanSmoother(twin)(pairs))


def test_each_step_can_have_its_own_noise():
    model, twin = twins(torch.zeros(3).double())
    y = model.sample(8, generator=seeded())[1]
    variances = torch.rand(8, 3).double()
    parts = (twin.transition, twin.observation, twin.process_cov, variances, twin.initial_cov)
    varying = pkf.KalmanFilter(pkf.LinearGaussianModel(*parts, time_varying=["observation_cov"]))
    filter = pkf.DiagonalKalmanFilter(model)
    assert_near(filter(y, observation_var=variances), varying(y))
    assert_near(filter.log_likelihood(y, observation_var=variances), varying.log_likelihood(y))
    assert_near(filter.step(y[0], filter.initial_state(), observation_var=variances[0])[0], varying(y)[0])
    assert torch.autograd.gradcheck(lambda given: filter(y, observation_var=given), [variances.requires_grad_()])
    for bad, cause in ((-variances, "not negative"), (torch.ones(8), "broadcast")):
        with pytest.raises(ValueError, match=cause):
            filter(y, observation_var=bad)


@pytest.mark.parametrize("diagonal", [pair[0] for pair in PAIRS])
def test_a_state_of_several_axes_is_filtered_along_time(diagonal):
    a = torch.tensor([0.9, 0.5])[:, None, None]
    maps = diagonal(pkf.DiagonalGaussianModel(a, 1.0, 0.3, 0.5, 1.0, mean=a, state_axes=3))
    flat = a.expand(2, 3, 4).flatten()
    vectors = diagonal(pkf.DiagonalGaussianModel(flat, 1.0, 0.3, 0.5, 1.0, mean=flat))
    y, noise = torch.randn(2, 5, 6, 2, 3, 4)
    output = maps(y, noise=noise)
    assert_near(output.flatten(2), vectors(y.flatten(2), noise=noise.flatten(2)), 1e-6)
    assert_near(maps.log_likelihood(y), vectors.log_likelihood(y.flatten(2)), 1e-6)
    assert_near(maps.step(y[:, 0], maps.initial_state((5,)), noise=noise[:, 0])[0], output[:, 0], 1e-6)


@pytest.mark.parametrize("fit", [learning.fit_em, learning.fit_likelihood])
@pytest.mark.parametrize("turn", [1, 0.8 + 0.6j])
def test_a_fit_comes_near_the_true_models_error(fit, turn):
    a = turn * torch.tensor([0.95, 0.8, -0.6])[:, None]
    truth = pkf.DiagonalGaussianModel(
        a, 1.0, [[0.1], [1.0], [4.0]], 1.0, 2.0, mean=[[3.0], [0.0], [-1.0]], state_axes=2
    )
    x, y = truth.sample(30, (2, 150), generator=seeded())
    y[0, :20, 5] = torch.nan
    ones = torch.ones(3, 1)
    guess = pkf.DiagonalGaussianModel(0.5 * ones.to(a), 1.0, ones, 3.0, 1.0, mean=0 * ones, state_axes=2)
    options = {"tolerance": 1e-4} if fit is learning.fit_em else {"steps": 80, "learning_rate": 0.15}
    fitted = fit(guess, y[0], fixed=["observation"], **options)
    errors = [(pkf.DiagonalKalmanFilter(model)(y[1]) - x[1]).abs().square().mean() for model in (fitted, truth, guess)]
    assert errors[0] < 1.03 * errors[1] < errors[2] / 1.3
    assert (fitted.observation_var.shape, fitted.observation.item()) == ((), 1)


def test_each_iteration_of_em_raises_the_likelihood():
    y = twins(torch.tensor([5.0, -3.0, 0.5]).double())[0].sample(12, (6,), generator=seeded())[1]
    y[:2, 4] = torch.nan
    model = pkf.DiagonalGaussianModel(0.1, [1.0] * 3, [1.0] * 3, 2.0, 1.0, mean=[0.0] * 3)
    scores = []
    for _ in range(25):
        scores.append(pkf.DiagonalKalmanFilter(model).log_likelihood(y).sum())
        model = learning.fit_em(model, y, iterations=1, tolerance=0)
    assert (torch.stack(scores).diff() > 0).all()


def test_both_kinds_of_model_are_saved_and_loaded(tmp_path):
    turning = torch.tensor([[0.5j]], dtype=torch.complex128)
    varying = pkf.LinearGaussianModel(torch.rand(4, 2, 2), [[1.0, 0]], 0.1, 1.0, 1.0, time_varying=["transition"])
    for model in (pkf.DiagonalGaussianModel(turning, 1.0, 0.3, 0.5, 1.0, mean=2.0, state_axes=2), varying):
        model = model.trainable()
        for parameter in model.parameters():
            parameter.data += 0.1
        model.save(tmp_path / "model")
        loaded = type(model).load(tmp_path / "model")
        assert torch.equal(loaded.sample(4, generator=seeded())[1], model.sample(4, generator=seeded())[1])
    with pytest.raises(ValueError, match="holds a linear model"):
        pkf.DiagonalGaussianModel.load(tmp_path / "model")


def test_a_settled_tic_filter_equals_the_pkf_until_a_gap():
    model = pkf.DiagonalGaussianModel([0.8, -0.5], 1.0, 0.3, 1.0, 4.0)
    y = model.sample(130, generator=seeded())[1]
    y[120:] = torch.nan
    tic, perceptual = (kind(model)(y) for kind in (pkf.DiagonalTicFilter, pkf.DiagonalPerceptualFilter))
    assert_near(tic[100:120], perceptual[100:120], 1e-7)
    assert min((tic - perceptual)[steps].abs().max() for steps in (slice(1, 5), slice(120, None))) > 0.01


@pytest.mark.parametrize("shape", [(2, 6, 3, 4, 4), (6, 3, 4, 4)])
@pytest.mark.parametrize("part", [0.9, torch.full((3, 1, 1), 0.9)], ids=["scalar", "by channel"])
def test_maps_are_refused_until_the_model_says_where_time_is(part, shape, tmp_path):
    model, maps = pkf.DiagonalGaussianModel(part, 1.0, 0.2, 1.0, 1.0), torch.randn(shape)
    filter = pkf.DiagonalKalmanFilter(model.trainable())
    uses = [filter, filter.log_likelihood, pkf.DiagonalKalmanSmoother(model), lambda y: learning.fit_em(model, y)]
    for use in [*uses, lambda y: filter.run(y, filter.initial_state())]:
        with pytest.raises(ValueError, match="state_axes"):
            use(maps)
    # One step has no time axis to mistake.
    expected = pkf.DiagonalKalmanFilter(model.replace(state_axes=3))(maps)[..., 0, :, :, :]
    assert_near(filter.step(maps[..., 0, :, :, :], filter.initial_state())[0].reshape(expected.shape), expected, 1e-6)
    model.save(tmp_path / "model")
    assert pkf.DiagonalGaussianModel.load(tmp_path / "model").has_state_axes

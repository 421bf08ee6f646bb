"""The recursive filter: its optimum, its certificate, its distribution and its coefficients."""

import cvxpy
import pytest
import torch
from helpers import REFERENCE, assert_near, exact_output, joint_gaussian, random_model, reference, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

import pkf_torch as pkf
from pkf_torch.filters.recursive import solver

STEPS = 6
ranks = st.sampled_from([None, None, 1, 0])
models = st.builds(
    random_model, st.integers(1, 4), st.integers(1, 5), seed=st.integers(0, 999), ranks=st.tuples(ranks, ranks, ranks)
)
patterns = st.lists(st.booleans(), min_size=STEPS, max_size=STEPS)
masks = st.none() | st.integers(0, 999)
OPTIMA = [
    (name, cost)
    for name in REFERENCE
    for cost in ("total", "terminal")
    if f"recursive_{cost}" in REFERENCE[name]["mse"]
]


def check_distribution(filter, model, mask_seed=None):
    mask = None if mask_seed is None else torch.rand(STEPS, model.observation_size, generator=seeded(mask_seed)) > 0.4
    mean, cov, error = exact_output(filter, model, STEPS, mask)
    true_mean, true_cov = joint_gaussian(model, STEPS)
    assert_near(mean, true_mean[: len(mean)], 1e-6)
    assert_near(cov + 1, true_cov[: len(mean), : len(mean)] + 1, 1e-6)
    if mask is None:
        assert_near(error + 1, filter.expected_mse(STEPS) + 1, 1e-6)


@pytest.mark.parametrize(("name", "cost"), OPTIMA)
def test_the_reference_optimum_is_reached_certified_and_simulated(name, cost):
    model, steps, observed = reference(name)
    filter = pkf.RecursivePerceptualFilter(model, horizon=steps, cost=cost, observed=observed)
    (optimum,) = REFERENCE[name]["mse"][f"recursive_{cost}"].values()
    expected, certificate = filter.expected_mse(steps), filter.certificate()
    assert float(certificate.cost) == pytest.approx(float(expected.sum() if cost == "total" else expected[-1]))
    assert float(certificate.cost) == pytest.approx(optimum, rel=1.2e-3)
    assert certificate.bound < optimum * (1 + 1e-4)
    assert certificate.gap <= 1e-3
    x, y = model.sample(steps, (1000,), generator=seeded())
    errors = (filter(y.float(), generator=seeded(1)) - x).square().sum(-1)
    assert ((errors.mean(0) - expected).abs() < 4.5 * errors.std(0) / 1000**0.5).all()


def general_optimum(model, weights):
    """The least cost of any causal filter with the states' distribution, from a general solver on dense matrices."""
    steps, n, m = len(weights), model.state_size, model.observation_size
    cov, split = joint_gaussian(model, steps)[1], steps * n
    state_root, seen_root = torch.linalg.cholesky(cov[:split, :split]), torch.linalg.cholesky(cov[split:, split:])
    weight = weights.repeat_interleave(n).diag()
    reward = state_root.T @ weight @ cov[:split, split:] @ seen_root.inverse().T
    share = cvxpy.multiply(
        cvxpy.Variable(reward.shape), torch.kron(torch.ones(steps, steps).tril(), torch.ones(n, m)).numpy()
    )
    gain = cvxpy.Problem(
        cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(share, reward.numpy()))), [cvxpy.sigma_max(share) <= 1]
    )
    return 2 * float((weight @ cov[:split, :split]).trace()) - 2 * gain.solve("CLARABEL")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("planner", ["interior point", "multiplicative", "full history"])
def test_no_filter_of_any_form_does_better(planner, seed, monkeypatch):
    model, weights = random_model(3, 1 + seed % 2, seed=seed), torch.tensor([0, 1, 0, 2, 0, 3.0]).double()
    optimum = general_optimum(model, weights)
    if planner == "full history":
        filter = pkf.FullHistoryFilter(model, horizon=STEPS, cost=weights)
    else:
        monkeypatch.setattr(solver, "_MOST_NEWTON_WORK", 10**9 * (planner == "interior point"))
        filter = pkf.RecursivePerceptualFilter(model, horizon=STEPS, cost=weights, tolerance=1e-4)
        assert filter.certificate().bound <= optimum * (1 + 1e-7)
    assert float(filter.expected_mse(STEPS) @ weights) == pytest.approx(
        optimum, rel=5e-3 if planner == "multiplicative" else 3e-4
    )


@given(models, patterns, st.sampled_from(["total", "terminal"]), st.sampled_from([1, 3, None]), masks)
def test_any_plan_keeps_the_distribution_and_is_no_worse_than_the_pkf(model, observed, cost, iterations, mask):
    options = {"horizon": STEPS, "cost": cost, "observed": observed}
    filter = pkf.RecursivePerceptualFilter(model, iterations=iterations, **options)
    check_distribution(filter, model, mask)
    ours, theirs = (
        each.expected_mse(STEPS)[0 if cost == "total" else -1 :].sum()
        for each in (filter, pkf.PerceptualKalmanFilter(model, **options))
    )
    assert ours <= theirs * (1 + 1e-6) + 1e-9
    assert_near(filter.certificate().cost + 1, ours + 1, 1e-6)


@given(models, st.integers(0, 999), st.sampled_from([0, 0.1, 1, 30]), masks)
def test_any_coefficients_keep_the_distribution(model, seed, scale, mask):
    shape = (2, STEPS, model.state_size, model.state_size)
    coefficients = scale * torch.randn(shape, generator=seeded(seed), dtype=torch.float64)
    check_distribution(pkf.RecursivePerceptualFilter(model, coefficients=coefficients), model, mask)


@settings(max_examples=10)
@given(models, patterns, masks)
def test_the_full_history_filter_keeps_the_distribution(model, observed, mask):
    check_distribution(pkf.FullHistoryFilter(model, horizon=STEPS, observed=observed), model, mask)


def test_feasible_coefficients_follow_the_papers_equations():
    model = random_model(3, 2)
    (from_update, from_leftover), transition = 0.1 * torch.randn(2, 3, 3, dtype=torch.float64), model.transition
    posterior = pkf.KalmanFilter(model).posterior(torch.zeros(STEPS, 2, dtype=torch.float64))
    leftover, offset, errors = 0 * transition, 0 * transition, []
    for step, (prior, error) in enumerate(zip(posterior.predicted_cov, posterior.cov, strict=True)):
        process, update = model.process_cov if step else model.initial_cov, prior - error
        carried = transition @ leftover @ transition.T
        cross = from_update @ update + from_leftover @ carried
        leftover = carried + update - cross.T @ process.inverse() @ cross
        offset = transition @ offset @ transition.T + process + update - cross - cross.T
        errors.append((error + offset).trace())
    filter = pkf.RecursivePerceptualFilter(model, coefficients=(from_update, from_leftover))
    assert_near(filter.expected_mse(STEPS), torch.stack(errors))


def test_planned_coefficients_can_be_run_and_trained_for_another_loss():
    model, steps = random_model(2, 1), 5
    planned = pkf.RecursivePerceptualFilter(model, horizon=steps)
    filter = pkf.RecursivePerceptualFilter(
        model, coefficients=[torch.nn.Parameter(part) for part in planned.coefficients(steps)]
    )
    assert_near(filter.expected_mse(steps), planned.expected_mse(steps), 1e-5)
    x, y = model.sample(steps, (2000,), generator=seeded())

    def loss():
        return (filter(y, generator=seeded(1)) - x)[:, -1, 0].abs().mean()

    before, optimiser = loss().item(), torch.optim.Adam(filter.parameters(), 0.03)
    for _ in range(40):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    assert loss() < 0.98 * before
    with torch.no_grad():
        check_distribution(filter, model)


@pytest.mark.parametrize("scale", [0.2, 3])
def test_gradients_reach_the_coefficients(scale):
    model = random_model(3, 2)
    y, noise = model.sample(4, generator=seeded())[1], torch.randn(4, 3, dtype=torch.float64)
    coefficients = scale * torch.randn(2, 3, 3, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda pair: pkf.RecursivePerceptualFilter(model, coefficients=pair)(y, noise=noise),
        coefficients.requires_grad_(),
        atol=1e-4,
        fast_mode=True,
    )


def test_the_steady_state_is_the_middle_of_a_long_horizon():
    model = random_model(4, 2)
    endless = pkf.RecursivePerceptualFilter(model, tolerance=1e-5)
    late = endless.expected_mse(300)[-1]
    assert_near(late, endless.certificate().cost, 1e-4)
    assert_near(late, pkf.RecursivePerceptualFilter(model, horizon=200, tolerance=1e-5).expected_mse(100)[-1], 1e-3)
    assert late < 0.99 * pkf.PerceptualKalmanFilter(model).expected_mse(300)[-1]
    assert endless.initial_state().plan.stop is None


def test_an_endless_stream_reaches_its_certified_cost_on_a_badly_conditioned_model():
    model = reference("pendulums")[0]
    model.transition.copy_(torch.linalg.matrix_power(model.transition, 20))
    filter = pkf.RecursivePerceptualFilter(model)
    errors = filter.expected_mse(800)
    assert_near(errors[400:].mean(), filter.certificate().cost, 1e-2)
    assert errors[:200].sum() < pkf.PerceptualKalmanFilter(model).expected_mse(200).sum()


def test_a_saved_plan_is_used_without_planning_and_only_for_its_own_task(tmp_path, monkeypatch):
    model, path = random_model(batch=(2,)), tmp_path / "plan.safetensors"
    filter = pkf.RecursivePerceptualFilter(model, horizon=9)
    filter.save_plan(path)
    monkeypatch.setattr(solver, "_problem", None)
    again = pkf.RecursivePerceptualFilter(model, horizon=9)
    again.load_plan(path)
    assert torch.equal(again.expected_mse(9), filter.expected_mse(9))
    assert torch.equal(again.certificate().bound, filter.certificate().bound)
    for other, options in [
        (model, {"cost": "terminal"}),
        (model, {"observed": [0] + [1] * 8}),
        (random_model(batch=(2,), seed=1), {}),
    ]:
        with pytest.raises(ValueError, match="another model"):
            pkf.RecursivePerceptualFilter(other, horizon=9, **options).load_plan(path)

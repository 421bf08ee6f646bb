"""Rounds that are parallel in time give what steps give, in far fewer calls."""

import pytest
import torch
from catalogue import DENSE
from helpers import assert_near, random_model, random_parts, seeded
from pretend_device import DEVICE
from pretend_triton import on_device, pretend_triton

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.statespace import recursion

STEPS = 150


def varying():
    parts = random_parts(batch=(STEPS,))
    parts |= {name: parts[name][0] for name in ("initial_cov", "initial_mean")}
    return pkf.LinearGaussianModel(**parts, time_varying=[name for name in parts if "initial" not in name])


MODELS = {
    "plain": random_model,
    "batched": lambda: random_model(batch=(2,)),
    "many sensors": lambda: random_model(2, 5),
    "varying": varying,
    "singular": lambda: random_model(3, 2, ranks=(1, 1, 1)),
    "exact": lambda: pkf.LinearGaussianModel([[0.9, 0.2], [0.1, 0.8]], [[0.3, 0.7]], 0, 0, 1),
    "stiff": lambda: pkf.LinearGaussianModel([[1, 1], [0, 1]], [[1, 0]], 1e-12, 1e-6, 1e8),
    "mixed units": lambda: pkf.LinearGaussianModel([[0.9, 1e6], [0, 0.8]], [[1, 0]], [1, 1e-12], 1, [1, 1e-12]),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_rounds_and_kernels_agree_with_steps(name, gaps, monkeypatch):
    model = MODELS[name]().trainable()
    y = model.sample(STEPS, (2,), generator=seeded())[1].detach()
    if gaps:
        y[0, 5:9] = y[1, 100, 0] = torch.nan

    def results():
        likelihood = pkf.KalmanFilter(model).log_likelihood(y)
        smoothed = pkf.KalmanSmoother(model).posterior(y)
        total = likelihood.sum() + smoothed.mean.sum()
        gradients = torch.autograd.grad(total, list(model.parameters())) if name in list(MODELS)[:4] else ()
        with torch.no_grad():
            filters = [DENSE[kind](model, STEPS) for kind in ("kalman", "pkf")]
            return likelihood, *smoothed, *gradients, *(filter(y, generator=seeded()) for filter in filters)

    with_kernels = results()
    monkeypatch.setenv("PKF_NATIVE", "0")
    parallel = results()
    monkeypatch.setattr(recursion, "_MOST_CPU_WORK", 0)
    for *found, expected in zip(with_kernels, parallel, results(), strict=True):
        for ours in found:
            assert_near(ours, expected, 1e-7)


@pytest.fixture(params=["1", "0"], ids=["kernels", "torch"])
def _either_way(request, monkeypatch):
    monkeypatch.setenv("PKF_NATIVE", request.param)


@pytest.mark.usefixtures("_either_way")
def test_a_gradient_that_outlasts_its_value_is_followed():
    # The covariance starts at its steady value, and its gradient takes hundreds of steps to settle.
    noise = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def last_variance(noise):
        model = pkf.LinearGaussianModel([[1.0]], [[1.0]], 1e-4 / 0.99, noise, 1 / 99)
        return pkf.KalmanFilter(model).expected_mse(600)[-1]

    assert torch.autograd.gradcheck(last_variance, noise, atol=1e-9, rtol=1e-5)


@pytest.mark.usefixtures("_either_way")
def test_a_state_at_zero_stays_there_however_unstable():
    parts = (torch.tensor([[[3.0, 0], [0, 0.5]]]), torch.tensor([0.0, 1]).expand(2999, 2), torch.zeros(2))
    path = recursion.recur(*(part.double() for part in parts))
    assert path[-1].tolist() == pytest.approx([0, 2])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.usefixtures("_either_way")
def test_a_likelihood_and_its_gradient_take_few_calls_and_syncs(gaps):
    model = random_model(4, 2).trainable()
    y = model.sample(1024, (2,), generator=seeded())[1].detach()
    if gaps:
        y[:, 1::7] = torch.nan
    with Operations() as operations:
        pkf.KalmanFilter(model).log_likelihood(y).sum().backward()
    assert operations.counts.total() <= 5000 + 2000 * gaps
    assert operations.syncs <= 20


@pytest.mark.parametrize("name", [name for name in DENSE if name != "fixed lag"])
def test_a_planned_forward_takes_one_sync(name):
    with pretend_triton(start=lambda *launch: None) as device:
        filter, y = DENSE[name](on_device(random_model()), 20), torch.randn(3, 20, 2).to(DEVICE)
        filter(y)
        device.waits = 0
        filter(y)
        assert device.waits == 1


@pytest.mark.parametrize("case", ["plain", "gaps", "few sensors", "singular"])
def test_a_large_model_is_coupled_on_a_device_by_products_alone(case):
    parts = random_parts(
        36, 34 if case == "few sensors" else 40, ranks=(30 if case == "singular" else None, None, None)
    )
    model = pkf.LinearGaussianModel(**parts)
    y, noise = model.sample(9, generator=seeded())[1], torch.randn(9, 36).double()
    options = {"horizon": 9, "observed": [step != 3 or case != "gaps" for step in range(9)]}
    with pretend_triton() as device:
        found = pkf.PerceptualKalmanFilter(on_device(model), **options)(y.to(DEVICE), noise=noise.to(DEVICE)).cpu()
    assert ("_linalg_svd" in device.launches) == (case == "singular")
    assert_near(found, pkf.PerceptualKalmanFilter(model, **options)(y, noise=noise), 1e-7)


def test_steps_that_repeat_are_coupled_once(monkeypatch):
    monkeypatch.setenv("PKF_NATIVE", "0")
    model = pkf.LinearGaussianModel([[0.6, 0.2], [-0.2, 0.6]], torch.eye(2), 0.1, 1.0, 1.0).double()
    y, noise = torch.randn(400, 2).double(), torch.randn(400, 2).double()
    with Operations() as operations:
        output = pkf.PerceptualKalmanFilter(model, horizon=400)(y, noise=noise)
    assert 0 < operations.most_matrices["_linalg_svd"] < 200
    assert_near(output, pkf.PerceptualKalmanFilter(model.trainable(), horizon=400)(y, noise=noise), 1e-9)


def test_very_many_models_are_decomposed_in_chunks(monkeypatch):
    monkeypatch.setenv("PKF_NATIVE", "0")
    count = 20_000
    parts = random_parts(2, 2, batch=(count,), ranks=(1, None, None))
    y, noise = torch.randn(count, 2, 2).double(), torch.randn(count, 2, 2).double()
    with Operations() as operations:
        output = pkf.PerceptualKalmanFilter(pkf.LinearGaussianModel(**parts))(y, noise=noise)
    assert all(0 < operations.most_matrices[name] <= 8192 for name in ("_linalg_svd", "_linalg_eigh"))
    last = pkf.LinearGaussianModel(**{name: part[-1] for name, part in parts.items()})
    assert_near(output[-1], pkf.PerceptualKalmanFilter(last)(y[-1], noise=noise[-1]), 1e-6)

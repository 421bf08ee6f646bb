"""The diagonal filters, against the dense ones."""

import pytest
import torch
from helpers import assert_near, seeded

import pkf_torch as pkf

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

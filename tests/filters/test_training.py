"""What training needs of every filter that has a model: truncated backpropagation, and torch.func."""

import pytest
import torch
from catalogue import DENSE, DIAGONAL, STEPWISE, noise_for
from helpers import assert_near, random_model, random_parts, seeded
from torch.func import functional_call, grad, vmap

import pkf_torch as pkf
from pkf_torch import estimators

STEPS = 24


def diagonal_model():
    return pkf.DiagonalGaussianModel([0.9, -0.5], [1.0, 2.0], [1.0, 0.3], 0.5, 2.0, mean=[0.1, 0.2])


def extended():
    parts = random_parts()
    parts |= {name: torch.nn.Parameter(parts[name]) for name in ("observation", "initial_mean")}
    return estimators.ExtendedKalmanFilter(**parts | {"transition": torch.sin})


def by_coefficients():
    coefficients = [torch.nn.Parameter(share * torch.eye(3).double()) for share in (0.5, 0.1)]
    return pkf.RecursivePerceptualFilter(random_model(), coefficients=coefficients)


# The recursive filter's gradients treat its plan as fixed, so finite differences do not apply to it.
EXACT = {name: lambda make=make: make(random_model().trainable(), STEPS) for name, make in DENSE.items()}
PLANNERS = {name: EXACT.pop(name) for name in ("recursive", "endless recursive")}
EXACT |= {name: lambda make=make: make(diagonal_model().trainable()) for name, make in DIAGONAL.items()}
EXACT["coefficients"] = by_coefficients
TRANSFORMABLE = list(EXACT)
EXACT |= {
    "imm": lambda: estimators.InteractingMultipleModel(random_model(batch=(2,)).trainable(), [[0.9, 0.1], [0.2, 0.8]]),
    "extended": extended,
    "neural": lambda: STEPWISE["neural"]().double(),
    "diffuse": lambda: pkf.KalmanFilter(
        pkf.LinearGaussianModel(**random_parts() | {"initial_cov": "diffuse"}).trainable()
    ),
}


def inputs_for(filter, steps=STEPS):
    y = torch.randn(2, steps, 2, generator=seeded()).double()
    with torch.no_grad():
        return y, noise_for(filter, y, filter(y))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", [*EXACT, *PLANNERS])
def test_truncated_backpropagation_with_a_step_between_chunks(name, gaps):
    filter = (EXACT | PLANNERS)[name]()
    y, noise = inputs_for(filter)
    if gaps:
        y[0, 8] = y[1, 12, 0] = torch.nan
    parameters = list(filter.parameters())
    optimiser = torch.optim.Adam(parameters, 1e-3)
    state = None
    for chunk, draws in zip(y.split(8, 1), noise.split(8, 1), strict=True):
        state = pkf.detach(state)

        def loss(shift, chunk=chunk, draws=draws, state=state):
            for parameter, change in zip(parameters, shift, strict=True):
                parameter.data += change
            return filter.run(chunk, state or filter.initial_state((2,)), noise=draws)[0].square().sum().detach()

        shift = [1e-6 * torch.randn_like(parameter) for parameter in parameters]
        difference = None if name in PLANNERS else (loss(shift) - loss([-2 * change for change in shift])) / 2
        if difference is not None:
            loss(shift)
        optimiser.zero_grad()
        output, state = filter.run(chunk, state or filter.initial_state((2,)), noise=draws)
        output.square().sum().backward()
        slope = sum(
            (part.grad * change).sum() for part, change in zip(parameters, shift, strict=True) if part.grad is not None
        )
        assert slope != 0
        if difference is not None:
            assert_near(slope, difference, 1e-3)
        optimiser.step()


@pytest.mark.parametrize("name", EXACT)
def test_detaching_changes_no_value(name):
    filter = EXACT[name]()
    y, noise = inputs_for(filter)
    y[:, 8] = torch.nan
    state, outputs = filter.initial_state((2,)), []
    for chunk, draws in zip(y.split(8, 1), noise.split(8, 1), strict=True):
        output, state = filter.run(chunk, pkf.detach(state), noise=draws)
        outputs.append(output)
    assert_near(torch.cat(outputs, 1), filter(y, noise=noise), 1e-7)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", TRANSFORMABLE)
def test_vmap_and_grad_give_what_a_loop_gives(name, gaps):
    filter = EXACT[name]()
    y, noise = inputs_for(filter, 10)
    if gaps:
        y[0, 3] = y[1, 5, 0] = torch.nan
    weights = {name: value.detach() for name, value in filter.named_parameters()}
    ensemble = {name: torch.stack([value, 0.9 * value + 0.01]) for name, value in weights.items()}

    def loss(weights, y, noise):
        return functional_call(filter, weights, y, {"noise": noise}).square().sum()

    def by_autograd(weights, y, noise):
        leaves = {name: value.clone().requires_grad_() for name, value in weights.items()}
        return torch.autograd.grad(loss(leaves, y, noise), list(leaves.values()), materialize_grads=True)

    each_sequence = vmap(grad(loss), (None, 0, 0))(weights, y, noise)
    each_model = vmap(grad(loss), (0, None, None))(ensemble, y[0], noise[0])
    losses = vmap(loss, (0, None, None))(ensemble, y[0], noise[0]), vmap(loss, (None, 0, 0))(weights, y, noise)
    for item in range(2):
        member = {name: value[item] for name, value in ensemble.items()}
        cases = (member, y[0], noise[0]), (weights, y[item], noise[item])
        for case, value, gradients in zip(cases, losses, (each_model, each_sequence), strict=True):
            assert_near(value[item], loss(*case))
            ours = torch.cat([gradient[item].flatten() for gradient in gradients.values()])
            assert_near(ours, torch.cat([gradient.flatten() for gradient in by_autograd(*case)]), 1e-6)


def test_the_likelihood_has_a_hessian_and_a_coupling_says_that_it_has_none():
    y = torch.randn(40, 1).double()

    def model(variances):
        return pkf.LinearGaussianModel([[0.9]], [[1.0]], variances[:1], variances[1:], 1.0)

    start = torch.tensor([0.5, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda values: pkf.KalmanFilter(model(values)).log_likelihood(y), start)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(lambda values: pkf.PerceptualKalmanFilter(model(values))(y).sum(), start)

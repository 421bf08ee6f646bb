"""A whole `forward` under `torch.compile(fullgraph=True)`."""

import copy
import gc

import pytest
import torch
from catalogue import build, noise_for
from helpers import assert_near, random_model, random_parts, seeded

import pkf_torch as pkf
from pkf_torch.filters import compiled

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot trace it whole")
STEPS = 6


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def whole(module, backend="aot_eager"):
    return torch.compile(module, fullgraph=True, backend=backend)


def declared_form(graph, examples):
    """A backend that checks the output against what the compiler was told of it."""

    def run(*inputs):
        (output,) = graph(*inputs)
        told = graph.graph.output_node().args[0][0].meta["example_value"]
        assert (output.shape, output.dtype, output.stride()) == (told.shape, told.dtype, told.stride())
        return (output,)

    return run


@pytest.mark.parametrize("name", ["tic", "pkf", "recursive", "fixed lag", "full history", "diagonal tic"])
def test_a_forward_compiles_into_one_graph(name):
    filter, y = build(name, STEPS)
    noise = noise_for(filter, y, torch.empty(2, STEPS, 3))
    function = whole(filter, declared_form)
    assert torch.equal(function(y, noise=noise), filter(y, noise=noise))
    y[0, 2] = torch.nan
    assert torch.equal(function(y, noise=noise), filter(y, noise=noise))


def controlled():
    model = pkf.LinearGaussianModel(**random_parts(batch=(4, 1, 1)), control=torch.ones(3, 1))
    return model, {"y": torch.randn(2, STEPS, 2).half(), "controls": torch.randn(5, 1, STEPS, 1)}


def low_rank():
    model = pkf.LowRankModel(
        **random_parts(3, 4), basis=torch.randn(2, 5, 3), mean=torch.ones(5, 3), observation_shape=(2, 2)
    )
    return model, {"y": torch.randn(2, STEPS, 2, 2)}


def complex_maps():
    model = pkf.DiagonalGaussianModel(torch.rand(4, 1, 3, 1) * 1j, 1.0, 0.3, 0.5, 1.0, state_axes=2)
    return model, {"y": torch.randn(2, STEPS, 3, 5), "observation_var": torch.rand(STEPS, 1, 5)}


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (pkf.KalmanFilter, controlled),
        (pkf.KalmanSmoother, low_rank),
        (pkf.DiagonalKalmanFilter, complex_maps),
        (pkf.DiagonalKalmanSmoother, complex_maps),
    ],
)
def test_the_compiler_is_told_the_outputs_form(kind, make):
    model, inputs = make()
    filter = kind(model)
    assert torch.equal(whole(filter, declared_form)(**inputs), filter(**inputs))


@pytest.mark.parametrize("name", ["pkf", "diagonal pkf"])
def test_a_trainable_filter_trains_as_it_does_uncompiled(name):
    frozen, y = build(name, STEPS)
    filter = type(frozen)(frozen.model.trainable())
    noise = noise_for(filter, y, torch.empty(2, STEPS, 3))
    inputs = [y.requires_grad_(), *filter.parameters()]
    function = whole(filter)
    for _ in range(2):
        found, expected = (
            torch.autograd.grad(each(y, noise=noise).square().sum(), inputs) for each in (function, filter)
        )
        torch.testing.assert_close(found, expected)
        for parameter, gradient in zip(inputs[1:], found[1:], strict=True):
            parameter.data -= 0.01 * gradient.sign()


def test_changes_between_calls_are_followed_without_compiling_again():
    filter, y = build("endless pkf", STEPS)
    noise, function = torch.randn(2, STEPS, 3), whole(filter)
    for filter.realism in (0.1, 0.2):
        function(y, noise=noise)
    with torch.compiler.set_stance("fail_on_recompile"):
        filter.realism = 0.7
        filter.model.transition.data *= 0.5
        assert torch.equal(function(y, noise=noise), filter(y, noise=noise))
        twin = copy.deepcopy(filter)
        twin.model.transition.data *= 0.5
        assert torch.equal(whole(twin)(y, noise=noise), twin(y, noise=noise))
        with pytest.raises(ValueError, match="infinite"):
            function(y / 0, noise=noise)


def test_each_call_in_a_graph_has_its_own_noise_and_realism():
    filter, y = build("endless pkf", STEPS)

    def thrice(y):
        drawn = filter(y), filter(y)
        filter.realism = 0
        return *drawn, filter(y)

    first, second, plain = whole(thrice)(y)
    assert (first - second).abs().max() > 0.1
    assert_near(plain, pkf.KalmanFilter(filter.model)(y), 1e-5)


def test_a_graph_outlives_its_filter_and_then_is_freed():
    model = random_model()
    y = model.sample(STEPS, generator=seeded())[1].requires_grad_()
    output = whole(pkf.KalmanFilter(model))(y)
    gc.collect()
    (expected,) = torch.autograd.grad(pkf.KalmanFilter(model)(y).sum(), y)
    for _ in range(2):
        assert_near(torch.autograd.grad(output.sum(), y, retain_graph=True)[0], expected)
    assert len(compiled._GRAPHS) == 1
    del output
    assert not compiled._GRAPHS


def test_a_subclass_and_vmap_give_what_they_give_uncompiled(monkeypatch):
    # Compiling the filter's own code piece by piece would take 20 s.
    for name in ("_observations", "_forward"):
        monkeypatch.setattr(pkf.KalmanFilter, name, torch.compiler.disable(getattr(pkf.KalmanFilter, name)))

    class Shifted(pkf.KalmanFilter):
        def forward(self, y):
            return super().forward(y) + 1

    model = pkf.LinearGaussianModel([[0.9]], [[1.0]], 0.1, 1.0, 1.0)
    y = torch.randn(2, 3, 1)
    for function in (Shifted(model), torch.vmap(pkf.KalmanFilter(model, missing="planned"))):
        torch.testing.assert_close(torch.compile(function, backend="eager")(y), function(y))

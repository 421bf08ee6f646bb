"""The native recursions give what the torch code gives."""

import pytest
import torch
from helpers import assert_near, needs_kernels, random_model, random_parts, seeded
from hypothesis import given, strategies

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.filters import noise
from pkf_torch.filters.coupling import couple_steps
from pkf_torch.filters.gains import plan_kalman
from pkf_torch.linalg import couple
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.statespace.model import system_of
from pkf_torch.statespace.recursion import CovarianceMap, recur, sweep
from pkf_torch.statespace.schedule import apply, at, unroll
from pkf_torch.statespace.terms import Term, fused_sum

pytestmark = needs_kernels
counts = strategies.integers
KINDS = [pkf.KalmanFilter, pkf.PerceptualKalmanFilter, pkf.RecursivePerceptualFilter]


@given(counts(1, 16), counts(1, 40), strategies.booleans(), counts(0, 99))
def test_a_sweep_is_its_maps_in_turn(size, varying, informed, seed):
    parts = random_parts(size, size, seed=seed, batch=(varying,))
    maps = CovarianceMap(parts["transition"], parts["process_cov"][:1], parts["observation_cov"] if informed else None)
    expected = [parts["initial_cov"][0]]
    for step in range(60):
        expected.append(CovarianceMap(*(part if part is None else at(part, step) for part in maps)).act(expected[-1]))
    covs, converged = sweep(maps, expected[0], 60)
    assert converged or len(covs) == 60
    torch.testing.assert_close(unroll(covs, 60), torch.stack(expected[1:]), rtol=1e-8, atol=1e-9)


@given(
    counts(1, 16), counts(1, 16), counts(1, 20), strategies.sampled_from([torch.float32, torch.float64]), counts(0, 3)
)
def test_a_fused_recursion_is_its_steps_in_turn(rows, columns, count, dtype, left_out):
    shapes = [
        (5, rows, rows),
        (1, rows, columns),
        (columns, 9, count),
        (12, rows, 2),
        (9, 2),
        (count, 9, rows),
        (rows,),
    ]
    transition, gain, vectors, other_gain, others, drive, start = (
        torch.randn(shape, dtype=dtype) / 4 for shape in shapes
    )
    terms = [Term(gain, vectors.permute(2, 1, 0)), Term(other_gain, others), drive]
    totals = [terms[0].vectors @ gain[0].T, (other_gain[:9] @ others[..., None])[..., 0], drive]
    kept = [index for index in range(3) if index != left_out]
    terms, total = [terms[index] for index in kept], sum(totals[index] for index in kept)
    path = [start.expand(count, rows)]
    for step in range(9):
        path.append(path[-1] @ at(transition, step).T + total[:, step])
    assert_near(fused_sum(terms), total, 100 * torch.finfo(dtype).eps)
    assert_near(fused_sum(terms, transition, start), torch.stack(path, 1), 100 * torch.finfo(dtype).eps)


@given(counts(1, 16), counts(1, 16), strategies.sampled_from([(), (2, 1)]), strategies.booleans(), counts(0, 99))
def test_the_planning_kernels_give_torchs_gains_and_couplings(states, sensors, batch, has_gaps, seed):
    model = random_model(states, sensors, seed=seed, batch=batch, ranks=(max(states - seed % 2, 1), None, None))
    system, start = system_of(model), torch.zeros(states, states).double()
    mask = torch.rand(3, 6, sensors, 1, generator=seeded(seed)) < 0.6 if has_gaps else None
    with Operations() as operations:
        found = plan_kalman(system, start, 6, mask).kalman
    assert not operations.counts["_linalg_solve_ex"]
    expected = plan_kalman(system, start.requires_grad_(), 6, mask).kalman
    for ours, theirs in zip(found, expected, strict=True):
        assert_near(*torch.broadcast_tensors(unroll(ours, 6), unroll(theirs.detach(), 6)), 1e-8)
    roots = unroll(system.process_root, 6), unroll(found.update_root, 6), system.process_cov[..., :1, :, :]
    ours, theirs = couple_steps(*roots), couple(*roots)
    assert_near(ours.from_source, theirs.from_source, 1e-6)
    assert ours.from_noise.shape[-1] == theirs.from_noise.shape[-1]
    if ours.from_noise.shape[-1]:
        assert_near(ours.from_noise + roots[0], theirs.from_noise + roots[0], 1e-6)


@pytest.mark.parametrize("drawn_before", [0, 5, 624])
def test_many_draws_are_torchs_own_and_leave_its_generator_as_it_would(drawn_before):
    ours, theirs = seeded(), seeded()
    for generator in (ours, theirs):
        torch.rand(drawn_before, generator=generator)
    assert noise._follows_torch()
    with Operations() as operations:
        found = noise.draw_in_turn((3, 16), 1000, torch.empty(0), ours)
    assert not operations.counts["normal_"]
    torch.testing.assert_close(found, torch.randn(1000, 3, 16, generator=theirs), rtol=0, atol=1e-5)
    assert torch.equal(torch.rand(700, generator=ours), torch.rand(700, generator=theirs))


def assert_same_gradients(found, expected, inputs):
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)
    weights = torch.randn(expected.shape[::-1], generator=seeded(), dtype=torch.float64).permute(2, 1, 0)
    with Operations() as operations:
        gradients = torch.autograd.grad(found, inputs, weights, retain_graph=True)
    assert not operations.counts["bmm"] + operations.counts["mm"]
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, inputs, weights), rtol=1e-7, atol=1e-8)


@given(counts(1, 16), counts(1, 16), counts(1, 12), counts(1, 5), strategies.booleans())
def test_vectors_and_their_gradients_are_those_of_steps(rows, columns, length, count, is_recursion):
    rows = columns if is_recursion else rows
    shapes = [(length, rows, columns), (columns, 9, count), (count, columns)]
    inputs = [(torch.randn(shape, generator=seeded()) / 2).double().requires_grad_() for shape in shapes]
    schedule, vectors, start = inputs[0], inputs[1].permute(2, 1, 0), inputs[2]
    if is_recursion:
        points = [start]
        for step in range(9):
            points.append(points[-1] @ at(schedule, step).T + vectors[:, step])
        assert_same_gradients(recur(schedule, vectors, start), torch.stack(points, 1), inputs)
    elif not vectors.is_contiguous():
        products = [vectors[:, step] @ at(schedule, step).T for step in range(9)]
        assert_same_gradients(apply(schedule, vectors), torch.stack(products, 1), inputs[:2])


@given(counts(1, 6), counts(1, 12), strategies.booleans(), counts(0, 99))
def test_a_sweeps_gradients_are_those_of_its_maps(size, varying, informed, seed):
    parts = random_parts(size, size, seed=seed, batch=(varying,))
    start, source, information = parts["initial_cov"][0], parts["process_cov"][:2], parts["observation_cov"]
    inputs = [part.requires_grad_() for part in (parts["transition"], start, source, information)][: 3 + informed]
    start, *covs = ((cov + cov.mT) / 2 for cov in inputs[1:])
    maps, expected = CovarianceMap(inputs[0], *covs), [start]
    for step in range(10):
        expected.append(CovarianceMap(*(part if part is None else at(part, step) for part in maps)).act(expected[-1]))
    assert_same_gradients(unroll(sweep(maps, start, 10)[0], 10), torch.stack(expected[1:]), inputs)


@pytest.mark.parametrize("way", ["second", "batched", "mapped", "forward"])
def test_derivatives_that_the_kernels_lack_come_from_torch(way, monkeypatch):
    model, y = random_model(2, 2), torch.randn(3, 120, 2, generator=seeded()).double()

    def likelihood(transition):
        return pkf.KalmanFilter(model.replace(transition=transition)).log_likelihood(y)

    def derivative():
        if way == "second":
            return torch.autograd.functional.hessian(lambda given: likelihood(given).sum(), model.transition)
        if way == "batched":
            return torch.autograd.functional.jacobian(likelihood, model.transition, vectorize=True)
        if way == "mapped":
            transition = model.transition.clone().requires_grad_()
            mapped = torch.func.vmap(pkf.KalmanFilter(model.replace(transition=transition)).log_likelihood)
            return torch.autograd.grad(mapped(y).sum(), transition)[0]
        with torch.autograd.forward_ad.dual_level():
            dual = torch.autograd.forward_ad.make_dual(model.transition, torch.ones_like(model.transition))
            return torch.autograd.forward_ad.unpack_dual(likelihood(dual)).tangent

    found = derivative()
    monkeypatch.setenv("PKF_NATIVE", "0")
    assert_near(found, derivative(), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [(), (3, 15)])
def test_a_stream_is_filtered_alike_in_any_pieces(kind, batch, monkeypatch):
    extras = {"control": torch.ones(3, 1), "transition_offset": torch.ones(3), "observation_offset": torch.ones(2)}
    model = pkf.LinearGaussianModel(**random_parts(3, 2), **extras).float()
    controls = torch.randn(1100, 1, generator=seeded(1))
    y = model.sample(1100, batch, controls=controls, generator=seeded())[1]
    y[..., 40:43, 0] = torch.nan

    def filtered(lengths):
        # An optimal plan for so long a horizon would take too long.
        filter = kind(model, horizon=None if kind is pkf.RecursivePerceptualFilter else 1100)
        state, generator, outputs = filter.initial_state(batch), seeded(), []
        for piece, pushes in zip(y.split(lengths, -2), controls.split(lengths), strict=True):
            output, state = filter.run(piece, state, controls=pushes, generator=generator)
            outputs.append(output)
        return torch.cat(outputs, -2)

    fused = filtered([3, 30, 1, 1066]), filtered([1100])
    monkeypatch.setenv("PKF_NATIVE", "0")
    expected = filtered([1100])
    assert_near(fused[0], expected, 1e-4)
    assert_near(fused[1], expected, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_planned_filter_leaves_its_products_to_the_kernel(kind):
    filter, y = kind(random_model().float()), torch.randn(4, 200, 2, generator=seeded()) / 2
    filter(y)
    with Operations() as operations:
        filter(y)
    assert operations.counts["addmm"] == 0


@pytest.mark.parametrize("count", [15, 16, 48, 50])
def test_draws_that_are_stacked_are_those_made_in_turn(count):
    generator = seeded()
    expected = torch.stack([torch.randn(count, generator=generator) for _ in range(5)])
    assert torch.equal(draw_normal((count,), expected, seeded(), times=5), expected)

"""The contract that every filter obeys, on each device that there is."""

import copy
import io

import numpy as np
import pytest
import torch
from catalogue import DENSE, EVERY, PLANNED, build, noise_for
from helpers import assert_near, condition, random_model, seeded
from torch._subclasses import FakeTensorMode

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.filters.linear import LinearFilter

STEPS = 40
REALISTIC = ("tic", "pkf", "recursive", "history", "neural", "restorer")
every_planned_filter = pytest.mark.parametrize("name", PLANNED)


@pytest.fixture(params=[(name, device) for name in EVERY for device in ("cpu", "cuda")], ids="-".join)
def case(request):
    name, device = request.param
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    # Video is slow, and has no blocks of steps whose edges need crossing.
    filter, y = build(name, STEPS, frames=8)
    return filter.to(device), y.to(device)


def in_chunks(filter, y, size, **options):
    state, outputs = filter.initial_state(y.shape[:1]), []
    for chunk in y.split(size, 1):
        output, state = filter.run(chunk, state, **options)
        outputs.append(output)
    return torch.cat(outputs, 1)


@pytest.mark.parametrize("gaps", [False, True])
def test_whole_chunked_and_stepped_runs_agree(case, gaps):
    filter, y = case
    if gaps:
        middle = y.shape[1] // 2
        y[0, 1, 0] = y[1, middle - 2] = y[:, middle : middle + 3] = torch.nan
    whole = filter(y, generator=seeded())
    assert type(whole) is torch.Tensor
    assert (whole.dtype, whole.device) == (y.dtype, y.device)
    assert whole.isfinite().all()
    for size in (7, 33) if y.shape[1] == STEPS else (3,):
        assert_near(in_chunks(filter, y, size, generator=seeded()), whole, 1e-4)
    state, generator = filter.initial_state((2,)), seeded()
    for step in range(y.shape[1]):
        output, state = filter.step(y[:, step], state, generator=generator)
        assert_near(output, whole[:, step], 1e-4)


@pytest.mark.parametrize("steps", [0, 1, 6])
def test_flush_gives_what_the_delay_holds(case, steps):
    filter, y = case
    output, state = filter.run(y[:, :steps], filter.initial_state((2,)), generator=seeded())
    tail = filter.flush(state)
    assert tail.shape[:2] == (2, min(filter.delay, steps))
    if steps:
        assert (tail.shape[2:], tail.dtype, tail.device) == (output.shape[2:], y.dtype, y.device)
        assert torch.equal(filter.flush(state), tail)


@pytest.mark.parametrize("steps", [1, 3, 9])
def test_a_fixed_lag_smoother_ends_as_the_whole_smoother_does(steps):
    model = random_model()
    y = model.sample(steps, (2,), generator=seeded())[1]
    y[0, -1, 0] = torch.nan
    smoother = pkf.FixedLagSmoother(model, lag=4)
    tail = smoother.flush(smoother.run(y, smoother.initial_state((2,)))[1])
    for item in range(2):
        assert_near(tail[item], condition(model, y[item], steps)[0][-4:])


def test_no_filter_looks_ahead(case):
    filter, y = case
    changed = torch.cat([y[:, :5], y[:, 5:].flip(1) / 2], 1)
    before, after = filter(y, generator=seeded()), filter(changed, generator=seeded())
    assert torch.equal(before[:, :5], after[:, :5])
    assert not torch.allclose(before[:, 5], after[:, 5])


def test_a_state_can_be_used_again(case):
    filter, y = case
    kept = y.clone()
    _, state = filter.run(y[:, :5], filter.initial_state((2,)), generator=seeded())
    first, _ = filter.run(y[:, 5:9], state, generator=seeded())
    filter.run(y[:, :3], state, generator=seeded(1))
    assert torch.equal(filter.run(y[:, 5:9], pkf.detach(state), generator=seeded())[0], first)
    assert torch.equal(y, kept)


def test_batch_items_do_not_meet(case):
    filter, y = case
    y[0, 4] = torch.nan
    noise = noise_for(filter, y, filter(y))
    together = filter(y, noise=noise)
    for item in range(2):
        assert_near(filter(y[item], noise=noise[item]), together[item], 1e-4)
    assert_near(filter(y[None], noise=noise[None])[0], together, 1e-4)


def test_a_reset_item_starts_again_and_the_others_go_on(case):
    filter, y = case
    y = y[:, :9]
    noise = noise_for(filter, y, filter(y))
    _, state = filter.run(y[:, :4], filter.initial_state((2,)), noise=noise[:, :4])
    if y.ndim == 3 and not isinstance(filter, pkf.DiagonalKalmanFilter | LinearFilter):
        with pytest.raises(ValueError, match="stream of their own"):
            filter.reset(state, [True, False])
        return
    later, _ = filter.run(y[:, 4:], filter.reset(state, [True, False]), noise=noise[:, 4:])
    assert_near(later[0], filter(y[0, 4:], noise=noise[0, 4:]), 1e-4)
    assert_near(later[1], filter(y[1], noise=noise[1])[4:], 1e-4)
    with pytest.raises(ValueError, match="broadcast"):
        filter.reset(state, [True] * 3)


@pytest.mark.parametrize("name", [name for name in EVERY if name.split()[-1] in REALISTIC])
def test_realism_can_be_changed_between_calls(name):
    filter, y = build(name, STEPS if "restorer" not in name else 3)
    outputs = []
    for filter.realism in (0.0, 0.4, 0.8):
        outputs.append(filter(y, generator=seeded()))
    assert (outputs[2] - outputs[0]).abs().max() > 1e-3
    # The restorer's output is not linear near black and white.
    assert (outputs[1] - (outputs[0] + outputs[2]) / 2).norm() < 0.05 * (outputs[2] - outputs[0]).norm()
    with pytest.raises(ValueError, match="from 0 to 1"):
        filter.realism = 2


def test_an_infinite_observation_is_refused(case):
    filter, y = case
    y[1, 2] = torch.inf
    with pytest.raises(ValueError, match="infinite"):
        filter(y)


def test_what_numpy_has_masked_is_not_observed(case):
    filter, y = case
    y = y[:, :4].cpu()
    hidden = torch.zeros_like(y, dtype=torch.bool)
    hidden[0, 2] = True
    masked = np.ma.masked_array(y.masked_fill(hidden, 0.9).numpy(), hidden.numpy())
    expected = filter(y.masked_fill(hidden, torch.nan).numpy(), generator=seeded())
    torch.testing.assert_close(filter(masked, generator=seeded()), expected)


def test_no_steps_and_no_items(case):
    filter, y = case
    shape = filter(y[:, :1]).shape
    assert filter(y[:, :0]).shape == (2, 0, *shape[2:])
    assert filter(y[:0]).shape == (0, y.shape[1], *shape[2:])


def test_lower_precision(case):
    filter, y = case
    y = y.bfloat16().float()
    exact = filter(y, generator=seeded())
    with torch.autocast(y.device.type, torch.bfloat16):
        assert_near(filter(y, generator=seeded()), exact, 1e-5)
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        output = filter(y.to(dtype), generator=seeded())
        assert output.dtype == dtype
        assert_near(output.float(), exact, max(2 * torch.finfo(dtype).eps, 1e-3))
    torch.nn.Sequential(filter).half()
    with pytest.raises(TypeError, match=r"float16.*\.float\(\)"):
        filter(y)


def test_copies_and_saved_states_give_the_same_output(case):
    filter, y = case
    expected, twin = filter(y, generator=seeded()), copy.deepcopy(filter)
    assert torch.equal(twin(y, generator=seeded()), expected)
    if not filter.state_dict():
        return
    saved = io.BytesIO()
    torch.save(filter.state_dict(), saved)
    for index, value in enumerate(twin.state_dict().values()):
        value.data.mul_(0.9 - 0.05 * (index % 2))
    assert not torch.allclose(twin(y, generator=seeded()), expected)
    saved.seek(0)
    twin.load_state_dict(torch.load(saved))
    assert torch.equal(twin(y, generator=seeded()), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DENSE)
def test_a_filter_of_a_trainable_model_can_be_copied_after_a_call(name):
    filter, y = DENSE[name](random_model().trainable(), 6), torch.randn(6, 2)
    output = filter(y, generator=seeded())
    assert_near(copy.deepcopy(filter)(y, generator=seeded()), output, 1e-5)


def test_gradients_reach_the_observations_even_after_inference(case):
    filter, y = case
    with torch.inference_mode():
        filter(y)
    filter, y = filter.double(), y[:, :20].double()
    noise, direction = noise_for(filter, y, filter(y)), torch.randn_like(y) * 1e-7

    def loss(y):
        return filter(y, noise=noise).square().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    with torch.no_grad():
        assert_near((gradient * direction).sum(), (loss(y + direction) - loss(y - direction)) / 2, 1e-3)


@every_planned_filter
@pytest.mark.parametrize("fake", [False, True])
def test_everything_stays_on_the_modules_device(name, fake):
    filter, y = build(name, 3, frames=2, missing="planned")
    filter.to("meta")
    y = y.to("meta").requires_grad_()
    with FakeTensorMode(allow_non_fake_inputs=True) if fake else torch.enable_grad():
        output = filter(y)
        (gradient,) = torch.autograd.grad(output.sum(), y)
    assert output.device.type == gradient.device.type == "meta"


@every_planned_filter
def test_a_planned_step_needs_no_sync_and_no_decomposition(name):
    filter, y = build(name, STEPS, frames=3, missing="planned")
    state = filter.initial_state((2,))
    with Operations() as operations:
        for step in range(y.shape[1]):
            _, state = filter.step(y[:, step], state, generator=seeded())
    assert operations.counts
    banned = ("_local_scalar_dense", "linalg", "nonzero", "equal")
    assert not [name for name in operations.counts if any(word in name for word in banned)]


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot trace it whole")
@every_planned_filter
def test_a_planned_step_compiles_into_one_graph(name):
    torch.compiler.reset()
    filter, y = build(name, STEPS, frames=4, missing="planned")
    noise = noise_for(filter, y, filter(y))
    expected, state = filter(y, noise=noise), filter.initial_state((2,))
    step = torch.compile(filter.step, fullgraph=True, backend="eager")
    for index in range(y.shape[1]):
        # A network's first step is a graph of its own, and tracing takes long.
        advance = filter.step if index == 0 and "restorer" in name else step
        output, state = advance(y[:, index], state, noise=noise[:, index])
        assert_near(output, expected[:, index], 1e-4)

"""The Triton kernels give what torch gives on the CPU: on a card if there is one, and else in Triton's interpreter."""

from contextlib import nullcontext

import pytest
import torch
from catalogue import DENSE, DIAGONAL
from helpers import assert_near, random_model, random_parts, seeded
from pretend_device import DEVICE
from pretend_triton import PretendGenerator, on_device, pretend_triton

import pkf_torch as pkf
from pkf_torch import native
from pkf_torch.benchmark.timing import Size, make_problem
from pkf_torch.filters.noise import draw_in_turn
from pkf_torch.statespace.recursion import recur
from pkf_torch.statespace.terms import Term

pytest.importorskip("triton")
HAS_CARD = torch.cuda.is_available()
THERE = torch.device("cuda", 0) if HAS_CARD else DEVICE
needs_no_card = pytest.mark.skipif(HAS_CARD, reason="the pretend device does the counting")


@pytest.fixture
def kernels(monkeypatch):
    """The names of the Triton kernels that have been called. Outside `device()`, torch does all the work."""
    called, call = [], native.cuda.call
    monkeypatch.setattr(native.cuda, "call", lambda name, arguments: called.append(name) or call(name, arguments))
    return called


def device():
    return nullcontext() if HAS_CARD else pretend_triton()


def own_generator(seed=0):
    return torch.Generator(THERE).manual_seed(seed) if HAS_CARD else PretendGenerator(seed)


def in_pieces(filter, y, lengths, **inputs):
    """`inputs` have their time where y has."""
    state, outputs, first = filter.initial_state(y.shape[:1]), [], 0
    for length in lengths:
        pieces = {
            name: part.narrow(1, first, length) if torch.is_tensor(part) else part for name, part in inputs.items()
        }
        output, state = filter.run(y.narrow(1, first, length), state, **pieces)
        outputs.append(output.cpu())
        first += length
    return torch.cat(outputs, 1)


def assert_same_there(make, model, y, lengths=None, tolerance=1e-9, **inputs):
    def run(model, place):
        given = {name: part.to(place) for name, part in inputs.items()}
        draws = {} if "noise" in inputs else {"generator": seeded()}
        return in_pieces(make(model), y.to(place), lengths or [y.shape[1]], **given, **draws)

    expected = run(model, "cpu")
    with device():
        assert_near(run(on_device(model, THERE), THERE), expected, tolerance)


@pytest.mark.parametrize(
    ("rows", "columns", "models", "is_chunked"), [(1, 1, (), True), (3, 5, (2,), True), (9, 2, (), False)]
)
def test_the_recursion_is_its_steps_in_turn(rows, columns, models, is_chunked, kernels, monkeypatch):
    monkeypatch.setattr("pkf_torch.native.cuda.recursion._FEWEST_CHUNKED", 8 if is_chunked else 99)
    batch, steps = (3, 2) if rows < 9 else (1,), 10
    shapes = [(*models, 6, rows, rows), (12, rows, columns), (*batch, columns, steps), (steps, rows), (rows,)]
    parts = [torch.randn(shape, dtype=torch.float64) / 2 for shape in shapes]
    transition, gain, vectors, drive, start = parts
    path = [start.expand(*batch, rows)]
    for step in range(steps):
        moved = transition[..., min(step, 5), :, :] @ path[-1][..., None] + gain[step] @ vectors[..., step, None]
        path.append(moved[..., 0] + drive[step])
    with device():
        transition, gain, vectors, drive, start = (part.to(THERE) for part in parts)
        assert_near(recur(transition, [Term(gain, vectors.mT), drive], start).cpu(), torch.stack(path, -2))
    assert kernels[-1:] == ["recur_double"]


def test_a_state_at_zero_stays_there_however_unstable(monkeypatch):
    monkeypatch.setattr("pkf_torch.native.cuda.recursion._FEWEST_CHUNKED", 8)
    parts = (torch.tensor([[[1e20, 0], [0, 0.0]]]), torch.tensor([0.0, 1]).expand(16, 2), torch.zeros(2))
    with device():
        assert recur(*(part.to(THERE) for part in parts))[-1].tolist() == [0, 1]


def driven_model():
    extras = {"control": torch.ones(3, 1), "transition_offset": torch.ones(3), "observation_offset": torch.ones(2)}
    return pkf.LinearGaussianModel(**random_parts(), **extras)


@pytest.mark.parametrize("name", ["kalman", "tic", "pkf", "recursive"])
def test_a_planned_filter(name, kernels):
    model, controls = driven_model().float(), torch.randn(2, 8, 1)
    y = model.sample(8, (2,), controls=controls, generator=seeded())[1]
    assert_same_there(lambda model: DENSE[name](model, 8), model, y, tolerance=1e-5, controls=controls)
    assert {"recur_float", "recur_double"} & set(kernels)


def varying_model():
    parts = random_parts(2, 2, batch=(2, 5))
    parts |= {name: parts[name][:, 0] for name in ("initial_cov", "initial_mean")}
    return pkf.LinearGaussianModel(**parts, time_varying=[name for name in parts if "initial" not in name])


GAPPY = {
    "driven": driven_model,
    "more sensors than states": lambda: random_model(2, 3),
    "varying, and one for each item": varying_model,
    "singular": lambda: random_model(3, 2, ranks=(1, 1, 2)),
    "stiff": lambda: pkf.LinearGaussianModel([[1, 1], [0, 1]], [[1, 0]], 1e-12, 1e-6, 1e8),
    "mixed units": lambda: pkf.LinearGaussianModel([[0.9, 1e4], [0, 0.8]], [[1, 0], [0, 1e4]], [1, 1e-8], 1, [1, 1e-8]),
}


@pytest.mark.parametrize("name", GAPPY)
def test_sequences_with_gaps_of_their_own(name, kernels):
    model = GAPPY[name]()
    inputs = {} if model.control is None else {"controls": torch.randn(2, 5, 1).double()}
    y = model.sample(5, (2,), generator=seeded(), **inputs)[1]
    y[0, 1] = y[1, 2, 0] = torch.nan
    noise = torch.randn(2, 5, model.state_size).double()

    def make(model):
        return pkf.PerceptualKalmanFilter(model, horizon=5, observed=[True] * 3 + [False, True], realism=0.7)

    assert_same_there(make, model, y, [3, 2], 1e-7, noise=noise, **inputs)
    assert kernels.count("filter_each") == 2


def test_one_long_sequence_with_gaps_is_planned_on_the_host(kernels, monkeypatch):
    monkeypatch.setattr("pkf_torch.filters.unplanned._MOST_STEPS_ALONE", 9)
    y = torch.randn(1, 11, 2).double()
    y[0, 1:10:4, 0] = torch.nan
    assert_same_there(pkf.PerceptualKalmanFilter, random_model(2, 2), y)
    assert set(kernels) - {"philox_normal"} == {"recur_double"}


def test_a_seed_on_the_cpu_means_the_same_with_gaps(kernels):
    y = torch.randn(2, 3, 2)
    y[0, 1, 0] = torch.nan
    assert_same_there(pkf.PerceptualKalmanFilter, random_model(2, 2).float(), y, tolerance=1e-5)
    assert "filter_each" in kernels


def test_a_gate_and_what_follows_the_kernel(kernels):
    model = random_model(2, 2)
    y = model.sample(5, (2,), generator=seeded())[1]
    y[0, 1, 1] = y[1, 2] = 99

    def results(model, y):
        filter = pkf.KalmanFilter(model, gate=4)
        output, state = filter.run(y[:, :4], filter.initial_state((2,)))
        later = filter.step(y[:, 4], filter.reset(state, [True, False]))[0]
        return [part.cpu() for part in (output, later, *filter.forecast_observations(state, 2))]

    expected = results(model, y)
    with device():
        for found, wanted in zip(results(on_device(model, THERE), y.to(THERE)), expected, strict=True):
            assert_near(found, wanted)
    assert kernels.count("filter_each") == 2


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", DIAGONAL)
def test_a_diagonal_filter(name, is_complex, kernels):
    turn = 0.6 + 0.8j if is_complex else 1
    a, c = torch.tensor([[0.9], [0.0], [-0.5]]).double() * turn, torch.tensor([1.5, 0]).double() * turn
    model = pkf.DiagonalGaussianModel(a, c, [[1], [0.5], [0]], 0.5, 2.0, mean=a, observation_offset=c, state_axes=2)
    y = model.sample(6, (2,), generator=seeded())[1]
    y[0, 2, 0] = torch.nan
    options = {"diagonal pkf": {"leak": 0.1, "realism": 0.7}}.get(name, {})

    def make(model):
        return DIAGONAL[name](model, observed=[True] * 4 + [False, True], **options)

    assert_same_there(make, model, y, [2, 1, 3])
    assert_same_there(make, model, y, observation_var=torch.rand(2, 6, 1, 2), noise=torch.randn_like(y).conj())
    assert kernels.count("filter_diagonal") == 4


def test_a_diagonal_item_is_reset_and_its_variances_stay_small():
    model, y = pkf.DiagonalGaussianModel(0.9, 1.0, 0.2, 1.0, 3.0), torch.randn(2, 2, 5)
    with device():
        filter = pkf.DiagonalKalmanFilter(on_device(model, THERE))
        output, state = filter.run(y.to(THERE), filter.initial_state((2,)))
        assert state.variances.error.numel() == 1
        again = filter.run(y.to(THERE), filter.reset(state, [True, False]))[0].cpu()
        assert_near(again[0], output.cpu()[0], 1e-6)
        assert_near(again[1], pkf.DiagonalKalmanFilter(model)(y[1].repeat(2, 1))[2:], 1e-6)


def test_draws_are_standard_normal_and_do_not_depend_on_the_cuts():
    with device():
        like = torch.empty(0).to(THERE)
        whole = draw_in_turn((3, 343), 4, like, own_generator(2**64 - 1)).cpu()
        generator = own_generator(2**64 - 1)
        pieces = [
            draw_in_turn((3, 343), steps, like, generator, [used]).cpu()
            for steps, used in ((1, True), (1, False), (2, True))
        ]
        circular = draw_in_turn((500,), 2, like.cfloat(), own_generator(1)).cpu()
    assert torch.equal(torch.cat(pieces[::2]), whole[[0, 2, 3]])
    assert len(whole.unique()) > 0.99 * whole.numel()
    assert [float(whole.pow(power).mean()) for power in (1, 2, 4)] == pytest.approx([0, 1, 3], abs=0.06, rel=0.1)
    assert (whole.flatten(1).corrcoef() - torch.eye(4)).abs().max() < 0.1
    assert float(circular.abs().square().mean()) == pytest.approx(1, abs=0.1)


def test_a_seed_on_the_device_gives_one_stream_with_kernels_and_with_gradients():
    y = torch.randn(2, 4, 2).double()
    y[0, 2] = torch.nan
    with device():
        filter, there = pkf.PerceptualKalmanFilter(on_device(random_model(2, 2), THERE)), y.to(THERE)
        whole = in_pieces(filter, there, [4], generator=own_generator())
        assert_near(in_pieces(filter, there, [1, 1, 2], generator=own_generator()), whole)
        assert_near(in_pieces(filter, there.requires_grad_(), [4], generator=own_generator()).detach(), whole)


@needs_no_card
def test_torch_does_the_work_where_triton_is_absent(kernels, monkeypatch):
    model, y = random_model(), torch.randn(2, 9, 2).double()
    y[0, 1] = torch.nan
    with pretend_triton(), monkeypatch.context() as patch:
        patch.setattr(native.cuda, "failure_to_launch", lambda device: "no Triton")
        found = pkf.KalmanFilter(on_device(model))(y.to(DEVICE)).cpu()
    assert_near(found, pkf.KalmanFilter(model)(y))
    assert not kernels


@needs_no_card
@pytest.mark.parametrize("size", [Size(4, 2, 4096, 256), Size(2, 1, 1, 1024)], ids=str)
@pytest.mark.parametrize("name", ["kalman", "pkf"])
def test_a_forward_takes_few_launches_and_syncs(name, size):
    model, y = make_problem(size, torch.device("cpu"), 0)
    gappy = y.masked_fill(torch.rand(*y.shape[:2], 1) < 0.1, torch.nan)
    with pretend_triton(start=lambda *launch: None) as counter:
        model = on_device(model)
        filter, other = (DENSE[name](model, size.steps) for _ in range(2))
        cases = [(filter, y, 40, 2), (filter, y, 25, 1), (filter, gappy, 25, 1), (other, gappy, 40, 2)]
        for each, readings, most_launches, most_syncs in cases:
            readings = readings.to(DEVICE)
            counter.launches, counter.waits = [], 0
            each(readings)
            assert 0 < counter.launches.count("triton_launch") < len(counter.launches) <= most_launches
            assert 0 < counter.waits <= most_syncs

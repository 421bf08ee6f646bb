"""Inputs on which Kalman filters are known to go wrong. Every dense filter runs each."""

import numpy as np
import pytest
import torch
from catalogue import DENSE, noise_for
from helpers import PARTS, assert_near, condition, random_model, random_parts, seeded

import pkf_torch as pkf


@pytest.fixture(params=DENSE)
def make(request):
    return DENSE[request.param]


def run(filter, y):
    return filter(y, generator=seeded(1))


def test_single_precision_follows_double_on_a_stiff_model(make):
    parts = [torch.tensor(part).float() for part in ([[1, 1], [0, 1]], [[1, 0]], 1e-8, 1e-4, 1e6)]
    y = 5 + 0.1 * torch.arange(400.0)[:, None] + 0.01 * torch.randn(400, 1)
    single = run(make(pkf.LinearGaussianModel(*parts), 400), y)
    assert_near(single, run(make(pkf.LinearGaussianModel(*parts).double(), 400), y.double()), 1e-4)


def test_the_kalman_filter_of_an_unstable_model_stays_bounded():
    model, y = pkf.LinearGaussianModel([[1.2, 0.1], [0, 0.9]], [[1, 1]], 0.1, 1, 1), torch.randn(3000, 1)
    kalman = pkf.KalmanFilter(model)
    assert_near(kalman(y), kalman(y.double()), 1e-5)
    assert kalman(y).abs().max() < 20


def test_an_unstable_model_can_be_streamed(make):
    model = pkf.LinearGaussianModel([[2.0, 0.1], [0, 0.9]], [[1, 1]], 0.1, 1, 1)
    filter = make(model, 10)
    assert filter.run(torch.randn(10, 1), filter.initial_state())[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_noise_goes_where_the_model_cannot_reach(make, dtype):
    direction = torch.tensor([1.0, 2.1, -0.7], dtype=dtype)
    model = pkf.LinearGaussianModel(0.9 * np.eye(3), [[1, 0, 1]], direction.outer(direction), 1, 0)
    x, y = model.sample(20, (4,), generator=seeded())
    for states in (x, run(make(model, 20), y)):
        assert states.std() > 0.1
        assert torch.linalg.cross(states, direction.to(states).expand_as(states)).abs().max() < 2e-5


EXACT = {
    "no noise": ([[0.9, 0.2], [0, 0.8]], [[1, 0]], 1, 0, 1),
    "twin sensors": ([[0.9, 0.2], [0, 0.8]], [[1, 0.5], [1, 0.5]], 1, 0, 1),
    "a constant, partly pinned": (np.eye(2), [[1, 0]], 0, 0, [[2, 1], [1, 3]]),
    "a constant, pinned aslant": (np.eye(2), [[0.3, 0.7]], 0, 0, [[2, 1], [1, 3]]),
    "pinned in two steps": ([[0.9, 0.2], [0.1, 0.8]], [[0.3, 0.7]], 0, 0, 1),
    "nothing random": (np.eye(2), [[1, 0]], 0, 0, 0),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_sensors_give_the_pseudo_inverse_answer(make, name):
    model = pkf.LinearGaussianModel(*EXACT[name])
    _, y = model.sample(8, generator=seeded())
    assert run(make(model, 8), y.float()).abs().max() < 20
    assert_near(pkf.KalmanFilter(model)(y.float())[-1] + 1, condition(model, y, 8)[0][-1] + 1, 1e-4)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_units_do_not_matter(make, scale):
    parts = random_parts(ranks=(2, None, None)) | {"initial_mean": None}
    model = pkf.LinearGaussianModel(**parts)
    scaled = pkf.LinearGaussianModel(**parts | {name: scale * parts[name] for name in PARTS[2:]})
    _, y = model.sample(10, generator=seeded())
    assert_near(run(make(scaled, 10), y * scale**0.5), run(make(model, 10), y) * scale**0.5, 1e-4)


@pytest.mark.parametrize("sizes", [(3, 3, 3, 3), (1, 3, 3, 3), (3, 1, 3, 3), (3, 3, 1, 3), (3, 3, 3, 1)])
def test_a_batch_of_models_equals_a_loop(make, sizes):
    batch, steps, states, sensors = sizes
    parts = random_parts(states, sensors, batch=(batch,))
    model = pkf.LinearGaussianModel(**parts)
    _, y = model.sample(steps, (2, batch), generator=seeded())
    filter = make(model, steps)
    noise = noise_for(filter, y, filter(y))
    together = filter(y, noise=noise)
    for item in range(batch):
        alone = make(pkf.LinearGaussianModel(**{name: part[item] for name, part in parts.items()}), steps)
        assert_near(together[:, item], alone(y[:, item], noise=noise[:, item]), 1e-3)


def test_integers_lists_and_arrays_give_what_floats_give(make):
    floats = pkf.LinearGaussianModel(*(torch.ones(1, 1).double() for _ in PARTS))
    expected = run(make(floats, 3), torch.tensor([[250.0], [3.0], [250.0]]).double())
    values = [[250], [3], [250]]
    for y in (values, torch.tensor(values, dtype=torch.uint8), np.array(values, float)[::-1]):
        assert_near(run(make(pkf.LinearGaussianModel([[1]], np.ones((1, 1)), 1, [1], [[1]]), 3), y), expected)


@pytest.mark.parametrize("gaps", [False, True])
def test_very_many_sensors_need_little_memory(make, gaps):
    sensors = 100_000
    model = pkf.LinearGaussianModel(0.9 * torch.eye(8), torch.randn(sensors, 8), 1.0, torch.ones(sensors), 1.0)
    x, y = model.sample(4, generator=seeded())
    if gaps:
        y[2, ::3] = torch.nan
    with torch.profiler.profile(profile_memory=True) as profile:
        assert run(make(model, 4), y).isfinite().all()
    changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    in_use = np.cumsum([event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())])
    assert 1e6 < in_use.max() < 200e6
    assert_near(pkf.KalmanFilter(model)(y), x, 0.02)


def test_a_changed_model_is_used_by_the_next_call_and_by_a_stream_that_has_not_begun(make):
    model = random_model()
    filter, (_, y) = make(model, 6), model.sample(6, generator=seeded())
    before, state = run(filter, y), filter.initial_state()
    model.observation_cov.data *= 9
    assert_near(run(filter, y), run(make(pkf.LinearGaussianModel(**model.state_dict()), 6), y))
    assert not torch.allclose(run(filter, y), before)
    assert_near(filter.run(y, state, generator=seeded(1))[0], run(filter, y))


def test_short_plans_join_up_and_are_let_go(make, monkeypatch):
    model = pkf.LinearGaussianModel([[1, 0.1], [0, 1]], [[1, 0]], [1e-9, 0], 1, 1)
    _, y = model.sample(70, generator=seeded())
    expected = run(make(model, 70), y)
    monkeypatch.setattr("pkf_torch.filters.plan.MOST_STEPS", 8)
    filter = make(model, 70)
    output, state = filter.run(y, filter.initial_state(), generator=seeded(1))
    assert_near(output, expected, 1e-6)
    plan = getattr(state, "kalman", state).plan
    assert plan.spec.limits or len(plan.gains.kalman.gain) <= 8


def test_mistakes_in_a_call_are_named(make):
    model = random_model()
    filter = make(model, 4, observed=[True, False, True, True])
    with pytest.raises(ValueError, match="step 4 is past the end"):
        filter(torch.zeros(5, 2))
    with pytest.raises(ValueError, match=r"shape \(4, 3\), but there are 2 sensors"):
        filter(torch.zeros(4, 3))
    with pytest.raises(ValueError, match=r"pass \(\*batch, time, sensors\)"):
        filter(torch.zeros(2))
    with pytest.raises(ValueError, match="infinite"):
        filter(torch.full((4, 2), torch.inf))
    with pytest.raises(ValueError, match=r"y \(3,\), state \(2,\)"):
        filter.run(torch.zeros(3, 4, 2), filter.initial_state((2,)))
    with pytest.raises(ValueError, match="no control matrix"):
        filter(torch.zeros(4, 2), controls=torch.zeros(4, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "terminal"}, "needs a horizon"),
        ({"cost": "best", "horizon": 3}, "cost is 'best'"),
        ({"cost": [1, 1], "horizon": 3}, "a weight per step"),
        ({"cost": [1, -1], "horizon": 2}, "negative"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"horizon": 10**9}, "endless stream"),
        ({"horizon": 3, "observed": [True]}, "observed has only 1"),
        ({"observed": [0, 5]}, "one bool per step"),
        ({"realism": 1.5}, "realism is 1.5"),
        ({"missing": "skip"}, "missing is 'skip'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pkf.PerceptualKalmanFilter(random_model(), **options)

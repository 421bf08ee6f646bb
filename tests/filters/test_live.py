"""Live readings: a stream whose model changes, and items that start again."""

import pytest
import torch
from catalogue import DENSE, DIAGONAL
from helpers import PARTS, assert_near, condition, exact_output, joint_gaussian, random_model, random_parts, seeded
from pretend_device import DEVICE, PretendDevice

import pkf_torch as pkf
from pkf_torch import estimators

STEPS = 7
CHANGING = PARTS[:4]


def changing(states=3, sensors=2):
    """A model that varies in time, and a constant one for each of its steps."""
    parts = random_parts(states, sensors, batch=(STEPS,))
    parts |= {name: parts[name][0] for name in ("initial_cov", "initial_mean")}
    each = [pkf.LinearGaussianModel(**parts | {name: parts[name][step] for name in CHANGING}) for step in range(STEPS)]
    return pkf.LinearGaussianModel(**parts, time_varying=CHANGING), each


def in_turn(filters, y, noise=None):
    state, outputs = None, []
    for step, filter in enumerate(filters):
        state = state or filter.initial_state(y.shape[:-2])
        output, state = filter.step(y[..., step, :], state, noise=None if noise is None else noise[..., step, :])
        outputs.append(output)
    return torch.stack(outputs, -2)


def changed_in_place(filter, models, through_data):
    for model in models:
        for name, part in model.named_buffers():
            own = getattr(filter.model, name)
            (own.data if through_data else own).copy_(part.to(own.device))
        yield filter


@pytest.mark.parametrize("missing", ["detect", "planned"])
@pytest.mark.parametrize("way", ["new filter", "in place", "through data"])
def test_a_stream_follows_its_model(way, missing):
    varying, models = changing()
    y = varying.sample(STEPS, generator=seeded())[1]
    if missing == "detect":
        y[2, 0] = y[4] = torch.nan
    filters = [pkf.KalmanFilter(model.replace(), missing=missing) for model in models]
    found = in_turn(filters if way == "new filter" else changed_in_place(filters[0], models, way != "in place"), y)
    assert_near(found, torch.stack([condition(varying, y, step + 1)[0][step] for step in range(STEPS)]))


def test_on_a_device_a_change_is_followed_and_an_unchanged_step_does_not_wait():
    varying, models = changing()
    y = varying.sample(STEPS, generator=seeded())[1]
    with PretendDevice() as device:
        model = pkf.LinearGaussianModel(**{name: part.to(DEVICE) for name, part in models[0].named_buffers()})
        filter, there = pkf.KalmanFilter(model, missing="planned"), y.to(DEVICE)
        state = filter.initial_state()
        before = device.waits
        filter.step(there[1], filter.step(there[0], state)[1])
        assert device.waits == before
        found = in_turn(changed_in_place(filter, models, through_data=False), there).cpu()
    assert_near(found, pkf.KalmanFilter(varying)(y))


def test_the_sensors_may_change_in_number_and_a_smoother_and_a_forecast_follow():
    both, one = random_model(3, 2), random_model(3, 2)
    one = one.replace(observation=both.observation[:1], observation_cov=both.observation_cov[:1, :1])
    y = both.sample(3, generator=seeded())[1]
    y[2, 1] = torch.nan
    smoothers = [pkf.FixedLagSmoother(model, lag=2) for model in (both, one)]
    _, state = smoothers[0].run(y[:2], smoothers[0].initial_state())
    assert_near(smoothers[1].step(y[2, :1], state)[0], condition(both, y, 3)[0][0])
    kalman = pkf.KalmanFilter(both)
    mean, state = kalman.run(y, kalman.initial_state())
    both.transition.mul_(0.5)
    assert_near(kalman.forecast(state, 1).mean[0], both.transition @ mean[-1])


@pytest.mark.parametrize("name", ["tic", "endless pkf", "endless recursive"])
def test_a_perceptual_stream_has_the_distribution_of_the_changing_model(name):
    varying, models = changing(2, 1)
    filters = [DENSE[name](model, STEPS) for model in models[:3]]

    def stream(y, noise):
        return in_turn(filters, y, noise)

    stream.noise_size = 2
    mean, cov, _ = exact_output(stream, varying, 3)
    true_mean, true_cov = joint_gaussian(varying, 3)
    counted = torch.block_diag(*[torch.ones(2, 2)] * 3) if name == "tic" else 1
    assert_near(mean, true_mean[:6], 1e-6)
    assert_near(cov * counted, true_cov[:6, :6] * counted, 1e-6)


def test_gradients_reach_each_steps_model():
    varying, models = changing()
    y = varying.sample(STEPS, generator=seeded())[1]
    scales = torch.ones(STEPS, 1, 1, dtype=torch.float64, requires_grad=True)
    scaled = zip(models, scales, strict=True)
    found = in_turn([pkf.KalmanFilter(each.replace(process_cov=each.process_cov * by)) for each, by in scaled], y)
    expected = pkf.KalmanFilter(varying.replace(process_cov=varying.process_cov * scales))(y)
    assert_near(*(torch.autograd.grad(each.square().sum(), scales)[0] for each in (found, expected)))


def test_a_diagonal_stream_follows_its_model():
    a, q, r, mean = torch.rand(4, STEPS, 2, generator=seeded()).double()
    models = [pkf.DiagonalGaussianModel(a[k], 1.0, q[k], r[k], 2.0, mean=mean[k]) for k in range(STEPS)]
    parts = (a.diag_embed(), torch.eye(2).double(), q, r, 2.0, mean[0])
    timed = ["transition", "process_cov", "observation_cov", "transition_offset"]
    dense = pkf.LinearGaussianModel(*parts, transition_offset=(1 - a) * mean, time_varying=timed)
    y, noise = dense.sample(STEPS, generator=seeded())[1], torch.zeros(STEPS, 2)
    for diagonal, full in (("diagonal kalman", "kalman"), ("diagonal pkf", "endless pkf")):
        filter = DIAGONAL[diagonal](models[0].replace())
        assert_near(in_turn(changed_in_place(filter, models, True), y, noise), DENSE[full](dense, 0)(y, noise=noise))
    with pytest.raises(ValueError, match="mean has changed"):
        in_turn([pkf.DiagonalTicFilter(model) for model in models], y)


def test_the_modes_of_a_multiple_model_filter_are_followed():
    varying, models = changing()
    y = varying.sample(STEPS, generator=seeded())[1]
    twins = [model.replace(transition=model.transition.expand(2, -1, -1)) for model in models]
    found = in_turn([estimators.InteractingMultipleModel(modes, [[0.5, 0.5]] * 2) for modes in twins], y)
    assert_near(found, pkf.KalmanFilter(varying)(y))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (pkf.KalmanFilter, lambda: pkf.KalmanFilter(random_model(4, 2)), "has 3 entries"),
        (pkf.KalmanFilter, lambda: pkf.PerceptualKalmanFilter(random_model()), "another kind of filter"),
        (
            lambda model: pkf.FullHistoryFilter(model, horizon=2),
            lambda: pkf.FullHistoryFilter(random_model(seed=1), horizon=2),
            "model has changed",
        ),
    ],
)
def test_a_state_that_cannot_go_on_is_refused(first, second, cause):
    with pytest.raises(ValueError, match=cause):
        in_turn([first(random_model()), second()], torch.zeros(2, 2))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older compilers cannot trace it whole")
def test_a_compiled_step_refuses_a_changed_model():
    torch.compiler.reset()
    filter = pkf.KalmanFilter(random_model(), missing="planned")
    step, state = torch.compile(filter.step, fullgraph=True, backend="eager"), filter.initial_state()
    step(torch.zeros(2), state)
    filter.model.transition.mul_(0.5)
    with pytest.raises(RuntimeError, match="change of model"):
        step(torch.zeros(2), state)


RESETTING = {
    "varying pkf": lambda: pkf.PerceptualKalmanFilter(changing()[0]),
    "batched tic": lambda: pkf.TicFilter(random_model(batch=(2,))),
    "diffuse": lambda: pkf.KalmanFilter(random_model().replace(initial_cov="diffuse")),
}


@pytest.mark.parametrize("name", RESETTING)
def test_items_that_are_reset_in_turn_each_count_their_own_steps(name):
    filter = RESETTING[name]()
    y, noise = torch.randn(2, 12, 2).double(), torch.randn(2, 12, 3).double()
    y[0, 4] = y[1, 6, 0] = torch.nan
    state, outputs = filter.initial_state((2,)), []
    for steps, mask in ((slice(4), [True, False]), (slice(4, 5), [False, True]), (slice(5, 11), [True, False])):
        output, state = filter.run(y[:, steps], state, noise=noise[:, steps])
        outputs.append(output)
        state = filter.reset(state, mask)
    found = torch.cat([*outputs, filter.run(y[:, 11:], state, noise=noise[:, 11:])[0]], 1)
    for item, steps in ((0, slice(4, 11)), (0, slice(11, 12)), (1, slice(5)), (1, slice(5, 12))):
        assert_near(found[item, steps], filter(y[:, steps], noise=noise[:, steps])[item], 1e-6)


def test_after_a_reset_planned_gaps_stay_with_the_stream_and_the_horizon_with_the_item():
    model, y = random_model(), torch.randn(2, 5, 2).double()
    filter = pkf.KalmanFilter(model, horizon=4, observed=[True, True, True, False, True])
    state = filter.reset(filter.run(y[:, :2], filter.initial_state((2,)))[1], [True, False])
    expected = pkf.KalmanFilter(model, observed=[True, False])(y[0, 2:4])
    assert_near(filter.run(y[:, 2:4], state)[0][0], expected)
    with pytest.raises(ValueError, match="step 4 is past the end of the horizon"):
        filter.run(y[:, 2:], state)
    assert filter.run(y[:, 2:], filter.reset(state, [False, True]))[0].shape == (2, 3, 3)

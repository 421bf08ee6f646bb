"""What the outputs are distributed like, computed exactly."""

import pytest
import torch
from helpers import assert_near, exact_output, joint_gaussian, random_model, seeded
from hypothesis import given
from hypothesis import strategies as st

import pkf_torch as pkf

STEPS = 6
ranks = st.sampled_from([None, None, 1, 0])
models = st.builds(
    random_model, st.integers(1, 4), st.integers(1, 5), seed=st.integers(0, 999), ranks=st.tuples(ranks, ranks, ranks)
)
patterns = st.lists(st.booleans(), min_size=STEPS, max_size=STEPS)


def state_moments(model):
    mean, cov = joint_gaussian(model, STEPS)
    split = STEPS * model.state_size
    return mean[:split], cov[:split, :split]


@given(models, patterns, st.sampled_from(["total", "terminal"]))
def test_the_perceptual_output_has_the_joint_distribution_of_the_states(model, observed, cost):
    filter = pkf.PerceptualKalmanFilter(model, horizon=STEPS, cost=cost, observed=observed)
    mean, cov, error = exact_output(filter, model, STEPS)
    true_mean, true_cov = state_moments(model)
    assert_near(mean, true_mean, 1e-6)
    assert_near(cov + 1, true_cov + 1, 1e-6)
    assert_near(error + 1, filter.expected_mse(STEPS) + 1, 1e-6)


@given(models, st.integers(0, 999))
def test_gaps_that_were_not_planned_keep_the_distribution(model, seed):
    mask = torch.rand(STEPS, model.observation_size, generator=seeded(seed)) > 0.4
    _, cov, _ = exact_output(pkf.PerceptualKalmanFilter(model), model, STEPS, mask)
    assert_near(cov + 1, state_moments(model)[1] + 1, 1e-6)


def test_tic_gets_each_step_right_and_the_motion_wrong():
    model = random_model()
    _, cov, _ = exact_output(pkf.TicFilter(model, observed=[False, False, True, True, False, True]), model, STEPS)
    true_cov = state_moments(model)[1]
    same_step = torch.block_diag(*[torch.ones(3, 3)] * STEPS)
    assert_near(cov * same_step, true_cov * same_step)
    assert (cov - true_cov).abs().max() > 0.2 * true_cov.abs().max()


@pytest.mark.parametrize("kind", [pkf.TicFilter, pkf.PerceptualKalmanFilter])
@pytest.mark.parametrize("realism", [0.0, 0.4])
def test_realism_blends_with_the_kalman_estimate(kind, realism):
    model = random_model()
    _, y = model.sample(40, generator=seeded())
    filter = kind(model)
    full = filter(y, generator=seeded(1))
    filter.realism = realism
    assert_near(filter(y, generator=seeded(1)), torch.lerp(pkf.KalmanFilter(model)(y), full, realism))
    assert_near(exact_output(filter, model, STEPS)[2], filter.expected_mse(STEPS))

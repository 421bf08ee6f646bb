import subprocess
import sys

import pytest
import torch
from helpers import assert_near, joint_gaussian, random_parts, seeded

import pkf_torch as pkf


def model(**changes):
    return pkf.LinearGaussianModel(**random_parts(2, 3) | changes)


@pytest.mark.parametrize("noise", [0.5, [1.0, 2.0, 0.0], [[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]])
def test_samples_have_the_models_distribution(noise):
    system = model(observation_cov=noise, control=[[1], [2]], transition_offset=[1, -1], observation_offset=[0, 1, 2])
    controls = torch.randn(4, 1).double()
    x, y = system.sample(4, (100_000,), generator=seeded(), controls=controls)
    both = torch.cat([x.flatten(1), y.flatten(1)], 1)
    mean, cov = joint_gaussian(system, 4, controls)
    assert_near(both.mean(0), mean, 0.02)
    assert_near(both.T.cov(), cov, 0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process_cov": [[1, 1]]}, r"process_cov has shape \(1, 2\), but the state has 2 dimensions: pass \(2, 2\)"),
        ({"process_cov": [[1], [1]]}, r"process_cov has shape \(2, 1\)"),
        ({"process_cov": [[1, 0.5], [0, 1]]}, "process_cov is not symmetric"),
        ({"process_cov": [1, -1]}, "process_cov has a negative variance"),
        ({"initial_cov": [[1, 0], [0, -1e-3]]}, "initial_cov has a negative variance"),
        ({"process_cov": [[[1, 0], [0, 1]], [[1, 2], [2, 1]]]}, "process_cov of batch item 1 is not positive"),
        ({"process_cov": [1, -1], "time_varying": ["process_cov"]}, "process_cov at step 1 has a negative"),
        ({"observation_cov": [1, 1]}, "observation_cov has shape .* 3 sensors"),
        ({"observation": [1, 1]}, r"observation has shape \(2,\): pass a matrix"),
        ({"observation": [[1, 1, 1]]}, "observation has shape .* the state has 2"),
        ({"transition": 0.9}, r"transition has shape \(\): pass a matrix"),
        ({"transition": [[1, 0], [0, float("nan")]]}, "transition has values that are not finite"),
        ({"initial_mean": [1, 2, 3]}, r"initial_mean has shape \(3,\).*pass \(2,\)"),
        ({"initial_mean": torch.zeros(3, 2), "transition": torch.zeros(4, 2, 2)}, "do not broadcast"),
        ({"time_varying": ["initial_cov"]}, "time_varying names 'initial_cov'"),
        (
            {"process_cov": [1, 1], "observation_cov": [1], "time_varying": ["process_cov", "observation_cov"]},
            "lengths",
        ),
    ],
)
def test_a_bad_part_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_parameters_are_shared_and_other_tensors_copied():
    transition, noise = torch.nn.Parameter(torch.eye(2)), torch.ones(3)
    system = model(transition=transition, observation_cov=noise)
    noise += 1
    assert system.transition is next(system.parameters()) is transition
    assert system.observation_cov.tolist() == [1, 1, 1]


def test_a_copy_of_a_trainable_model_can_be_made_trainable():
    for model in (pkf.LinearGaussianModel([[0.5]], [[1.0]], 1, 1, 1), pkf.DiagonalGaussianModel(0.5, 1, 1, 1, 1)):
        copy = model.trainable().replace(transition=0.5 * model.transition).trainable()
        assert copy.transition.item() == 0.25


def test_the_filters_load_nothing_but_torch():
    code = "import sys, pkf_torch; pkf_torch.KalmanFilter; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"av", "sklearn", "matplotlib", "torchvision", "scipy", "imageio"} & set(loaded)

"""The paper's two experiments on a dynamic texture (section 5.2)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters import KalmanFilter, PerceptualKalmanFilter, RecursivePerceptualFilter, TicFilter
from pkf_torch.filters.linear import LinearFilter
from pkf_torch.metrics.gaussian import perception_distances
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.video.degradations.base import Compose
from pkf_torch.video.degradations.linear import Downsample, Luma
from pkf_torch.video.texture import DynamicTexture

LENGTHS = {"prediction": 256, "generation": 1024}
REDUCTION = 16
# Scores are measured over sequences that have this many steps in all. The videos show the first sequence.
_SCORED_STEPS = 2**16
_MOST_DRAWS = 256
# The recursive filter is planned coarsely, to keep the demo short.
_ITERATIONS = 10
_PLANNED_STEPS = 128


# For each part of a video, the distances from the truth's law that `perception_distances` gives.
Perception = dict[str, dict[str, float]]


class FilterResult(NamedTuple):
    """One filter's latents for the sequence shown, its squared error per latent at each step, and its perception."""

    latents: Tensor
    measured_error: Tensor
    expected_error: Tensor
    perception: Perception


class Experiment(NamedTuple):
    """`truth_perception` is between two independent draws of the truth, so it is what sampling alone gives."""

    observed: list[bool]
    draws: int
    truth: Tensor
    observations: Tensor
    truth_perception: Perception
    results: dict[str, FilterResult]


def observed_steps(name: str, steps: int) -> list[bool]:
    """Prediction sees the first half. Generation sees nothing until after the middle frame."""
    return [step < steps // 2 if name == "prediction" else step > steps // 2 for step in range(steps)]


def parts_of(observed: list[bool]) -> dict[str, slice]:
    """The steps over which scores are given. Observations start or stop once."""
    change = observed.index(not observed[0])
    before, after = slice(0, change), slice(change, len(observed))
    seen, unseen = (before, after) if observed[0] else (after, before)
    return {"whole": slice(0, len(observed)), "observed": seen, "unobserved": unseen}


def observed_model(texture: DynamicTexture, sigma: float) -> LinearGaussianModel:
    """The texture seen through its reduced luma, with noise `sigma` on the 0-255 scale."""
    return texture.state_space(Compose(Luma(), Downsample(REDUCTION)), sigma=sigma / 255)


def _recursive(model: LinearGaussianModel, observed: list[bool]) -> RecursivePerceptualFilter:
    """The texture is stationary, so a long wait is planned as one step, and the steps long after it are all alike."""
    wait = max(observed.index(True) - 1, 0)
    planned = observed[wait : wait + _PLANNED_STEPS] if wait else observed
    filter = RecursivePerceptualFilter(model, observed=planned, tolerance=0, iterations=_ITERATIONS, progress=True)
    if not wait:
        return filter
    parts = (torch.as_tensor(part).float() for part in filter.coefficients(math.ceil(len(planned) * 0.6)))
    coefficients = [functional.pad(part, (0, 0, 0, 0, wait, 0)) for part in parts]
    return RecursivePerceptualFilter(model, observed=observed, coefficients=coefficients)


def _filters(model: LinearGaussianModel, observed: list[bool]) -> dict[str, LinearFilter]:
    return {
        "Kalman": KalmanFilter(model, observed=observed),
        "tic": TicFilter(model, observed=observed),
        "PKF": PerceptualKalmanFilter(model, horizon=len(observed), observed=observed),
        "recursive": _recursive(model, observed),
    }


@torch.no_grad()
def run_experiment(texture: DynamicTexture, name: str, steps: int, *, sigma: float, seed: int) -> Experiment:
    camera, observed = observed_model(texture, sigma), observed_steps(name, steps)
    generator = torch.Generator().manual_seed(seed)
    # The noise is white, so a picture's coordinates in the span of C tell all that it does, in far less memory.
    span, sensor = torch.linalg.qr(camera.observation)
    model = camera.replace(observation=sensor, observation_offset=camera.observation_offset @ span)
    draws = min(_SCORED_STEPS // steps, _MOST_DRAWS)
    truth, y = model.sample(steps, (draws,), generator=generator)
    truth[0], pictures = camera.sample(steps, generator=generator)
    y[0] = pictures @ span
    # Against the truth that it saw, a filter would share that draw's sampling noise, and seem nearer than it is.
    reference = model.sample(steps, (draws,), generator=generator)[0]

    def perception(sequences: Tensor) -> Perception:
        parts = parts_of(observed).items()
        return {part: perception_distances(sequences[:, within], reference[:, within]) for part, within in parts}

    filters, results = _filters(model, observed), {}
    for label in progress_bar(list(filters), f"{name}: filtering", unit="filter"):
        # Dropping each filter frees its plan.
        filter = filters.pop(label)
        estimate = filter(y, generator=generator)
        measured = (estimate - truth).square().mean((0, 2)).cpu()
        expected = filter.expected_mse(steps).cpu() / texture.latents
        results[label] = FilterResult(estimate[0].clone(), measured, expected, perception(estimate))
    shape = Downsample(REDUCTION)(texture.mean[:1]).shape
    return Experiment(observed, draws, truth[0].clone(), pictures.unflatten(-1, shape), perception(truth), results)

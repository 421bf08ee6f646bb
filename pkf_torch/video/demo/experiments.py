"""The paper's two experiments on a dynamic texture (section 5.2)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters import KalmanFilter, PerceptualKalmanFilter, RecursivePerceptualFilter, TicFilter
from pkf_torch.filters.linear import LinearFilter
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.video.degradations.base import Compose
from pkf_torch.video.degradations.linear import Downsample, Luma
from pkf_torch.video.texture import DynamicTexture

LENGTHS = {"prediction": 256, "generation": 1024}
REDUCTION = 16
# Errors are averaged over this many sequences. The videos show the first.
DRAWS = 32
# The recursive filter is planned coarsely, to keep the demo short.
_ITERATIONS = 10
_PLANNED_STEPS = 128


class Outcome(NamedTuple):
    """One filter's latents for the sequence shown, and its squared error per latent at each step."""

    latents: Tensor
    measured: Tensor
    expected: Tensor


class Experiment(NamedTuple):
    observed: list[bool]
    truth: Tensor
    observations: Tensor
    outcomes: dict[str, Outcome]


def observed_steps(name: str, steps: int) -> list[bool]:
    """Prediction sees the first half. Generation sees nothing until after the middle frame."""
    return [step < steps // 2 if name == "prediction" else step > steps // 2 for step in range(steps)]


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
    model, observed = observed_model(texture, sigma), observed_steps(name, steps)
    generator = torch.Generator().manual_seed(seed)
    truth, y = model.sample(steps, (DRAWS,), generator=generator)
    filters, outcomes = _filters(model, observed), {}
    for label in progress_bar(list(filters), f"{name}: filtering", unit="filter"):
        # Dropping each filter frees its plan.
        filter = filters.pop(label)
        estimate = filter(y, generator=generator)
        measured = (estimate - truth).square().mean((0, 2))
        outcomes[label] = Outcome(estimate[0], measured.cpu(), filter.expected_mse(steps).cpu() / texture.latents)
    shape = Downsample(REDUCTION)(texture.mean[:1]).shape
    return Experiment(observed, truth[0], y[0].unflatten(-1, shape), outcomes)

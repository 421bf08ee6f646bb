"""The paper's two experiments on a dynamic texture (section 5.2)."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from pkf_torch.filters import KalmanFilter, PerceptualKalmanFilter, RecursivePerceptualFilter, TicFilter
from pkf_torch.filters.linear import LinearFilter
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.video.degradations import Compose, Downsample, Luma
from pkf_torch.video.texture import DynamicTexture

LENGTHS = {"prediction": 256, "generation": 1024}
REDUCTION = 16
# Errors are averaged over this many sequences. The videos show the first.
DRAWS = 32
# The recursive filter is planned coarsely, to keep the demo short.
_ITERATIONS = 10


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


def _filters(model: LinearGaussianModel, observed: list[bool]) -> dict[str, LinearFilter]:
    return {
        "Kalman": KalmanFilter(model, observed=observed),
        "tic": TicFilter(model, observed=observed),
        "PKF": PerceptualKalmanFilter(model, horizon=len(observed), observed=observed),
        "recursive": RecursivePerceptualFilter(
            model, observed=observed, tolerance=0.02, iterations=_ITERATIONS, progress=True
        ),
    }


@torch.no_grad()
def run_experiment(texture: DynamicTexture, name: str, steps: int, *, sigma: float, seed: int) -> Experiment:
    model, observed = observed_model(texture, sigma), observed_steps(name, steps)
    generator = torch.Generator().manual_seed(seed)
    truth, y = model.sample(steps, (DRAWS,), generator=generator)
    filters, outcomes = _filters(model, observed), {}
    for label in tqdm(list(filters), f"{name}: filtering", unit="filter"):
        # Dropping each filter frees its plan.
        filter = filters.pop(label)
        estimate = filter(y, generator=generator)
        measured = (estimate - truth).square().mean((0, 2))
        outcomes[label] = Outcome(estimate[0], measured.cpu(), filter.expected_mse(steps).cpu() / texture.latents)
    shape = Downsample(REDUCTION)(texture.mean[:1]).shape
    return Experiment(observed, truth[0], y[0].unflatten(-1, shape), outcomes)

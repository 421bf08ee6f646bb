"""Fitting a model to a user's latent sequences, and judging each filter on sequences that were held out."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pkf_torch import filters
from pkf_torch.benchmark.timing import KINDS, seconds
from pkf_torch.errors import InputError
from pkf_torch.linalg import factor, gram, symmetrise
from pkf_torch.metrics.gaussian import wasserstein
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.storage import PathLike

# 2 GB of float64.
MOST_VALUES = 2**28
FEWEST_STEPS = 10
_HELD_OUT = 0.2
# A full model needs this many steps for each latent, and at most so many latents.
_STEPS_PER_LATENT = 20
_MOST_DENSE = 128
_LARGEST_DECAY = 0.999
_DIAGONAL: dict[str, Callable[[DiagonalGaussianModel], Any]] = {
    "kalman": filters.DiagonalKalmanFilter,
    "tic": filters.DiagonalTicFilter,
    "pkf": filters.DiagonalPerceptualFilter,
    "smoother": filters.DiagonalKalmanSmoother,
}


def read_latents(path: PathLike) -> Tensor:
    """(batch, time, size), from a .npy file or a safetensors file of one tensor. Further axes join the last."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.suffix.lower() not in (".npy", ".safetensors"):
        raise InputError(
            f"{path} is not a .npy or .safetensors file: a pickle could run code, so save it as one of those."
        )
    latents = _read_npy(path) if path.suffix.lower() == ".npy" else _read_safetensors(path)
    if latents.is_complex() or not latents.isfinite().all():
        raise InputError(f"{path} has values that are complex or not finite: pass real latents with no gaps.")
    return latents.flatten(2).double()


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) < 3 or 0 in shape or shape[1] < FEWEST_STEPS:
        raise InputError(f"{path} has shape {shape}: pass (batch, time, size), with {FEWEST_STEPS} or more steps.")
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"{path} has {math.prod(shape):,} values, and the most is {MOST_VALUES:,}: pass fewer sequences."
        )


def _read_npy(path: Path) -> Tensor:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged, or holds Python objects: save one array of numbers.") from error
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} does not hold one array of real numbers.")
    _check_shape(path, array.shape)
    return torch.from_numpy(np.array(array, dtype=np.float64))


def _read_safetensors(path: Path) -> Tensor:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(str(path), "pt") as file:
            names = list(file.keys())
            if len(names) != 1:
                raise InputError(f"{path} holds {len(names)} tensors: save the latents alone.")
            _check_shape(path, tuple(file.get_slice(names[0]).get_shape()))
            return file.get_tensor(names[0])
    except SafetensorError as error:
        raise InputError(f"{path} is damaged, or is not a safetensors file.") from error


class Autoregression(NamedTuple):
    """x = A x + q about zero. The matrices are (n, n), or (n,) if they are diagonal."""

    transition: Tensor
    process_cov: Tensor
    initial_cov: Tensor

    def model(self, noise_var: Tensor) -> LinearGaussianModel | DiagonalGaussianModel:
        a, q, start, r = (part.float() for part in (*self, noise_var))
        if a.ndim == 1:
            return DiagonalGaussianModel(a, 1.0, q, r, start)
        return LinearGaussianModel(a, torch.eye(len(a), device=a.device), q, r, start)

    def log_likelihood(self, x: Tensor) -> float:
        """The mean log density of each value, given the step before."""
        if self.transition.ndim == 1:
            white = (x[:, 1:] - self.transition * x[:, :-1]) * self.process_cov.rsqrt()
            log_scale = -self.process_cov.log().mean() / 2
        else:
            whitener = factor(self.process_cov).whitener
            white = (x[:, 1:] - x[:, :-1] @ self.transition.T) @ whitener.T
            log_scale = torch.linalg.slogdet(whitener).logabsdet / len(whitener)
        return float(log_scale - (white.square().mean() + math.log(2 * math.pi)) / 2)


def fit_dynamics(x: Tensor) -> Autoregression:
    """Least squares, which is the maximum of the likelihood when the states themselves are given."""
    earlier, later = x[:, :-1].flatten(0, 1), x[:, 1:].flatten(0, 1)
    size = x.shape[-1]
    variances = x.square().mean((0, 1))
    floor = 1e-5 * variances + 1e-9 * variances.mean()
    if size > _MOST_DENSE or len(later) < _STEPS_PER_LATENT * size:
        a = ((earlier * later).mean(0) / (earlier.square().mean(0) + floor)).clamp(-_LARGEST_DECAY, _LARGEST_DECAY)
        return Autoregression(a, (later - a * earlier).square().mean(0) + floor, variances + floor)
    spread = gram(earlier.T) / len(earlier) + floor.diag()
    a = torch.linalg.solve(spread, earlier.T @ later / len(later)).T
    a = a * (_LARGEST_DECAY / torch.linalg.eigvals(a).abs().max()).clamp_max(1)
    return Autoregression(a, symmetrise(gram((later - earlier @ a.T).T) / len(later)) + floor.diag(), spread)


def realism_of(x: Tensor, truth: Tensor) -> dict[str, float]:
    """Energies over the truth's, and the distance between Gaussians fitted to each latent's pairs of steps."""

    def pairs(sequences: Tensor) -> tuple[Tensor, Tensor]:
        values = torch.stack([sequences[:, :-1], sequences[:, 1:]]).flatten(1, 2).permute(2, 0, 1)
        mean = values.mean(-1)
        return mean, gram(values - mean[..., None]) / values.shape[-1]

    # The batched decompositions are many and tiny, which suits the CPU.
    distances = wasserstein(*(part.cpu() for part in (*pairs(x), *pairs(truth))))
    return {
        "variance": float(x.square().mean() / truth.square().mean()),
        "motion": float(x.diff(dim=1).square().mean() / truth.diff(dim=1).square().mean()),
        "distance": float((distances.square().mean() / (2 * truth.square().mean().cpu())).sqrt()),
    }


@torch.no_grad()
def judge(latents: Tensor, names: list[str], *, noise: float, repeats: int, seed: int) -> dict[str, Any]:
    """`noise` is the standard deviation that is added, as a share of each latent's own."""
    axis = 0 if len(latents) > 1 else 1
    held = max(round(_HELD_OUT * latents.shape[axis]), 1 + axis)
    fitted, truth = latents.split([latents.shape[axis] - held, held], axis)
    mean = fitted.mean((0, 1))
    fitted, truth = fitted - mean, truth - mean
    if not fitted.any() or not truth.diff(dim=1).any():
        raise InputError("the latents never change, so there is nothing to fit.")
    dynamics = fit_dynamics(fitted)
    variances = dynamics.initial_cov if dynamics.initial_cov.ndim == 1 else dynamics.initial_cov.diagonal()
    model = dynamics.model(noise**2 * variances)
    generator = torch.Generator().manual_seed(seed)
    y = (truth + noise * variances.sqrt() * torch.randn(truth.shape, generator=generator).to(truth)).float()

    def scores(x: Tensor) -> dict[str, float]:
        error = float((x - truth).square().mean() / truth.square().mean())
        return {"error": error, "log_likelihood": dynamics.log_likelihood(x), **realism_of(x, truth)}

    rows: list[dict[str, Any]] = [{"filter": "truth", **scores(truth)}, {"filter": "noisy", **scores(y.double())}]
    for name in names:
        if isinstance(model, DiagonalGaussianModel) and name not in _DIAGONAL:
            continue
        filter = (
            _DIAGONAL[name](model) if isinstance(model, DiagonalGaussianModel) else KINDS[name].make(model, y.shape[1])
        )
        options = {} if name == "smoother" else {"generator": generator}
        first = seconds(lambda: filter(y), y.device)  # noqa: B023
        running = seconds(lambda: filter(y), y.device, repeats)  # noqa: B023
        times = {"planning_seconds": max(first - running, 0), "running_seconds": running}
        rows.append({"filter": name, **scores(filter(y, **options).double()), **times})
    kind = "diagonal" if isinstance(model, DiagonalGaussianModel) else "full"
    return {"model": kind, "fitted": list(fitted.shape), "held_out": list(truth.shape), "noise": noise, "results": rows}

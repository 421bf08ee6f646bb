"""How near a filter's output is to true latents, in value and in the way it varies."""

import math

import torch
from torch import Tensor

from pkf_torch.linalg import factor, gram
from pkf_torch.metrics.gaussian import wasserstein
from pkf_torch.statespace.diagonal import DiagonalGaussianModel, values_of
from pkf_torch.statespace.low_rank import LowRankModel
from pkf_torch.statespace.model import LinearGaussianModel


def dynamics_log_likelihood(model: LinearGaussianModel | DiagonalGaussianModel, x: Tensor) -> float:
    """The mean log density of each entry of the state that varies, given the step before."""
    if isinstance(model, DiagonalGaussianModel):
        values = values_of(model)
        varies = values.process_var > 0
        centred = x - values.mean
        log_scales = -values.process_var[varies].log() / 2
        white = (centred[:, 1:] - values.transition * centred[:, :-1])[..., varies] * log_scales.exp()
        count = len(log_scales)
    else:
        x = (model.encode(x) if isinstance(model, LowRankModel) else x.flatten(2)).double()
        size = x.shape[-1]
        offset = 0 if model.transition_offset is None else model.transition_offset
        root, whitener = factor(model.process_cov[:size, :size].double())
        count = round(float((whitener * root.T).sum()))
        log_scales = -torch.linalg.svdvals(root)[:count].log()
        white = (x[:, 1:] - x[:, :-1] @ model.transition[:size, :size].double().T - offset) @ whitener.T
    return float(log_scales.mean() - (white.square().sum(-1).mean() / count + math.log(2 * math.pi)) / 2)


def motion_of(x: Tensor, truth: Tensor) -> float:
    """The energy of the steps over the truth's."""
    return float(x.diff(dim=1).square().mean() / truth.diff(dim=1).square().mean())


def realism_of(x: Tensor, truth: Tensor) -> dict[str, float]:
    """Energies over the truth's, and the distance between Gaussians fitted to each latent's pairs of steps.

    Both are (batch, time, size), about the latents' mean.
    """

    def pairs(sequences: Tensor) -> tuple[Tensor, Tensor]:
        values = torch.stack([sequences[:, :-1], sequences[:, 1:]]).flatten(1, 2).permute(2, 0, 1)
        mean = values.mean(-1)
        return mean, gram(values - mean[..., None]) / values.shape[-1]

    # The batched decompositions are many and tiny, which suits the CPU.
    distances = wasserstein(*(part.cpu() for part in (*pairs(x), *pairs(truth))))
    return {
        "variance": float(x.square().mean() / truth.square().mean()),
        "motion": motion_of(x, truth),
        "distance": float((distances.square().mean() / (2 * truth.square().mean().cpu())).sqrt()),
    }

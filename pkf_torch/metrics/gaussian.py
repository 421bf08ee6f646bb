"""The Wasserstein distance between Gaussians, which is the paper's measure of perception."""

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import factor, polar


def wasserstein(mean: Tensor, cov: Tensor, true_mean: Tensor, true_cov: Tensor) -> Tensor:
    """The 2-Wasserstein distance between Gaussians: (*batch, n) and (*batch, n, n) -> (*batch,).

    Its square is |m − m'|² + tr(S + S' − 2 (S^½ S' S^½)^½). The covariances may be singular.
    """
    size = mean.shape[-1]
    if true_mean.shape[-1] != size or {cov.shape[-2:], true_cov.shape[-2:]} != {(size, size)}:
        shapes = ", ".join(str(tuple(part.shape)) for part in (mean, cov, true_mean, true_cov))
        raise InputError(f"the shapes are {shapes}: pass (*batch, n) and (*batch, n, n), twice.")
    root, true_root = factor(cov.double()).root, factor(true_cov.double()).root
    # Summing squared differences keeps small distances that a difference of traces would round away.
    turn = polar(root.mT @ true_root)
    spread = (root @ turn - true_root).square().sum((-2, -1)) + (root - root @ turn @ turn.mT).square().sum((-2, -1))
    return ((mean - true_mean).square().sum(-1) + spread).sqrt().to(mean.dtype)


def windowed_wasserstein(sequences: Tensor, truth: Tensor, *, window: int = 1) -> Tensor:
    """The distance between Gaussians fitted to two sets of sequences, on each run of `window` steps.

    Shapes: (samples, time, n), twice -> (time − window + 1,). With window 1 it judges how each step looks, and with a
    longer one, how the sequences move. The fit's own error adds to it, and falls as 1 / √samples.
    """
    if sequences.ndim != 3 or sequences.shape[1:] != truth.shape[1:] or min(len(sequences), len(truth)) < 2:
        shapes = f"{tuple(sequences.shape)} and {tuple(truth.shape)}"
        raise InputError(f"the shapes are {shapes}: pass (samples, time, n) twice, with 2 or more samples.")
    if not 1 <= window <= truth.shape[1]:
        raise InputError(f"window is {window}: pass 1 to {truth.shape[1]}, the number of steps.")

    def fitted(samples: Tensor, start: int) -> tuple[Tensor, Tensor]:
        runs = samples[:, start : start + window].flatten(1).double()
        return runs.mean(0), torch.atleast_2d(runs.T.cov())

    starts = range(truth.shape[1] - window + 1)
    return torch.stack([wasserstein(*fitted(sequences, at), *fitted(truth, at)) for at in starts]).to(sequences.dtype)

"""Factor analysis of long rows, such as whole frames."""

import warnings

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.subspace import Components, check_loadings, components_from, strong_directions, times_gram

# Factor analysis of every value of a frame would take minutes and gigabytes, and a sample finds the same factors.
_SAMPLED_COLUMNS = 16384
_MOST_SAMPLED_VALUES = 2**25
_ITERATIONS = 16
# A value that the factors explain exactly would get all the weight. Each gets this share of the usual spread as noise.
_NOISE_FLOOR = 0.03


def factor_components(values: Tensor, rank: int, *, seed: int = 0, progress: bool = False) -> Components:
    """The factors of some rows, by scikit-learn's `FactorAnalysis` of a sample of the columns.

    Every column is regressed on the factor scores. Factors are defined only up to a change of basis: the one taken
    has orthogonal loadings, on which the rows' coordinates are white.

    Args:
        values: (steps, size).
        rank: the most factors. There are fewer if the rows vary in fewer directions.
        seed: for the sample and the analysis.
        progress: whether to show a bar.
    """
    steps, size = values.shape
    rank = min(rank, steps - 1, size)
    check_loadings(rank, size)
    scores = _factor_scores(values, rank, seed).to(values.device)
    # With X the centred values, the regressed loadings are scores' X, so X X' scores holds all that the basis needs.
    image = times_gram(values, scores, "fitting" if progress else None)
    energies, directions = strong_directions(scores.T @ image, rank)
    to_orthonormal = directions / energies.sqrt()
    coordinates, lengths, turn = torch.linalg.svd(image @ to_orthonormal, full_matrices=False)
    spreads = lengths / steps**0.5
    return components_from(values, scores @ to_orthonormal @ turn.T * spreads, coordinates * steps**0.5, spreads)


def _factor_scores(values: Tensor, rank: int, seed: int) -> Tensor:
    """Orthonormal columns that span the factor scores: (steps, at most rank)."""
    from sklearn.decomposition import FactorAnalysis
    from sklearn.exceptions import ConvergenceWarning

    least, most = values.amin(0), values.amax(0)
    if not (least.isfinite() & most.isfinite()).all():
        raise InputError("the data have values that are not finite.")
    varying = (least != most).nonzero()[:, 0].cpu()
    if not len(varying):
        return torch.zeros(len(values), 0, dtype=torch.float64)
    generator = torch.Generator().manual_seed(seed)
    count = max(min(_SAMPLED_COLUMNS, _MOST_SAMPLED_VALUES // len(values)), rank)
    columns = varying[torch.randperm(len(varying), generator=generator)[:count]]
    sample = values[:, columns.to(values.device)].cpu().double()
    # The analysis starts from a noise of 1 in each column, and has thresholds that are not relative.
    sample /= _NOISE_FLOOR * sample.var(0).mean().sqrt()
    sample += torch.randn(sample.shape, generator=generator)
    analysis = FactorAnalysis(min(rank, len(columns)), max_iter=_ITERATIONS, random_state=seed % 2**32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        scores = analysis.fit_transform(sample.numpy())
    return torch.linalg.qr(torch.from_numpy(scores)).Q

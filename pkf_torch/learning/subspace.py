"""The few directions in which frames or latents vary most, and stable dynamics along them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import gram, identity_like
from pkf_torch.runtime.progress import progress_bar

# The loadings are held in memory: this is 8 GB of them.
MOST_LOADINGS = 2**31
LARGEST_GAIN = 0.999
_VALUES_AT_ONCE = 2**23
# With more steps than this, the directions are found by subspace iteration and not from a steps × steps matrix.
_MOST_EXACT_STEPS = 2048
_ITERATIONS = 8
# A direction with less than this share of the largest spread is rounding.
_FAINTEST = 1e-3


class Components(NamedTuple):
    """values ≈ mean + scores @ loadings. The scores are white and float64, and the loadings are orthogonal."""

    mean: Tensor
    loadings: Tensor
    scores: Tensor
    spreads: Tensor  # the loadings' lengths, largest first


def check_loadings(rank: int, values: int) -> None:
    if rank * values > MOST_LOADINGS:
        raise InputError(f"{rank} latents of {values} values each would take over 8 GB: use fewer, or smaller frames.")


def column_blocks(values: Tensor, description: str | None = None, depth: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Columns in float64, few enough at a time that `depth` numbers for each, or a copy, take little memory."""
    width = max(_VALUES_AT_ONCE // max(len(values), depth), 1)
    for start in progress_bar(range(0, values.shape[1], width), description or "", shown=bool(description)):
        columns = slice(start, start + width)
        yield columns, values[:, columns].double()


def principal_components(values: Tensor, rank: int) -> Components:
    """At most `rank` components of the rows of (steps, size). There are fewer if the rows vary in fewer directions."""
    steps, size = values.shape
    rank = min(rank, steps - 1, size)
    check_loadings(rank, size)
    span = None if steps <= _MOST_EXACT_STEPS else _leading_span(values, 2 * rank + 8)
    overlaps = values.new_zeros((), dtype=torch.float64)
    for _, block in column_blocks(values):
        block = block - block.mean(0)
        overlaps = overlaps + gram(block if span is None else span.T @ block)
    if not overlaps.isfinite().all():
        raise InputError("the data have values that are not finite.")
    energies, directions = strong_directions(overlaps, rank)
    scores = (directions if span is None else span @ directions) * steps**0.5
    return components_from(values, scores / steps, scores, (energies / steps).sqrt())


def strong_directions(overlaps: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """A Gram matrix's largest eigenvalues and their eigenvectors, without those that are only rounding."""
    energies, directions = (part.flip(-1)[..., :most] for part in torch.linalg.eigh(overlaps))
    is_strong = energies > _FAINTEST**2 * energies[:1].clamp_min(0)
    return energies[is_strong], directions[:, is_strong]


def components_from(values: Tensor, weights: Tensor, scores: Tensor, spreads: Tensor) -> Components:
    """The components whose loadings are sums of the centred rows, with `weights` of shape (steps, components)."""
    mean = values.new_empty(values.shape[1], dtype=torch.promote_types(values.dtype, torch.float32))
    loadings = mean.new_empty(len(spreads), len(mean))
    for columns, block in column_blocks(values):
        centre = block.mean(0)
        mean[columns] = centre
        loadings[:, columns] = weights.T @ (block - centre)
    return Components(mean, loadings, scores, spreads)


def times_gram(values: Tensor, span: Tensor, description: str | None = None) -> Tensor:
    """X X' span, where X is the centred values. Shapes: (steps, size), (steps, width) -> (steps, width)."""
    image = torch.zeros_like(span)
    for _, block in column_blocks(values, description):
        block = block - block.mean(0)
        image += block @ (block.T @ span)
    return image


def _leading_span(values: Tensor, width: int) -> Tensor:
    """Orthonormal columns, (steps, at most width), that hold the leading scores."""
    generator = torch.Generator().manual_seed(0)
    span = torch.randn(len(values), min(width, *values.shape), generator=generator).to(values.device, torch.float64)
    for _ in range(_ITERATIONS):
        span = torch.linalg.qr(times_gram(values, span)).Q
    return span


def stable_transition(earlier: Tensor, later: Tensor) -> Tensor:
    """The least-squares A from white states to the next ones, with its singular values clipped below 1."""
    left, gains, right = torch.linalg.svd((torch.linalg.pinv(earlier) @ later).T)
    return left * gains.clamp_max(LARGEST_GAIN) @ right


def white_process_cov(transition: Tensor) -> Tensor:
    """Q = I − A A', which keeps white states white."""
    return identity_like(transition) - gram(transition)

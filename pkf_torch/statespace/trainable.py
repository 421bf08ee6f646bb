"""Parameters under which a covariance stays one and fixed entries stay fixed, whatever an optimiser does to them."""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from pkf_torch.errors import InputError
from pkf_torch.linalg import diagonal, factor, gram
from pkf_torch.statespace.checks import ArrayLike, as_tensor, checked_names
from pkf_torch.statespace.precision import exact_products

# Names of parts, or for each name a mask whose true entries are fixed.
Fixed = Collection[str] | Mapping[str, ArrayLike]


def free_parts(fixed: Fixed, parts: Mapping[str, Tensor], allowed: Sequence[str]) -> dict[str, Tensor | None]:
    """The parts that have free entries, each with the mask of its fixed ones, or None if all are free."""
    names = checked_names("fixed", fixed, allowed)
    free: dict[str, Tensor | None] = {}
    for name, part in parts.items():
        given = fixed.get(name, False) if isinstance(fixed, Mapping) else name in names
        mask = as_tensor(f"the mask of {name}", given).cpu()
        fits = all(size in (1, wanted) for size, wanted in zip(mask.shape[::-1], part.shape[::-1], strict=False))
        if mask.dtype != torch.bool or mask.ndim > part.ndim or not fits:
            raise InputError(
                f"the mask of {name} has shape {tuple(mask.shape)} and type {mask.dtype}: "
                f"pass bools that broadcast to {tuple(part.shape)}, true where an entry is to stay."
            )
        if not mask.all():
            free[name] = mask.expand(part.shape).to(part.device, copy=True) if mask.any() else None
    return free


class _Form(nn.Module):
    """Maps a parameter θ to a part. This one keeps the start's entries where `mask` is true."""

    start: Tensor
    mask: Tensor | None

    def __init__(self, start: Tensor, mask: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("start", start)
        self.register_buffer("mask", mask, persistent=False)

    def forward(self, free: Tensor) -> Tensor:
        return free if self.mask is None else torch.where(self.mask, self.start, free)


class _Variances(_Form):
    """start × exp(2θ). Measuring from the start makes one learning rate suit any units."""

    def forward(self, free: Tensor) -> Tensor:
        return super().forward(self.start * (2 * free).exp())


class _Covariance(_Variances):
    """(L T)(L T)', where L is a root of the start and T is triangular with a positive diagonal."""

    @exact_products()
    def forward(self, free: Tensor) -> Tensor:
        return gram(self.start @ (free.tril(-1) + torch.diag_embed(diagonal(free).exp())))


class _MaskedCovariance(_Covariance):
    """Its blocks are independent, and a fixed variance is kept by scaling its row and column."""

    value: Tensor

    def __init__(self, value: Tensor, mask: Tensor) -> None:
        super().__init__(_root(value), mask)
        self.register_buffer("value", value)

    def forward(self, free: Tensor) -> Tensor:
        assert self.mask is not None
        cov = super().forward(free.masked_fill(self.mask, 0))
        is_pinned = diagonal(self.mask) & (diagonal(self.value) > 0)
        scale = (diagonal(self.value).where(is_pinned, 1) / diagonal(cov).where(is_pinned, 1)).sqrt()
        return torch.where(self.mask, self.value, cov * scale[..., None] * scale[..., None, :])


class _RankOne(_Covariance):
    """v v', where v is the start's vector, with a change to its entries that `mask` leaves free, times a scale."""

    def forward(self, free: Tensor) -> Tensor:
        assert self.mask is not None
        vector = (self.start + self.start.abs().max() * free[:, 0].masked_fill(self.mask, 0)) * free[0, 0].exp()
        return vector[:, None] * vector


def _root(cov: Tensor) -> Tensor:
    return factor(cov.double()).root.to(cov.dtype)


def _check_blocks(name: str, cov: Tensor, mask: Tensor) -> None:
    """Under any other mask, the free entries could not move without the matrix ceasing to be a covariance."""
    itself = torch.eye(cov.shape[-1], dtype=torch.bool, device=cov.device)
    linked = ~mask | itself
    is_transitive = torch.equal(linked.double() @ linked.double() > 0, linked)
    is_tied = (~mask).any(-1, keepdim=True) & ~linked & (cov != 0)
    if not torch.equal(mask, mask.mT) or not is_transitive or is_tied.any():
        raise InputError(
            f"the mask of {name} must be symmetric, and may fix variances, whole blocks, and the zeros between blocks."
        )


def _parametrize(module: nn.Module, name: str, first: Tensor, form: nn.Module | None) -> None:
    delattr(module, name)
    module.register_parameter(name, nn.Parameter(first))
    if form is not None:
        parametrize.register_parametrization(module, name, form)


def make_trainable(module: nn.Module, name: str, mask: Tensor | None, *, covariance: bool, is_matrix: bool) -> None:
    """Turn a buffer into a parameter with the same value. The entries where `mask` is true will keep theirs."""
    value = getattr(module, name)
    if not covariance:
        _parametrize(module, name, value, None if mask is None else _Form(value.clone(), mask))
    elif not is_matrix:
        _parametrize(module, name, torch.zeros_like(value), _Variances(value, mask))
    elif mask is None:
        _parametrize(module, name, torch.zeros_like(value), _Covariance(_root(value), None))
    else:
        _check_blocks(name, value, mask)
        _parametrize(module, name, torch.zeros_like(value), _MaskedCovariance(value, mask))


def make_rank_one(module: nn.Module, name: str, vector: Tensor, mask: Tensor) -> None:
    """Turn a buffer that is v v' into a parameter of rank one. The entries of v where `mask` is true only scale."""
    _parametrize(module, name, torch.zeros_like(getattr(module, name)), _RankOne(vector, mask))


def log_scales(module: nn.Module) -> list[Tensor]:
    """For each of the module's parameters, 1 at the entries that are the log of a standard deviation, and else 0."""
    forms = {part.original: part[0] for part in getattr(module, "parametrizations", {}).values()}
    marks = []
    for parameter in module.parameters():
        mark = torch.full_like(parameter, isinstance(forms.get(parameter), _Variances))
        marks.append(mark.tril().triu() if isinstance(forms.get(parameter), _Covariance) else mark)
    return marks

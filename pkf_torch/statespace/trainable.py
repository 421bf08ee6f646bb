"""Parameters under which a covariance stays a covariance, whatever an optimiser does to them."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from pkf_torch.linalg import diagonal, factor, gram
from pkf_torch.statespace.precision import exact_products


class _Variances(nn.Module):
    """start × exp(2θ). Measuring from the start makes one learning rate suit any units."""

    start: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("start", start)

    def forward(self, free: Tensor) -> Tensor:
        return self.start * (2 * free).exp()


class _Covariance(_Variances):
    """(L T)(L T)', where L is a root of the start and T is triangular with a positive diagonal."""

    @exact_products()
    def forward(self, free: Tensor) -> Tensor:
        return gram(self.start @ (free.tril(-1) + torch.diag_embed(diagonal(free).exp())))


def make_trainable(module: nn.Module, name: str, *, covariance: bool, is_matrix: bool) -> None:
    """Turn a buffer into a parameter with the same value."""
    value = getattr(module, name)
    delattr(module, name)
    module.register_parameter(name, nn.Parameter(torch.zeros_like(value) if covariance else value))
    if covariance:
        form = _Covariance(factor(value.double()).root.to(value.dtype)) if is_matrix else _Variances(value)
        parametrize.register_parametrization(module, name, form)


def log_scales(module: nn.Module) -> list[Tensor]:
    """For each of the module's parameters, 1 at the entries that are the log of a standard deviation, and else 0."""
    forms = {part.original: part[0] for part in getattr(module, "parametrizations", {}).values()}
    marks = []
    for parameter in module.parameters():
        mark = torch.full_like(parameter, parameter in forms)
        marks.append(mark.tril().triu() if isinstance(forms.get(parameter), _Covariance) else mark)
    return marks

"""The forms of model that can be fitted to a user's latents, and the choice among them."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from pkf_torch import filters
from pkf_torch.benchmark.timing import KINDS
from pkf_torch.errors import InputError
from pkf_torch.filters.prior import any_prior
from pkf_torch.learning import fit_pairs
from pkf_torch.learning.latents import held_out
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.model import LinearGaussianModel

DIAGONAL_FILTERS: dict[str, Callable[[DiagonalGaussianModel], Any]] = {
    "kalman": filters.DiagonalKalmanFilter,
    "tic": filters.DiagonalTicFilter,
    "pkf": filters.DiagonalPerceptualFilter,
    "smoother": filters.DiagonalKalmanSmoother,
}
# A full model is tried for up to this many latents, and so is each rank.
_MOST_STATES = 128
_STEPS_PER_STATE = 3
# An error this close to the least is a tie, which the form that was tried first wins.
_TIE = 1.01
_HOPE = 4


class Form(NamedTuple):
    kind: str
    rank: int | None = None

    @property
    def label(self) -> str:
        return self.kind if self.rank is None else f"rank {self.rank}"

    def shaped(self, latents: Tensor) -> Tensor:
        """As this form's filters take them."""
        return latents.flatten(2) if self.kind == "full" else latents

    def fit(self, clean: Tensor, observed: Tensor) -> LinearGaussianModel | DiagonalGaussianModel:
        return fit_pairs(self.shaped(clean), self.shaped(observed), self.rank, diagonal=self.kind == "diagonal")


def make_filter(name: str, model: LinearGaussianModel | DiagonalGaussianModel, steps: int) -> Any:
    return DIAGONAL_FILTERS[name](model) if isinstance(model, DiagonalGaussianModel) else KINDS[name].make(model, steps)


def choose_form(clean: Tensor, observed: Tensor, kind: str | None) -> tuple[Form, dict[Form, float]]:
    """The form, of this kind or any, and the Kalman filter's error under each that was tried, on steps held out."""
    if kind in ("full", "diagonal"):
        return Form(kind), {}
    (early, late), (early_y, late_y) = held_out(clean), held_out(observed)
    errors: dict[Form, float] = {}
    for form in _forms(early, early_y, kind):
        # Only the model that is chosen is worth a warning.
        with warnings.catch_warnings(), any_prior():
            warnings.filterwarnings("ignore", "these states support")
            estimate = make_filter("kalman", form.fit(early, early_y), late.shape[1])(form.shaped(late_y))
        lower_ranks = [error for other, error in errors.items() if other.rank]
        errors[form] = float((estimate.reshape(late.shape) - late).square().mean())
        # A higher rank costs much more, so it is tried only if gains like this one could make it the best.
        if lower_ranks and errors[form] - _HOPE * (lower_ranks[-1] - errors[form]) >= min(errors.values()) / _TIE:
            break
    if not errors:
        raise InputError("there are too few steps to choose a rank: pass more, or --rank.")
    return next(form for form, error in errors.items() if error <= _TIE * min(errors.values())), errors


def _forms(clean: Tensor, observed: Tensor, kind: str | None) -> Iterator[Form]:
    size = clean.shape[2:].numel()
    most = min(_MOST_STATES, len(clean) * (clean.shape[1] - 1) // _STEPS_PER_STATE)
    if kind is None and size <= most:
        yield Form("full")
    if kind is None and clean.shape == observed.shape:
        yield Form("diagonal")
    top = min(most, size)
    first = min(8, 2 ** max(top.bit_length() - 2, 0))
    yield from (Form("low-rank", first * 2**doubling) for doubling in range((top // first).bit_length()))

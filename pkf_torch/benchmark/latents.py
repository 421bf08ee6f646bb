"""Fitting a model to a user's latent sequences, and judging each filter on steps that were held out."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.benchmark.forms import DIAGONAL_FILTERS, Form, choose_form, make_filter
from pkf_torch.benchmark.scores import dynamics_log_likelihood, motion_of, realism_of
from pkf_torch.benchmark.timing import seconds
from pkf_torch.errors import InputError
from pkf_torch.learning.latents import ever_changes, held_out
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.low_rank import LowRankModel
from pkf_torch.statespace.model import LinearGaussianModel

_NO_DIAGONAL_FORM = "the model is diagonal, and that filter needs full dynamics: pass --form low-rank."


class Settings(NamedTuple):
    """`noise` is the standard deviation to add if nothing was observed, as a share of each latent's own."""

    noise: float
    gap: int
    form: str | None
    rank: int | None
    repeats: int
    seed: int


class Outcome(NamedTuple):
    """`outputs` has the held-out truth, what was observed of it, and each filter's estimate. `errors` are by step."""

    model: LinearGaussianModel | DiagonalGaussianModel
    outputs: dict[str, Tensor]
    errors: dict[str, list[float]]
    gap: range
    report: dict[str, Any]


class _Scorer(NamedTuple):
    """`variance` is the latents' own, over all the data, and is the unit of error."""

    model: LinearGaussianModel | DiagonalGaussianModel
    truth: Tensor
    mean: Tensor
    variance: float
    gap: range

    def errors(self, x: Tensor) -> Tensor:
        return (x - self.truth).square().flatten(2).mean((0, 2)) / self.variance

    def scores(self, x: Tensor) -> dict[str, float | None]:
        errors = self.errors(x)
        centred = [(values - self.mean).flatten(2).double() for values in (x, self.truth)]
        scores = {"error": float(errors.mean()), "log_likelihood": dynamics_log_likelihood(self.model, x)}
        scores |= realism_of(*centred)
        if self.gap:
            steps = slice(self.gap.start - 1, self.gap.stop)
            scores["gap_error"] = float(errors[self.gap.start : self.gap.stop].mean())
            scores["gap_motion"] = motion_of(x[:, steps], self.truth[:, steps])
        # A truth that stands still in the gap has no motion to compare with, and JSON has no NaN.
        return {name: score if math.isfinite(score) else None for name, score in scores.items()}


@torch.no_grad()
def judge(clean: Tensor, observed: Tensor | None, names: list[str], settings: Settings) -> Outcome:
    """Both are (batch, time, *shape)."""
    fitted, truth = held_out(clean)
    if not ever_changes([fitted]) or not ever_changes([truth]):
        raise InputError("the latents never change, so there is nothing to fit.")
    if observed is not None and observed.shape[:2] != clean.shape[:2]:
        shapes = f"{tuple(clean.shape)} and {tuple(observed.shape)}"
        raise InputError(f"--data and --observed have shapes {shapes}: pass the same sequences and steps in both.")
    gap = _gap(truth.shape[1], settings.gap)
    variances = clean.var((0, 1))
    noise = settings.noise if observed is None else None
    if observed is None:
        white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(settings.seed)).to(clean)
        observed = clean + settings.noise * variances.sqrt() * white
    fitted_y, y = held_out(observed)
    y = y.clone()
    y[:, gap.start : gap.stop] = torch.nan

    form = Form("low-rank", settings.rank)
    candidates: dict[Form, float] = {}
    if settings.rank is None:
        form, candidates = choose_form(fitted, fitted_y, settings.form)
    skipped = [name for name in names if form.kind == "diagonal" and name not in DIAGONAL_FILTERS]
    if skipped == names:
        raise InputError(f"{names[0]} cannot be run: {_NO_DIAGONAL_FORM}")
    model = form.fit(fitted, fitted_y)
    scorer = _Scorer(model, truth, fitted.mean((0, 1)), float(variances.mean()), gap)

    estimates = {"noisy": _held(y, scorer.mean)} if y.shape == truth.shape else {}
    times: dict[str, dict[str, float]] = {}
    for name in progress_bar([name for name in names if name not in skipped], "filtering", unit="filter"):
        estimate, times[name] = _run(name, model, form.shaped(y), settings)
        estimates[name] = estimate.reshape(truth.shape)
    rows = [
        {"filter": name, **scorer.scores(x), **times.get(name, {})} for name, x in {"truth": truth, **estimates}.items()
    ]
    report = {
        "model": form.kind,
        "rank": model.rank if isinstance(model, LowRankModel) else None,
        "candidates": {other.label: error / scorer.variance for other, error in candidates.items()},
        "fitted": list(fitted.shape),
        "held_out": list(truth.shape),
        "noise": noise,
        "gap": len(gap),
        "error_of_the_mean": float(scorer.errors(scorer.mean).mean()),
        "skipped": dict.fromkeys(skipped, _NO_DIAGONAL_FORM),
        "results": rows,
    }
    outputs = {"truth": truth, "observed": y, **{name: estimates[name] for name in times}}
    return Outcome(model, outputs, {name: scorer.errors(x).tolist() for name, x in estimates.items()}, gap, report)


def _gap(steps: int, length: int) -> range:
    if length and length > steps - 1:
        raise InputError(f"--gap is {length}, but {steps} steps are held out: pass at most {steps - 1}.")
    start = (steps - length + 1) // 2
    return range(start, start + length)


def _held(y: Tensor, mean: Tensor) -> Tensor:
    """The observations as an estimate: a gap repeats the last value, or the mean if there was none."""
    steps = [mean.expand_as(y[:, 0])]
    for reading in y.unbind(1):
        steps.append(torch.where(reading.isnan(), steps[-1], reading))
    return torch.stack(steps[1:], 1)


def _run(
    name: str, model: LinearGaussianModel | DiagonalGaussianModel, y: Tensor, settings: Settings
) -> tuple[Tensor, dict[str, float]]:
    """Each filter has a generator of its own, so that its output does not depend on which others were asked for."""
    run = functools.partial(make_filter(name, model, y.shape[1]), y)
    first = seconds(run, y.device)
    running = seconds(run, y.device, settings.repeats)
    # The noise that was added came from the seed itself.
    options = {} if name == "smoother" else {"generator": torch.Generator().manual_seed(settings.seed + 1)}
    return run(**options), {"planning_seconds": max(first - running, 0), "running_seconds": running}

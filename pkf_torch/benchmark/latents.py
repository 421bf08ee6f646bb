"""Fitting a model to a user's latent sequences, and judging each filter on steps that were held out."""

import functools
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.benchmark.forms import DIAGONAL_FILTERS, Form, choose_form, make_filter
from pkf_torch.benchmark.scores import Scorer, ranking
from pkf_torch.benchmark.timing import seconds
from pkf_torch.errors import InputError
from pkf_torch.learning.latents import ever_changes, held_out
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.statespace.diagonal import DiagonalGaussianModel
from pkf_torch.statespace.low_rank import LowRankModel
from pkf_torch.statespace.model import LinearGaussianModel

# Added to the seed, so that simulated latents do not meet the very numbers that made them.
_NOISE_SEED = 1_000_003
_FILTER_SEED = 2_000_003
_NO_DIAGONAL_FORM = "the model is diagonal, and that filter needs full dynamics: pass --form low-rank."
_OTHER_OBSERVATIONS = (
    "the filters see noise or a gap that is made here, and an estimate of all the steps cannot have seen the same: "
    "for a fair comparison, run your method on the observed.npy that --save writes."
)


class Settings(NamedTuple):
    """`noise` is the standard deviation to add if nothing was observed, as a share of each latent's own."""

    noise: float
    gap: int
    form: str | None
    rank: int | None
    repeats: int
    seed: int


class Judgement(NamedTuple):
    """`outputs` has the held-out truth, what was observed of it, and each filter's estimate. `errors` are by step."""

    model: LinearGaussianModel | DiagonalGaussianModel
    outputs: dict[str, Tensor]
    errors: dict[str, list[float]]
    gap: range
    report: dict[str, Any]


@torch.no_grad()
def judge(
    clean: Tensor, observed: Tensor | None, names: list[str], compared: dict[str, Tensor], settings: Settings
) -> Judgement:
    """Fit a model to most of the latents, and score estimates of the rest.

    Args:
        clean: the true latents, (batch, time, *shape).
        observed: what was observed at the same steps, or None to add noise to them.
        names: the filters to run.
        compared: the user's own estimates by name, each of all the latents or of those that are held out.
        settings: the command's other options.
    """
    fitted, truth = held_out(clean)
    if not ever_changes([fitted]) or not ever_changes([truth]):
        raise InputError("the latents never change, so there is nothing to fit.")
    if observed is not None and observed.shape[:2] != clean.shape[:2]:
        shapes = f"{tuple(clean.shape)} and {tuple(observed.shape)}"
        raise InputError(f"--data and --observed have shapes {shapes}: pass the same sequences and steps in both.")
    gap = _gap(truth.shape[1], settings.gap)
    own = {name: _held_out_part(name, estimate, clean) for name, estimate in compared.items()}
    if (gap or observed is None) and any(estimate.shape == clean.shape for estimate in compared.values()):
        warnings.warn(_OTHER_OBSERVATIONS, stacklevel=2)
    variances = clean.var((0, 1))
    noise = settings.noise if observed is None else None
    if observed is None:
        generator = torch.Generator().manual_seed(settings.seed + _NOISE_SEED)
        white = torch.randn(clean.shape, generator=generator).to(clean)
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
    scorer = Scorer(truth, fitted.mean((0, 1)), float(variances.mean()), gap)

    estimates = {"noisy": _held(y, scorer.mean)} if y.shape == truth.shape else {}
    times: dict[str, dict[str, float]] = {}
    for name in progress_bar([name for name in names if name not in skipped], "filtering", unit="filter"):
        estimate, times[name] = _run(name, model, form.shaped(y), settings)
        estimates[name] = estimate.reshape(truth.shape)
    estimates |= own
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
        "ranking": ranking(rows[1:]),
    }
    outputs = {"truth": truth, "observed": y, **{name: estimates[name] for name in times}}
    return Judgement(model, outputs, {name: scorer.errors(x).tolist() for name, x in estimates.items()}, gap, report)


def _held_out_part(name: str, estimate: Tensor, clean: Tensor) -> Tensor:
    truth = held_out(clean)[1]
    if estimate.shape not in (clean.shape, truth.shape):
        raise InputError(
            f"{name} has shape {tuple(estimate.shape)}: pass an estimate of all of --data, {tuple(clean.shape)}, "
            f"or of the part that is held out, {tuple(truth.shape)}."
        )
    return estimate if estimate.shape == truth.shape else held_out(estimate)[1]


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
    options = {} if name == "smoother" else {"generator": torch.Generator().manual_seed(settings.seed + _FILTER_SEED)}
    return run(**options), {"planning_seconds": max(first - running, 0), "running_seconds": running}

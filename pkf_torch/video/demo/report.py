"""Running the experiments and writing all that they produce."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from pkf_torch.storage import staged
from pkf_torch.video.demo.experiments import DRAWS, REDUCTION, Experiment, run_experiment
from pkf_torch.video.demo.render import render_stills, render_video
from pkf_torch.video.texture import DynamicTexture

_TRUTH = (
    "The truth in these videos is drawn from the fitted model, not taken from the clip. "
    "held_out_variance_explained says how much of the clip's own later frames that model can express."
)


def output_files(folder: Path, name: str) -> tuple[Path, Path, Path]:
    return folder / f"{name}.mp4", folder / f"{name}_stills.png", folder / f"{name}_error.png"


def render_experiments(
    texture: DynamicTexture,
    fit: Mapping[str, Any],
    folder: Path,
    lengths: Mapping[str, int],
    *,
    sigma: float,
    seed: int,
) -> None:
    """Write each experiment's video, stills and plot, and report.json."""
    report = {
        "truth": _TRUTH,
        "model": {**fit, "latents": texture.latents, "frame_shape": list(texture.mean.shape)},
        "observation": {"what": f"luma, {REDUCTION} times smaller", "sigma": sigma},
        "errors": f"squared error per latent (each has variance 1), measured over {DRAWS} sequences",
        "seed": seed,
    }
    for name, steps in lengths.items():
        experiment = run_experiment(texture, name, steps, sigma=sigma, seed=seed)
        video, stills, plot = output_files(folder, name)
        render_video(texture, experiment, video)
        render_stills(texture, experiment, stills)
        _plot_errors(experiment, name, plot)
        report[name] = _summary(experiment)
    with staged(folder / "report.json") as draft:
        draft.write_text(json.dumps(report, indent=2) + "\n")


def _summary(experiment: Experiment) -> dict[str, Any]:
    observed = torch.tensor(experiment.observed)
    errors = {
        label: {
            part: {"measured": float(outcome.measured[steps].mean()), "expected": float(outcome.expected[steps].mean())}
            for part, steps in {"observed": observed, "unobserved": ~observed}.items()
        }
        for label, outcome in experiment.outcomes.items()
    }
    first, last = observed.nonzero()[[0, -1], 0].tolist()
    return {"frames": len(observed), "first_observed": first, "last_observed": last, "errors": errors}


def _plot_errors(experiment: Experiment, name: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    hidden = [step for step, seen in enumerate(experiment.observed) if not seen]
    axes.axvspan(hidden[0] - 0.5, hidden[-1] + 0.5, color="0.92", label="observations off")
    for index, (label, outcome) in enumerate(experiment.outcomes.items()):
        axes.plot(outcome.measured, color=f"C{index}", alpha=0.45, label=f"{label}, measured")
        axes.plot(outcome.expected, "--", color=f"C{index}", label=f"{label}, expected")
    axes.set(title=name.capitalize(), xlabel="frame", ylabel="squared error per latent", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    with staged(path) as draft:
        figure.savefig(draft, dpi=120)

"""Running the experiments and writing all that they produce."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pkf_torch.benchmark.scores import for_json
from pkf_torch.storage import staged
from pkf_torch.video.demo.experiments import REDUCTION, Experiment, parts_of, run_experiment
from pkf_torch.video.demo.plots import plot_errors, plot_tradeoff
from pkf_torch.video.demo.render import render_slices, render_stills, render_video
from pkf_torch.video.texture import DynamicTexture

_TRUTH = (
    "The truth in these videos is drawn from the fitted model, not taken from the clip. "
    "held_out_variance_explained says how much of the clip's own later frames that model can express."
)
_PERCEPTION = (
    "the Wasserstein distance from the truth's law, over the truth's spread, for single frames and for motion: "
    "0 is best, a still mean frame gets 1, and the truth's own entry is what sampling alone gives"
)


class OutputFiles(NamedTuple):
    video: Path
    stills: Path
    slices: Path
    error: Path
    tradeoff: Path


def output_files(folder: Path, name: str) -> OutputFiles:
    return OutputFiles(folder / f"{name}.mp4", *(folder / f"{name}_{kind}.png" for kind in OutputFiles._fields[1:]))


def render_experiments(
    texture: DynamicTexture,
    fit: Mapping[str, Any],
    folder: Path,
    lengths: Mapping[str, int],
    *,
    sigma: float,
    seed: int,
) -> dict[str, Any]:
    """Write each experiment's video, pictures and plots, and report.json. Returns that report."""
    report = {
        "truth": _TRUTH,
        "model": {**fit, "latents": texture.latents, "frame_shape": list(texture.mean.shape)},
        "observation": {"what": f"luma, {REDUCTION} times smaller", "sigma": sigma},
        "errors": "squared error per latent (each has variance 1), measured over the sequences that were drawn",
        "perception": _PERCEPTION,
        "seed": seed,
    }
    for name, steps in lengths.items():
        experiment = run_experiment(texture, name, steps, sigma=sigma, seed=seed)
        files = output_files(folder, name)
        render_video(texture, experiment, files.video)
        render_stills(texture, experiment, files.stills)
        render_slices(texture, experiment, files.slices)
        plot_errors(experiment, name, files.error)
        plot_tradeoff(experiment, name, files.tradeoff)
        report[name] = _summary(experiment)
    with staged(folder / "report.json") as draft:
        draft.write_text(json.dumps(report, indent=2) + "\n")
    return report


def _summary(experiment: Experiment) -> dict[str, Any]:
    parts = parts_of(experiment.observed)
    errors = {
        label: {
            part: {
                "measured": float(result.measured_error[steps].mean()),
                "expected": float(result.expected_error[steps].mean()),
            }
            for part, steps in parts.items()
        }
        for label, result in experiment.results.items()
    }
    perception = {"truth": experiment.truth_perception}
    perception |= {label: result.perception for label, result in experiment.results.items()}
    return {
        "frames": len(experiment.observed),
        "sequences": experiment.draws,
        "first_observed": parts["observed"].start,
        "last_observed": parts["observed"].stop - 1,
        "errors": errors,
        "perception": {label: {part: for_json(scores[part]) for part in parts} for label, scores in perception.items()},
    }

"""An experiment's scores as plots."""

from pathlib import Path

from matplotlib.figure import Figure

from pkf_torch.storage import staged
from pkf_torch.video.demo.experiments import Experiment, parts_of

_ERROR = "squared error per latent"
_DISTANCES = {"frames": "single frames", "motion": "motion"}
# The two consistent filters land almost on one spot.
_MARKERS = "os^v"


def plot_errors(experiment: Experiment, name: str, path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    gap = parts_of(experiment.observed)["unobserved"]
    axes.axvspan(gap.start - 0.5, gap.stop - 0.5, color="0.92", label="observations off")
    for index, (label, result) in enumerate(experiment.results.items()):
        axes.plot(result.measured_error, color=f"C{index}", alpha=0.45, label=f"{label}, measured")
        axes.plot(result.expected_error, "--", color=f"C{index}", label=f"{label}, expected")
    axes.set(title=name.capitalize(), xlabel="frame", ylabel=_ERROR, ylim=(0, None))
    _save(figure, path)


def plot_tradeoff(experiment: Experiment, name: str, path: Path) -> None:
    """Error against perception, over the whole video."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, len(_DISTANCES), sharey=True)
    for axes, (kind, title) in zip(panels, _DISTANCES.items(), strict=True):
        axes.axvspan(0, experiment.truth_perception["whole"][kind], color="0.88", label="sampling noise")
        for marker, (label, result) in zip(_MARKERS, experiment.results.items(), strict=True):
            axes.plot(result.perception["whole"][kind], result.measured_error.mean(), marker, ms=9, label=label)
        axes.set(title=f"{name.capitalize()}: {title}", xlabel="distance from the truth's law", xlim=(0, None))
    panels[0].set(ylabel=_ERROR, ylim=(0, 1.1 * panels[0].get_ylim()[1]))
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    with staged(path) as draft:
        figure.savefig(draft, dpi=120)

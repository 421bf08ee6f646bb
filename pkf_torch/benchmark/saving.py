"""Writing what a benchmark on latents made: the model, the sequences, a plot and the report."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pkf_torch.benchmark.latents import Judgement
from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike, check_destination, staged


def check_folder(folder: Path, filters: Sequence[str], inputs: Sequence[PathLike], *, overwrite: bool) -> None:
    """Refuse, before any work, a folder in which a file would be lost."""
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} is a file, or is under one: --save takes a folder.")
    arrays = [f"{name}.npy" for name in ("truth", "observed", *filters)]
    for name in ("model.safetensors", "report.json", "errors.png", *arrays):
        if (folder / name).exists():
            check_destination(folder / name, overwrite=overwrite, inputs=inputs)


def save_judgement(folder: Path, judgement: Judgement) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    judgement.model.save(folder / "model.safetensors")
    for name, latents in judgement.outputs.items():
        with staged(folder / f"{name}.npy") as draft:
            np.save(draft, latents.cpu().numpy())
    _plot(judgement, folder / "errors.png")
    with staged(folder / "report.json") as draft:
        draft.write_text(json.dumps(judgement.report, indent=2) + "\n")


def _plot(judgement: Judgement, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    if judgement.gap:
        axes.axvspan(judgement.gap.start - 0.5, judgement.gap.stop - 0.5, color="0.92")
    lines = [axes.plot(errors)[0] for errors in judgement.errors.values()]
    axes.set(xlabel="held-out step", ylabel="squared error, over the latents' variance", ylim=(0, None))
    labels = ["gap"] * len(axes.patches) + [name.encode(errors="replace").decode() for name in judgement.errors]
    legend = figure.legend([*axes.patches, *lines], labels, loc="outside right center", frameon=False)
    # A file's name is no formula.
    for text in legend.get_texts():
        text.set_parse_math(False)
    with staged(path) as draft:
        figure.savefig(draft, dpi=120)

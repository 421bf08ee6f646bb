"""Train the self-supervised filters on the paper's tasks, from noisy sequences alone.

eval/self_supervised.py then measures what this saves.
"""

import argparse
import runpy
from pathlib import Path

import torch
from safetensors.torch import save_file

from pkf_torch.learning import fit_neural

tasks = runpy.run_path(str(Path(__file__).parents[1] / "data/sequences.py"))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("task", choices=tasks["TASKS"])
parser.add_argument("--speech", type=Path, help="for the audio task: a folder of WAV files")
parser.add_argument("-o", "--out", type=Path, default=Path("results"))
options = parser.parse_args()

options.out.mkdir(parents=True, exist_ok=True)
task = tasks["TASKS"][options.task](options.speech)
for name, (make, samples, settings) in task.models.items():
    torch.manual_seed(0)
    module, path = make(), options.out / f"{options.task} {name}.safetensors"
    fit_neural(
        module, task.noisy[..., :samples, :], checkpoint=path.with_suffix(".checkpoint"), progress=True, **settings
    )
    save_file(module.state_dict(), path)

"""Train a shipped restorer, alone or under torchrun. Run it again to resume from the checkpoints."""

import argparse
import runpy
from pathlib import Path

import torch

from pkf_torch.video import Restorer
from pkf_torch.video.restorer.presets import shipped_file
from pkf_torch.video.restorer.training import train_phase, train_upscaler
from pkf_torch.video.scenes import SceneMaker
from pkf_torch.workers import join_workers, rank

ROOT = Path(__file__).parents[1]
# For the Kalman filter with the noise estimate, for the perceptual filter, and for the upscaler.
STEPS = {"default": (6000, 1000, 2000), "fast": (8000, 1000, 2000)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--preset", choices=STEPS, default="default")
parser.add_argument("-o", "--out", type=Path, help="the file to write (default: the preset's, in models/)")
parser.add_argument("--checkpoints", type=Path, default=ROOT / "checkpoints")
parser.add_argument("--steps", type=int, nargs=3, metavar=("KALMAN", "PERCEPTUAL", "UPSCALER"))
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

torch.manual_seed(options.seed)
torch.set_flush_denormal(True)
restorer = Restorer(preset=options.preset).to(join_workers())
scenes = SceneMaker(runpy.run_path(str(ROOT / "data/pictures.py"))["training_pictures"](options.seed))
options.checkpoints.mkdir(parents=True, exist_ok=True)
*filter_steps, upscaler_steps = options.steps or STEPS[options.preset]
seed = options.seed + 1000 * rank()
for phase, steps in zip(("kalman", "perceptual"), filter_steps, strict=True):
    checkpoint = options.checkpoints / f"{options.preset}-{phase}.safetensors"
    train_phase(restorer.network, scenes, checkpoint, steps=steps, seed=seed, perceptual=phase == "perceptual")
# The presets share one upscaler.
train_upscaler(restorer.upscaler, scenes, options.checkpoints / "upscaler.safetensors", steps=upscaler_steps, seed=seed)
if rank() == 0:
    restorer.save(options.out or ROOT / "models" / shipped_file(options.preset).name)

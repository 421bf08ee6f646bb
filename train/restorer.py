"""Train the shipped restorer. Run it again to resume from the checkpoints."""

import argparse
import runpy
from pathlib import Path

import torch

from pkf_torch.video import Restorer
from pkf_torch.video.restorer.training import train_phase
from pkf_torch.video.scenes import SceneMaker

ROOT = Path(__file__).parents[1]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--out", type=Path, default=ROOT / "models/restorer.safetensors")
parser.add_argument("--checkpoints", type=Path, default=ROOT / "checkpoints")
parser.add_argument("--steps", type=int, default=6000, help="for the Kalman filter and the noise estimate")
parser.add_argument("--realism-steps", type=int, default=1000, help="for the perceptual filter")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
options = parser.parse_args()

torch.manual_seed(options.seed)
torch.set_flush_denormal(True)
restorer = Restorer().to(options.device)
scenes = SceneMaker(runpy.run_path(str(ROOT / "data/pictures.py"))["training_pictures"](options.seed))
options.checkpoints.mkdir(parents=True, exist_ok=True)
for phase, steps in {"kalman": options.steps, "perceptual": options.realism_steps}.items():
    checkpoint = options.checkpoints / f"{phase}.safetensors"
    train_phase(restorer.network, scenes, checkpoint, steps=steps, seed=options.seed, perceptual=phase == "perceptual")
restorer.save(options.out)

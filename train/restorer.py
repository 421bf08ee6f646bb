"""Train a shipped restorer, alone or under torchrun. Run it again to resume from the checkpoints."""

import argparse
import functools
import runpy
from pathlib import Path

import torch
from pytorch_optimizer import SOAP

from pkf_torch.cli.process import keep_freed_memory
from pkf_torch.video import Restorer
from pkf_torch.video.networks.registry import shipped_file
from pkf_torch.video.training.finishing import train_smoother, train_smoothers_refiner, train_upscaler
from pkf_torch.video.training.phases import inherit, train_phase
from pkf_torch.video.training.synthetic import ClipMaker
from pkf_torch.workers import join_workers, rank

ROOT = Path(__file__).parents[1]
# Each Kalman filter starts from the weights of format 1.
PARENTS = {
    "default": ROOT / "tests/formats/restorer-1.safetensors",
    "fast": ROOT / "tests/formats/fast-restorer-1.safetensors",
}
# The steps and the learning rate of each phase.
PHASES = {
    "default": {
        "damage": (2000, 4e-3),
        "kalman": (27900, 1e-3),
        "kalman-again": (1600, 2.5e-4),
        "perceptual": (2200, 4e-3),
        "upscaler": (22000, 2e-3),
        "smoother": (1700, 5e-3),
        "smoothers-refiner": (7500, 1.5e-3),
    },
    "fast": {
        "damage": (2000, 4e-3),
        "kalman": (7000, 1.5e-3),
        "perceptual": (800, 3e-3),
        "upscaler": (2500, 3e-3),
        "smoother": (500, 5e-3),
    },
}
# On real footage, noise that a codec has reshaped hides less true detail than on generated clips.
CAUTION = 0.52

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--preset", choices=PHASES, default="default")
parser.add_argument("-o", "--out", type=Path, help="the file to write (default: the preset's, in models/)")
parser.add_argument("--checkpoints", type=Path, default=ROOT / "checkpoints")
parser.add_argument("--length", type=float, default=1.0, help="train for this many times the usual steps")
parser.add_argument("--phases", nargs="+", choices=PHASES["default"], help="run only these, and write no model")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

keep_freed_memory()
torch.manual_seed(options.seed)
torch.set_flush_denormal(True)
device = join_workers()
restorer = Restorer(preset=options.preset, lookahead=1).to(device)
inherit(restorer.network, Restorer.load(PARENTS[options.preset]).to(device).network.state_dict())
maker = ClipMaker(runpy.run_path(str(ROOT / "data/pictures.py"))["training_pictures"](options.seed))
options.checkpoints.mkdir(parents=True, exist_ok=True)
for phase, (steps, learning_rate) in PHASES[options.preset].items():
    if options.phases and phase not in options.phases:
        continue
    settings = {
        "seed": options.seed + 1000 * rank(),
        "steps": max(round(steps * options.length), 1),
        "learning_rate": learning_rate,
        "optimiser": functools.partial(SOAP, betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20),
        "every": 500,
        "checkpoint": options.checkpoints / f"{options.preset}-{phase}.safetensors",
        "progress": True,
    }
    if phase == "upscaler":
        train_upscaler(restorer.upscaler, restorer.network, maker, **settings)
    elif phase == "smoother":
        train_smoother(restorer.smoother, restorer.network, maker, **settings)
    elif phase == "smoothers-refiner":
        train_smoothers_refiner(restorer.smoother, restorer.network, maker, **settings)
    else:
        train_phase(restorer.network, maker, phase.removesuffix("-again"), **settings)
if rank() == 0 and not options.phases:
    if options.preset == "default":
        restorer.network.caution.fill_(CAUTION)
    restorer.save(options.out or ROOT / "models" / shipped_file(options.preset).name)

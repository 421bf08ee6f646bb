"""Adapt the restorer to a clip under noise unlike its training noise, and under ordinary noise, and measure both."""

import argparse
import time
from pathlib import Path

import torch
from clips import clip_frames
from figures import markdown

from pkf_torch.metrics import psnr
from pkf_torch.video import Blur, Restorer, adapt

LEARNED, HELD_OUT = 60, 30


def white(clean):
    return 25 / 255 * torch.randn_like(clean)


def banded(clean):
    """A cheap sensor: rows that flicker, blotches of colour and some grain."""
    rows = torch.randn(len(clean), 1, clean.shape[2], 1)
    return (12 * rows + 45 * Blur(1.5)(torch.randn_like(clean)) + 6 * torch.randn_like(clean)) / 255


def degrade(clean, noise):
    torch.manual_seed(0)
    return ((clean + noise(clean)).clamp(0, 1) * 255).round() / 255


def gain(adapted, clean, noise):
    noisy = degrade(clean, noise)
    before, after = (psnr(restorer(noisy), clean) for restorer in (shipped, adapted))
    return f"{before:.2f} → {after:.2f}"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("clip", type=Path, help="the clean clip to adapt on")
parser.add_argument("others", nargs="*", type=Path, help="clean clips on which to check that nothing is lost")
parser.add_argument("--preset", choices=["best", "balanced", "fast"], default="balanced")
options = parser.parse_args()

shipped, clean, rows = (
    Restorer.pretrained(preset=options.preset, realism=0),
    torch.stack(list(clip_frames(options.clip, LEARNED + HELD_OUT))),
    {},
)
for noise in (banded, white):
    started = time.perf_counter()
    adapted, _ = adapt(shipped, degrade(clean[:LEARNED], noise), progress=True)
    row = [f"{time.perf_counter() - started:.0f}", gain(adapted, clean[LEARNED:], noise)]
    rows[noise.__name__] = row + [
        gain(adapted, torch.stack(list(clip_frames(path, HELD_OUT))), white) for path in options.others
    ]
print(
    markdown(
        [
            "Adapted to",
            "seconds",
            f"{options.clip.stem}, later frames",
            *(f"{path.stem}, white noise" for path in options.others),
        ],
        rows,
    )
)

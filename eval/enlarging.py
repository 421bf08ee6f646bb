"""Measure enlarging on clean clips that are first made small, and print the manual's tables."""

import argparse
import functools
import statistics
from pathlib import Path

import damage
import torch
from clips import clips_in, crops
from figures import markdown
from restorer import load

from pkf_torch import metrics
from pkf_torch.ops.imaging import bicubic, downsample, resize
from pkf_torch.ops.yuv import BT601, yuv_matrix
from pkf_torch.video import Noise, read_video

ROUNDS = 42
LONG_SIDE = 128


def rounded(clip):
    return (clip.clamp(0, 1) * 255).round() / 255


def with_noise(small):
    return Noise(10 / 255)(small, generator=torch.Generator().manual_seed(0))


def with_x264(small):
    return damage.as_pictures(damage.coded(damage.to_420(small), "libx264", "h264", crf="28"))


# The scale, and what is done to a clip once it has been reduced by area.
CASES = {
    "2×": (2, rounded),
    "4×": (4, rounded),
    "2×, noise 10": (2, with_noise),
    "2×, x264 at CRF 28": (2, with_x264),
}


def methods(options, scale):
    ours = functools.partial(load, options, scale=scale, realism=0)
    found = {
        "Bicubic": lambda small: bicubic(small, scale).clamp(0, 1),
        "Each frame alone": lambda small: torch.cat([*map(ours(), small.split(1))]),
        "Causal": ours(),
        "`--lookahead 8`": ours(lookahead=8),
    }
    return {name: method for index, (name, method) in enumerate(found.items()) if index in options.rows}


def paper_psnr(output, clean):
    """The mean of each frame's PSNR of BT.601 luma, in limited range."""
    error = torch.einsum("c,tchw->thw", yuv_matrix(BT601)[0] * 219 / 255, rounded(output) - clean)
    return float(-10 * error.square().mean((1, 2)).log10().mean())


def paper_table(options):
    """Whole clips at 4×, reduced with antialiased bicubic."""
    clips = {path.stem: read_video(path) for path in clips_in(options.folder)}
    rows = {}
    for name, method in methods(options, 4).items():
        row = []
        for clip in clips.values():
            height, width = (side // 4 for side in clip.shape[2:])
            clean = clip[..., : 4 * height, : 4 * width]
            row.append(paper_psnr(method(rounded(resize(clean, (height, width)))), clean))
        rows[name] = [f"{value:.2f}" for value in (*row, statistics.mean(row))]
    print(markdown(["PSNR of luma", *clips, "Mean"], rows))


def crops_table(options):
    clips = [clip for _, clip in crops(options.folder)]
    rows = {}
    for scale, spoil in CASES.values():
        small = [rounded(spoil(downsample(clip, scale))) for clip in clips]
        for name, method in methods(options, scale).items():
            scores = [metrics.psnr(method(given), clean) for given, clean in zip(small, clips, strict=True)]
            rows.setdefault(name, []).append(f"{statistics.mean(scores):.2f}")
    print(markdown(["Mean PSNR", *CASES], rows))


def long_table(options):
    """Small crops, played forwards and back. The first round has no past, so the second is the one to match."""
    rows = {}
    for name, clip in crops(options.folder):
        clean = torch.cat([clip, clip.flip(0)])[..., :LONG_SIDE, :LONG_SIDE]
        for scale in (2, 4):
            restorer = load(options, scale=scale, realism=0)
            small = rounded(downsample(clean, scale))
            scores, state = [], restorer.initial_state()
            for _ in range(ROUNDS):
                output, state = restorer.run(small, state)
                scores.append(metrics.psnr(output, clean))
            rows.setdefault(name, []).extend(f"{score:.2f}" for score in (scores[1], scores[-1]))
    print(markdown(["PSNR", "2×, second round", "2×, last", "4×, second round", "4×, last"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    tables = parser.add_mutually_exclusive_group()
    tables.add_argument("--paper", action="store_true", help="score whole clips at 4×, as papers score Vid4")
    tables.add_argument("--long", action="store_true", help="look for drift over about 2,000 frames")
    parser.add_argument("--rows", type=int, nargs="+", default=range(4), help="measure only these rows, from 0")
    parser.add_argument("--preset", choices=["best", "balanced", "fast"], default="balanced")
    parser.add_argument("--model", help="a restorer's file (default: the shipped one)")
    options = parser.parse_args()
    with torch.inference_mode():
        (paper_table if options.paper else long_table if options.long else crops_table)(options)

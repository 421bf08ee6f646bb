"""Measure TemporalConsistency beside running means along the motion, and print the manual's tables.

The folder has NAME_truth.mkv, NAME_input.mkv and NAME_enhanced.mkv for each clip: what a per-frame model should have
made, what it was given, and what it made. eval/round_trip.py makes such a folder. The motion is OpenCV's DIS, which the
layer does not use.
"""

import argparse
import statistics
from pathlib import Path

import cv2
import torch
from figures import markdown

from pkf_torch import metrics
from pkf_torch.ops.flow import inside
from pkf_torch.ops.frames import as_bytes
from pkf_torch.ops.motion import from_pixels, warp
from pkf_torch.video import Noise, TemporalConsistency, read_video

# Every method starts from the first frame as it is, so the first few are left out.
JUDGED = slice(4, None)
GAINS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def flows(clip):
    """From each frame to the one before it."""
    search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    greys = as_bytes(clip.mean(1)).numpy()
    found = [search.calc(now, last, None) for last, now in zip(greys, greys[1:], strict=False)]
    return from_pixels(torch.stack([torch.from_numpy(flow) for flow in found]).permute(0, 3, 1, 2).contiguous())


def warping_error(clip, flow):
    return float(((clip[1:] - warp(clip[:-1], flow)) * inside(flow)).square().mean().sqrt())


def running_mean(clip, gain, motion):
    means = [clip[:1]]
    for frame, step in zip(clip[1:], motion, strict=True):
        means.append(torch.lerp(warp(means[-1], step[None]), frame[None], gain))
    return torch.cat(means)


def scores(output, enhanced, truth):
    output, enhanced, truth = output[JUDGED].clamp(0, 1), enhanced[JUDGED], truth[JUDGED]
    flow = flows(truth)
    return [
        metrics.psnr(output, truth) - metrics.psnr(enhanced, truth),
        metrics.detail(output, enhanced),
        warping_error(output, flow) / warping_error(truth, flow),
        metrics.flicker(output, truth) / metrics.detail(output, truth),
    ]


def detail_table(clips):
    methods = {
        "The model alone": lambda enhanced, guide: enhanced,
        "Running mean, gain 0.5": lambda enhanced, guide: running_mean(enhanced, 0.5, flows(enhanced)),
        "Running mean, gain 0.7": lambda enhanced, guide: running_mean(enhanced, 0.7, flows(enhanced)),
        "With no guide": lambda enhanced, guide: TemporalConsistency()(enhanced),
        "With its guide": lambda enhanced, guide: TemporalConsistency()(enhanced, guide=guide),
        "And strength 2": lambda enhanced, guide: TemporalConsistency(strength=2)(enhanced, guide=guide),
    }
    rows = {}
    for name, method in methods.items():
        results = [scores(method(enhanced, guide), enhanced, truth) for truth, guide, enhanced in clips.values()]
        gains, details, errors, unsteadiness = zip(*results, strict=True)
        summary = (statistics.mean(gains), min(details), statistics.mean(errors))
        rows[name] = [f"{value:.2f}" for value in (*summary, *unsteadiness)]
    print(markdown(["", "dB over the model", "Least detail kept", "Warping error", *clips], rows))


def colour_table(clips):
    """The flicker that is left is the scatter of each frame's gain about the gain that the clip is left with."""
    rows = {}
    for name, (_, guide, enhanced) in clips.items():
        gains = 1 + 0.05 * torch.randn(len(enhanced), 3, 1, 1, generator=torch.Generator().manual_seed(0))
        fade = torch.linspace(1, 0.3, len(enhanced))[:, None, None, None]
        row = []
        for scale, given in ((1, guide), (1, None), (fade, guide * fade)):
            wanted = (enhanced * scale).mean((2, 3))
            output = TemporalConsistency()(enhanced * scale * gains, guide=given).mean((2, 3))
            left = (output / wanted - 1)[JUDGED].square().mean() / (gains - 1)[JUDGED].square().mean()
            row.append(f"{1 - left:.0%}")
        rows[name] = row
    print(markdown(["Flicker of colour removed", "With its guide", "With no guide", "During a fade"], rows))


def feature_table(clips):
    """Errors are shares of the clean features' variance, and variances are over the clean features'."""
    network = metrics.ResNetFeatures()
    rows = {}
    for name, (truth, _, _) in clips.items():
        noisy = Noise(20 / 255)(truth, generator=torch.Generator().manual_seed(0))
        clean, seen = (network.stages((clip - network.mean) / network.spread) for clip in (truth, noisy))
        spread = clean[JUDGED].var((0, 2, 3)).mean()

        def judged(features, clean=clean, spread=spread):
            error = (features - clean)[JUDGED].square().mean() / spread
            return float(error), float(features[JUDGED].var((0, 2, 3)).mean() / spread)

        followed = flows(noisy)
        results = [judged(seen)]
        results += [
            min(judged(running_mean(seen, gain, motion)) for gain in GAINS) for motion in (0 * followed, followed)
        ]
        results += [judged(TemporalConsistency(realism)(seen, guide=noisy)) for realism in (0, 1)]
        rows[name] = [f"{error:.3f}, {variance:.2f}" for error, variance in results]
    header = [
        "Error, variance",
        "Each frame",
        "Best running mean",
        "The same along the motion",
        "Realism 0",
        "Realism 1",
    ]
    print(markdown(header, rows))


TABLES = {"detail": detail_table, "colour": colour_table, "features": feature_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    names = [path.name.removesuffix("_truth.mkv") for path in sorted(options.folder.glob("*_truth.mkv"))]
    parts = ("truth", "input", "enhanced")
    found = {name: [read_video(options.folder / f"{name}_{part}.mkv") for part in parts] for name in names}
    with torch.inference_mode():
        for table in options.tables:
            TABLES[table](found)

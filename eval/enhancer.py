"""Measure an enhancer alone and within the restorer, on crops that are reduced by its scale and compressed."""

import argparse
import statistics
from collections import defaultdict
from pathlib import Path

import torch
from clips import crops
from figures import markdown
from steady import flows, warping_error

from pkf_torch import metrics
from pkf_torch.metrics.vgg import VggDistances, max_pool, unit_length
from pkf_torch.ops.imaging import bicubic, resize
from pkf_torch.video import Compression, Restorer
from pkf_torch.video.enhancer import Enhancer

FRAMES = 12


def features(clip, distances):
    """The truth's are used for every method, which `metrics.lpips` would find anew each time."""
    return [[unit_length(maps) for maps in distances.features(frame, max_pool)] for frame in clip.split(1)]


def lpips_and_flicker(found, wanted, distances):
    def between(firsts, seconds):
        return torch.tensor([float(distances.between_units(*pair)) for pair in zip(firsts, seconds, strict=True)])

    steps, true_steps = (between(frames[1:], frames[:-1]) for frames in (found, wanted))
    return float(between(found, wanted).mean()), float((steps - true_steps).abs().mean())


@torch.inference_mode()
def main(options):
    enhancer = Enhancer(options.enhancer)
    restorer = Restorer.pretrained(enhancer=enhancer)
    distances = VggDistances()
    results = defaultdict(list)
    for _, truth in crops(options.folder):
        small = resize(truth, [side // restorer.scale for side in truth.shape[2:]])
        small, truth = Compression(options.crf)(small)[:FRAMES], truth[:FRAMES]
        outputs = {"Bicubic": bicubic(small, restorer.scale), "The model alone": enhancer(small)}
        for realism in options.realisms:
            restorer.realism = realism
            outputs[f"Realism {realism:g}"] = restorer(small)
        wanted = features(truth[-options.judged :], distances)
        flow = flows(truth)
        for name, output in outputs.items():
            output = output.clamp(0, 1)
            found = features(output[-options.judged :], distances)
            change = warping_error(output, flow) / warping_error(truth, flow)
            results[name].append((metrics.psnr(output, truth), *lpips_and_flicker(found, wanted, distances), change))
    rows = {}
    for name, clips in results.items():
        decibels, *others = map(statistics.mean, zip(*clips, strict=True))
        rows[name] = [f"{decibels:.2f}", *(f"{value:.4f}" for value in others)]
    print(markdown(["", "dB", "LPIPS", "Flicker in the features", "Warping error"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("enhancer", type=Path, help="a model from RGB to RGB, of scale 1, 2 or 4")
    parser.add_argument("--crf", type=float, default=20)
    parser.add_argument("--realisms", type=float, nargs="+", default=[0, 0.8])
    parser.add_argument("--judged", type=int, default=4, help="how many of the last frames LPIPS sees")
    main(parser.parse_args())

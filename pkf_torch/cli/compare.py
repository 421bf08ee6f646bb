"""Measure videos against a reference, and show them side by side."""

import argparse
import json
import math

from pkf_torch.cli.options import add_device, add_overwrite, choose_device, print_table, say, within

_DIGITS = {"psnr": 2, "ssim": 4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", help="the clean video")
    parser.add_argument("videos", nargs="+", metavar="video", help="videos of the same size")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("-o", "--out", metavar="SIDE_BY_SIDE", help="also write all the videos in one")
    parser.add_argument("--frames", type=within(int, 1, 10**9), metavar="N", help="stop after N frames")
    parser.add_argument("--frechet", action="store_true", help="add Fréchet distances; downloads a ResNet-18 once")
    parser.add_argument("--weights", help="for --frechet: a safetensors file, or a model's name on Hugging Face")
    add_overwrite(parser)
    add_device(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.metrics.features import DEFAULT_WEIGHTS, ResNetFeatures
    from pkf_torch.video.jobs.comparing import compare_files

    device, features = choose_device(options.device), None
    if options.frechet or options.weights:
        features = ResNetFeatures(options.weights or DEFAULT_WEIGHTS).to(device)
    frames, results = compare_files(
        options.reference,
        options.videos,
        frames=options.frames,
        features=features,
        device=device,
        side_by_side=options.out,
        overwrite=options.overwrite,
    )
    if options.json:
        # JSON has no infinity or NaN.
        finite = [{name: value if math.isfinite(value) else None for name, value in row.items()} for row in results]
        videos = [{"video": name, **row} for name, row in zip(options.videos, finite, strict=True)]
        print(json.dumps({"reference": options.reference, "frames": frames, "videos": videos}, indent=2))
    else:
        cells = [[f"{value:.{_DIGITS.get(name, 3)}f}" for name, value in row.items()] for row in results]
        print_table(["video", *results[0]], [[name, *row] for name, row in zip(options.videos, cells, strict=True)])
    if options.out is not None:
        say(f"wrote {options.out}.")

"""Measure videos against a reference, and show them side by side."""

import argparse
import json
import math

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.messages import print_table, say
from pkf_torch.cli.options import add_overwrite
from pkf_torch.cli.values import within

_DIGITS = {"psnr": 2, "ssim": 4, "warping_error": 4, "lpips": 4, "dists": 4, "feature_flicker": 4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", help="the clean video, or for the warping error alone, the original")
    parser.add_argument("videos", nargs="+", metavar="video", help="videos of the same size")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--per-frame", action="store_true", help="add each frame's PSNR, SSIM and warping error")
    parser.add_argument("-o", "--out", metavar="SIDE_BY_SIDE", help="also write all the videos in one")
    parser.add_argument("--frames", type=within(int, 1, 10**9), metavar="N", help="stop after N frames")
    parser.add_argument(
        "--perceptual",
        action="store_true",
        help="add LPIPS, DISTS and their flicker; downloads a VGG-16 once",
    )
    parser.add_argument("--vgg", help="for --perceptual: a safetensors file, or a model's name on Hugging Face")
    parser.add_argument("--frechet", action="store_true", help="add Fréchet distances; downloads a ResNet-18 once")
    parser.add_argument("--weights", help="for --frechet: a safetensors file, or a model's name on Hugging Face")
    add_overwrite(parser)
    add_device(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.metrics.features import DEFAULT_WEIGHTS, ResNetFeatures
    from pkf_torch.metrics.vgg import VGG_WEIGHTS, VggDistances
    from pkf_torch.video.jobs.comparing import compare_files

    device = choose_device(options.device)
    features = distances = None
    if options.perceptual or options.vgg:
        distances = VggDistances(options.vgg or VGG_WEIGHTS).to(device)
    if options.frechet or options.weights:
        features = ResNetFeatures(options.weights or DEFAULT_WEIGHTS).to(device)
    frames, results = compare_files(
        options.reference,
        options.videos,
        frames=options.frames,
        features=features,
        distances=distances,
        device=device,
        side_by_side=options.out,
        overwrite=options.overwrite,
        per_frame=options.per_frame,
    )
    if options.json:
        videos = [
            {"video": name, **_finite(whole), **({"per_frame": list(map(_finite, rows))} if options.per_frame else {})}
            for name, (whole, rows) in zip(options.videos, results, strict=True)
        ]
        print(json.dumps({"reference": options.reference, "frames": frames, "videos": videos}, indent=2))
    else:
        named = list(zip(options.videos, results, strict=True))
        print_table(["video", *results[0].whole], [[name, *_cells(result.whole)] for name, result in named])
        if options.per_frame:
            print()
            rows = [
                [name, str(index), *_cells(row)] for name, result in named for index, row in enumerate(result.frames)
            ]
            print_table(["video", "frame", *results[0].frames[0]], rows)
    if options.out is not None:
        say(f"wrote {options.out}.")


def _finite(measures: dict[str, float]) -> dict[str, float | None]:
    """JSON has no infinity or NaN."""
    return {name: value if math.isfinite(value) else None for name, value in measures.items()}


def _cells(measures: dict[str, float]) -> list[str]:
    return [f"{value:.{_DIGITS.get(name, 3)}f}" for name, value in measures.items()]

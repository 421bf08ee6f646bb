"""Time the filters on latent sequences, and with --data, judge them on your own."""

import argparse
import json

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.messages import print_table
from pkf_torch.cli.options import StoreAndRecord, add_seed, refuse_given
from pkf_torch.cli.values import within
from pkf_torch.progress import progress_bar

_FILTERS = ("kalman", "tic", "pkf", "recursive", "smoother")
_SIZES = ("2,1,1024,256", "8,4,1024,1024", "32,64,256,256", "128,1024,1,256", "128,1024,256,256")


def _size(text: str) -> tuple[int, ...]:
    if text.count(",") != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not four numbers, such as {_SIZES[1]}")
    return tuple(map(within(int, 1, 10**7), text.split(",")))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--filters", nargs="+", choices=_FILTERS, default=_FILTERS)
    parser.add_argument(
        "--sizes",
        nargs="+",
        action=StoreAndRecord,
        type=_size,
        default=list(map(_size, _SIZES)),
        metavar="N,M,B,T",
        help=f"states, sensors, batch and steps (default: {' '.join(_SIZES)})",
    )
    parser.add_argument(
        "--data", metavar="FILE", help="latents to fit and filter: (batch, time, size), .npy or .safetensors"
    )
    parser.add_argument(
        "--noise",
        action=StoreAndRecord,
        type=within(float, 0.001, 100),
        default=0.5,
        metavar="SHARE",
        help="for --data: the noise to add, as a share of each latent's standard deviation (default: 0.5)",
    )
    parser.add_argument(
        "--repeats", type=within(int, 1, 1000), default=5, help="the best of this many runs counts (default: 5)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    if options.data is None:
        refuse_given(options, ["--noise"], "random models")
        _on_random_models(options)
    else:
        refuse_given(options, ["--sizes"], "--data")
        _on_data(options)


def _on_data(options: argparse.Namespace) -> None:
    from pkf_torch.benchmark.latents import judge, read_latents

    latents = read_latents(options.data).to(choose_device(options.device))
    report = judge(latents, options.filters, noise=options.noise, repeats=options.repeats, seed=options.seed)
    if options.json:
        print(json.dumps({"data": options.data, "device": str(latents.device), **report}, indent=2))
        return
    print(
        f"A {report['model']} model was fitted to {tuple(report['fitted'])}, "
        f"and is judged on {tuple(report['held_out'])} under noise {options.noise:g}.\n"
        "Variance and motion are best at 1, and error and distance at 0."
    )
    scores = ["error", "log_likelihood", "variance", "motion", "distance"]
    rows = [
        [
            row["filter"],
            *(f"{row[name]:.3f}" for name in scores),
            *(f"{1e3 * row[name]:.1f}" if name in row else "" for name in ("planning_seconds", "running_seconds")),
        ]
        for row in report["results"]
    ]
    print_table(["filter", *scores, "planning ms", "running ms"], rows)


def _on_random_models(options: argparse.Namespace) -> None:
    import torch

    from pkf_torch.benchmark.timing import Size, make_problem, measure, product_rate

    device, rows = choose_device(options.device), []
    rate = product_rate(device)
    for size in progress_bar([Size(*numbers) for numbers in options.sizes], "timing", unit="size"):
        model, y = make_problem(size, device, options.seed)
        rows += [(name, size, measure(name, model, y, rate, options.repeats)) for name in options.filters]
    machine = {"device": str(device), "threads": torch.get_num_threads(), "torch": torch.__version__}
    if options.json:
        results = [{"filter": name, **size._asdict(), **figures} for name, size, figures in rows]
        print(json.dumps({**machine, "product_gflops": rate / 1e9, "results": results}, indent=2))
        return
    print(f"{device}, {machine['threads']} threads, float32; matrix products run at {rate / 1e9:.0f} GFLOP/s")
    formats = ((1e3, ".1f"), (1e3, ".2f"), (1, ".1f"), (1, ".0%"))
    print_table(
        ["filter", *Size._fields, "planning ms", "running ms", "peak MB", "of product rate"],
        [
            [
                name,
                *map(str, size),
                *(f"{unit * value:{style}}" for value, (unit, style) in zip(figures.values(), formats, strict=True)),
            ]
            for name, size, figures in rows
        ],
    )

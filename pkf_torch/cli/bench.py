"""Time the filters on latent sequences, and with --data, judge them on your own."""

import argparse
import json
from pathlib import Path
from typing import Any

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.messages import print_table, say
from pkf_torch.cli.options import StoreAndRecord, add_overwrite, add_seed, refuse_given
from pkf_torch.cli.values import within
from pkf_torch.errors import InputError
from pkf_torch.runtime.progress import progress_bar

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
        "--data", metavar="FILE", help="clean latents to fit and filter: (batch, time, *shape), .npy or .safetensors"
    )
    data = parser.add_argument_group("with --data")
    data.add_argument(
        "--observed",
        action=StoreAndRecord,
        metavar="FILE",
        help="what was observed at the same steps, such as the latents of damaged frames; NaN marks a gap",
    )
    data.add_argument(
        "--noise",
        action=StoreAndRecord,
        type=within(float, 0.001, 100),
        default=0.5,
        metavar="SHARE",
        help="without --observed: the noise to add, as a share of each latent's standard deviation (default: 0.5)",
    )
    data.add_argument(
        "--gap",
        action=StoreAndRecord,
        type=within(int, 0, 10**7),
        default=0,
        metavar="N",
        help="drop this many steps from the middle of each held-out sequence",
    )
    data.add_argument(
        "--form",
        action=StoreAndRecord,
        choices=("full", "diagonal", "low-rank"),
        help="the model's form (default: the one whose Kalman filter does best on held-out steps)",
    )
    data.add_argument(
        "--rank",
        action=StoreAndRecord,
        type=within(int, 1, 1024),
        metavar="N",
        help="fit a low-rank model of this rank",
    )
    data.add_argument(
        "--compare",
        nargs="+",
        action=StoreAndRecord,
        default=[],
        metavar="FILE",
        help="your own method's estimates, to score beside the filters: of all of --data, or of the held-out part",
    )
    data.add_argument(
        "--save",
        action=StoreAndRecord,
        type=Path,
        metavar="FOLDER",
        help="write the model, each output and a plot here",
    )
    add_overwrite(parser)
    parser.add_argument(
        "--repeats", type=within(int, 1, 1000), default=5, help="the best of this many runs counts (default: 5)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    if options.data is None:
        with_data = ["--observed", "--noise", "--gap", "--form", "--rank", "--compare", "--save"]
        refuse_given(options, with_data, "random models")
        _on_random_models(options)
    else:
        refuse_given(options, ["--sizes"], "--data")
        _on_data(options)


def _on_data(options: argparse.Namespace) -> None:
    from pkf_torch.benchmark.arrays import read_array, read_latents
    from pkf_torch.benchmark.latents import Settings, judge
    from pkf_torch.benchmark.saving import check_folder, save_judgement
    from pkf_torch.benchmark.timing import device_name
    from pkf_torch.learning.latents import check_time_axis

    if options.observed is not None:
        refuse_given(options, ["--noise"], "--observed")
    if options.rank is not None and options.form not in (None, "low-rank"):
        raise InputError(f"a {options.form} model has no rank: leave out --rank.")
    names = list(dict.fromkeys(options.filters))
    if options.save is not None:
        inputs = [path for path in (options.data, options.observed, *options.compare) if path is not None]
        check_folder(options.save, names, inputs, overwrite=options.overwrite)
    device = choose_device(options.device)
    clean = read_latents(options.data).to(device)
    check_time_axis(options.data, clean)
    observed = None if options.observed is None else read_latents(options.observed, gaps=True).to(clean)
    settings = Settings(options.noise, options.gap, options.form, options.rank, options.repeats, options.seed)
    compared = {path: read_array(path).to(clean) for path in options.compare}
    judgement = judge(clean, observed, names, compared, settings)
    report = {
        "data": options.data,
        "observed": options.observed,
        "device": str(device),
        "device_name": device_name(device),
    }
    report |= judgement.report
    for name, reason in report["skipped"].items():
        say(f"warning: {name} was left out: {reason}")
    if options.save is not None:
        save_judgement(options.save, judgement._replace(report=report))
    if options.json:
        print(json.dumps(report, indent=2))
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    form = report["model"] + (f" (rank {report['rank']})" if report["rank"] else "")
    source = "as observed" if report["noise"] is None else f"under noise {report['noise']:g}"
    source += f", with a gap of {report['gap']} steps" if report["gap"] else ""
    print(f"A {form} model was fitted to {tuple(report['fitted'])}.")
    if len(report["candidates"]) > 1:
        errors = ", ".join(f"{name} {error:.3f}" for name, error in report["candidates"].items())
        print(f"It was chosen by the Kalman filter's error on part of that: {errors}.")
    print(f"It is judged on {tuple(report['held_out'])}, {source}.")
    print(f"The latents' mean alone has an error of {report['error_of_the_mean']:.3f}.")
    print("The error and the distances from the truth's law are best at 0, and variance and motion at 1.")
    scores = ["error", "distance", "in frames", "in motion", "variance", "motion"]
    scores += ["gap_error", "gap_motion"] if report["gap"] else []
    rows = []
    for result in report["results"]:
        row = result | {f"in {kind}": distance for kind, distance in result["perception"].items()}
        cells = ["" if row[name] is None else f"{row[name]:.3f}" for name in scores]
        times = [f"{1e3 * row[name]:.1f}" if name in row else "" for name in ("planning_seconds", "running_seconds")]
        rows.append([row["filter"], *cells, *times])
    print_table(["filter", *scores, "planning ms", "running ms"], rows)
    for score, names in report["ranking"].items():
        if names:
            print(f"By {score}, best first: {', '.join(names).encode(errors='replace').decode()}.")


def _on_random_models(options: argparse.Namespace) -> None:
    import torch

    from pkf_torch.benchmark.timing import Peak, Size, copy_rate, device_name, make_problem, measure, product_rate

    device, results = choose_device(options.device), []
    peak = Peak(product_rate(device), copy_rate(device))
    for size in progress_bar([Size(*numbers) for numbers in options.sizes], "timing", unit="size"):
        model, y = make_problem(size, device, options.seed)
        for name in options.filters:
            results.append({"filter": name, **size._asdict(), **measure(name, model, y, peak, options.repeats)})
    report = {
        "device": str(device),
        "device_name": device_name(device),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
        "product_gflops": peak.product_rate / 1e9,
        "copy_gigabytes_per_second": peak.copy_rate / 1e9,
        "results": results,
    }
    if options.json:
        print(json.dumps(report, indent=2))
    else:
        _print_timings(report)


def _print_timings(report: dict[str, Any]) -> None:
    print(
        f"{report['device_name']}, {report['threads']} threads, float32. Its peak is {report['product_gflops']:.0f} "
        f"GFLOP/s in matrix products, and {report['copy_gigabytes_per_second']:.0f} GB/s in copies."
    )
    names = ["filter", "states", "sensors", "batch", "steps"]
    rows = [
        [
            *(str(row[name]) for name in names),
            f"{1e3 * row['planning_seconds']:.1f}",
            f"{1e3 * row['running_seconds']:.2f}",
            f"{row['peak_megabytes']:.1f}",
            str(row["launches"]),
            f"{row['peak_share']:.0%}",
        ]
        for row in report["results"]
    ]
    print_table([*names, "planning ms", "running ms", "memory MB", "launches", "share of peak"], rows)

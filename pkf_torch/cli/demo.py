"""Learn a dynamic texture from a clip, and render videos that compare the filters on it."""

import argparse
from pathlib import Path
from typing import Any

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.messages import print_table, say
from pkf_torch.cli.options import add_overwrite, add_seed, add_texture, refuse_given
from pkf_torch.cli.values import within
from pkf_torch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", nargs="?", help="footage from a fixed camera (default: a rendered water scene)")
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("demo"), metavar="DIR", help="where to write (default: demo)"
    )
    parser.add_argument("--model", help="a texture from `pkf fit`, in place of a clip")
    add_texture(parser)
    parser.add_argument(
        "--frames",
        type=within(int, 4, 4096),
        default=1024,
        help="length of the generation video; the prediction video has at most 256 (default: 1024)",
    )
    parser.add_argument(
        "--sigma", type=within(float, 0.01, 255), default=2.0, help="observation noise, 0-255 (default: 2)"
    )
    add_overwrite(parser)
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    import torch

    from pkf_torch.storage import check_destination
    from pkf_torch.video import DynamicTexture
    from pkf_torch.video.demo.experiments import LENGTHS
    from pkf_torch.video.demo.report import output_files, render_experiments
    from pkf_torch.video.demo.source import learn_texture

    # Unobserved estimates decay into denormal numbers, which are very slow.
    torch.set_flush_denormal(True)
    device, folder = choose_device(options.device), options.out
    if options.clip is not None and options.model is not None:
        raise InputError("both a clip and --model were given: pass one of them.")
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"{folder} is a file, or is under one: --out takes a folder.")
    for path in [folder / "report.json", *(path for name in LENGTHS for path in output_files(folder, name))]:
        if path.exists():
            check_destination(path, overwrite=options.overwrite, inputs=[options.clip] * (options.clip is not None))
    if options.model is not None:
        refuse_given(options, ["--size", "--latents", "--fit-frames"], "a texture that is already fitted")
        texture, fit = DynamicTexture.load(options.model).to(device), {"source": options.model}
    else:
        if options.clip is None:
            say("no clip was given, so the demo learns from a water scene that it renders itself.")
        texture, fit = learn_texture(
            options.clip,
            size=options.size,
            latents=options.latents,
            frames=options.fit_frames,
            seed=options.seed,
            device=device,
        )
        say(f"{texture.latents} latents explain {fit['held_out_variance_explained']:.0%} of the held-out variance.")
    folder.mkdir(parents=True, exist_ok=True)
    lengths = {"prediction": min(options.frames, LENGTHS["prediction"]), "generation": options.frames}
    report = render_experiments(texture, fit, folder, lengths, sigma=options.sigma, seed=options.seed)
    _print_scores({name: report[name] for name in lengths})
    say(f"wrote {folder}. The videos' truth is drawn from the fitted model, not taken from the clip.")


def _print_scores(summaries: dict[str, Any]) -> None:
    rows = []
    for name, summary in summaries.items():
        for label, perception in summary["perception"].items():
            error = 0 if label == "truth" else summary["errors"][label]["whole"]["measured"]
            rows.append([f"{name}, {label}", *(f"{score:.3f}" for score in (error, *perception["whole"].values()))])
    print("Each is best at 0. The distances are from the truth's law, and the truth's own are sampling noise.")
    print_table(["", "error", "distance in frames", "distance in motion"], rows)

"""Learn a model from a clip."""

import argparse
from pathlib import Path

from pkf_torch.cli.options import add_device, add_overwrite, add_seed, add_texture, choose_device, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", help="footage from a fixed camera")
    parser.add_argument("--kind", choices=["texture"], required=True, help="texture: a model of whole frames")
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="MODEL", help="the file to write")
    add_texture(parser)
    add_overwrite(parser)
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.storage import check_destination
    from pkf_torch.video.demo.source import learn_texture

    if options.out.is_dir():
        raise ValueError(f"{options.out} is a folder: name the model's file.")
    check_destination(options.out, overwrite=options.overwrite, inputs=[options.clip])
    texture, fit = learn_texture(
        options.clip,
        size=options.size,
        latents=options.latents,
        frames=options.fit_frames,
        seed=options.seed,
        device=choose_device(options.device),
    )
    texture.save(options.out)
    say(
        f"wrote {options.out}: {texture.latents} latents explain {fit['fitted_variance_explained']:.0%} of the "
        f"variance of the fitted frames, and {fit['held_out_variance_explained']:.0%} of the held-out ones."
    )

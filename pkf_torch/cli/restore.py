"""Remove the noise from a video."""

import argparse

from pkf_torch.cli.options import add_device, add_seed, add_video_files, choose_device, say, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_video_files(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        default=0.5,
        metavar="R",
        help="0 gives the least error, 1 the detail and motion of clean footage (default: 0.5)",
    )
    parser.add_argument(
        "--sigma", type=within(float, 0, 255), metavar="S", help="level of white noise, 0-255 (default: estimated)"
    )
    parser.add_argument("--model", help="a restorer's file (default: the one that ships with pkf-torch)")
    parser.add_argument("--preview", action="store_true", help="write only the first 3 seconds, beside the input")
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    import torch

    from pkf_torch.video import Restorer
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.files.reader import VideoReader
    from pkf_torch.video.files.writer import check_output
    from pkf_torch.video.restorer.stream import preview_file, restore_file

    device = choose_device(options.device)
    torch.manual_seed(options.seed)
    settings = {"realism": options.realism, "sigma": options.sigma and options.sigma / 255, "missing": "planned"}
    restorer = Restorer.pretrained(**settings) if options.model is None else Restorer.load(options.model, **settings)
    encoding = Encoding(options.codec, options.crf, options.lossless)
    with VideoReader(options.input, folder_rate=options.rate) as reader:
        check_output(options.out, overwrite=options.overwrite, inputs=(options.input,))
        write = preview_file if options.preview else restore_file
        summary = write(restorer.to(device), reader, options.out, encoding, overwrite=options.overwrite)
    level = f"{summary.mean_level:.1f} ({'estimated' if options.sigma is None else 'given'})"
    if summary.most_level > 1.3 * summary.least_level + 1:
        level += f", from {summary.least_level:.1f} to {summary.most_level:.1f}"
    say(f"wrote {options.out}: {summary.frames} frame{'s' * (summary.frames != 1)}, noise level {level}.")

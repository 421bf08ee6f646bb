"""Take the flicker out of a video that another tool made frame by frame."""

import argparse
from pathlib import Path

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.jobs import add_file_options, described, files_from
from pkf_torch.cli.messages import say
from pkf_torch.cli.values import within
from pkf_torch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="the other tool's output: a video file, a GIF or a folder of frames"
    )
    parser.add_argument("--guide", metavar="ORIGINAL", help="the video that the tool was given, of any size")
    add_file_options(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        default=1.0,
        metavar="R",
        help="0 gives the least error, 1 keeps the strength of the tool's detail (default: 1)",
    )
    parser.add_argument(
        "--strength",
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="more holds detail for longer; 0 leaves the picture alone (default: 1)",
    )
    add_device(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.cli.batch import is_shared
    from pkf_torch.filters.missing import Missing
    from pkf_torch.video import TemporalConsistency
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.jobs.steadying import Steadying

    others = [] if options.guide is None else [options.guide]
    if others == ["-"]:
        raise InputError("the guide cannot be piped in: name its file.")
    files = files_from(options, Path(options.input), options.out, others, Encoding.speed, is_shared=is_shared())
    guide = Path(options.guide) if others else None
    device = choose_device(options.device, needs_double=False)
    # A file has no NaN, and on a GPU looking for it would hold the work up.
    missing: Missing = "detect" if device.type == "cpu" else "planned"
    job = Steadying(
        files, TemporalConsistency(options.realism, strength=options.strength, missing=missing), guide, device
    )
    target = job.run()
    if target is not None:
        say(f"wrote {described(target)}: {job.count} frame{'s' * (job.count != 1)} steadied.")

"""Take the flicker out of a video that another tool made frame by frame."""

import argparse

from pkf_torch.cli.options import add_device, add_video_output, choose_device, say, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="the other tool's output: a video file, a GIF or a folder of frames"
    )
    parser.add_argument("--guide", metavar="ORIGINAL", help="the video that the tool was given, of any size")
    add_video_output(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        default=1.0,
        metavar="R",
        help="0 gives the least error, 1 keeps the strength of the tool's detail (default: 1)",
    )
    add_device(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.video import TemporalConsistency
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.jobs.steadying import steady_file

    timing = steady_file(
        options.input,
        options.guide,
        options.out,
        TemporalConsistency(options.realism),
        Encoding(options.codec, options.crf, options.lossless),
        folder_rate=options.rate,
        device=choose_device(options.device),
        overwrite=options.overwrite,
    )
    say(f"wrote {options.out}: {timing.frames} frame{'s' * (timing.frames != 1)} in {timing.seconds:.1f} s.")

"""Combine a long, blurred exposure and a short, noisy one of the same scene."""

import argparse

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.jobs import encoding_from
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import add_sigma, add_video_output
from pkf_torch.cli.values import within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("blurred", help="a picture or a video")
    parser.add_argument("noisy", help="the same view, aligned and equally bright")
    add_video_output(parser)
    parser.add_argument(
        "--blur", type=within(float, 0, 64), metavar="B", help="the Gaussian blur, in pixels (default: estimated)"
    )
    add_sigma(parser)
    add_device(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.video import Restorer
    from pkf_torch.video.files.reader import VideoReader
    from pkf_torch.video.files.target import check_output
    from pkf_torch.video.jobs.fusing import fuse_files

    restorer = Restorer.pretrained(realism=0, sigma=options.sigma and options.sigma / 255).to(
        choose_device(options.device)
    )
    encoding = encoding_from(options)
    with VideoReader(options.blurred) as blurred, VideoReader(options.noisy, folder_rate=options.rate) as noisy:
        check_output(options.out, overwrite=options.overwrite, inputs=(options.blurred, options.noisy))
        blur, level = fuse_files(
            blurred, noisy, options.out, encoding, restorer, blur=options.blur, overwrite=options.overwrite
        )
    say(f"wrote {options.out}: blur {blur:.1f}, noise level {255 * level:.1f}.")

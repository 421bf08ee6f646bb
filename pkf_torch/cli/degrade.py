"""Make a test input from a clean video."""

import argparse
import itertools

from pkf_torch.cli.jobs import encoding_from
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import add_mask, add_seed, add_video_output
from pkf_torch.cli.values import frame_ranges, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="a video file, a GIF, a picture or a folder of frames")
    add_video_output(parser)
    parser.add_argument(
        "--sigma",
        type=within(float, 0, 255),
        default=25.0,
        metavar="S",
        help="noise at mid grey, 0-255 (default: 25)",
    )
    parser.add_argument(
        "--shot",
        type=within(float, 0, 1),
        default=0.0,
        metavar="SHARE",
        help="the share of the noise's variance that grows with brightness (default: 0)",
    )
    parser.add_argument("--scale", type=within(int, 1, 64), default=1, metavar="N", help="make it N times smaller")
    parser.add_argument(
        "--blur", type=within(float, 0, 64), default=0.0, metavar="B", help="blur by B pixels of the output"
    )
    add_mask(parser, "black out, in the output,")
    parser.add_argument(
        "--drop",
        type=frame_ranges,
        action="extend",
        default=[],
        metavar="FRAMES",
        help="leave out these frames, from 0: 10-19,45",
    )
    parser.add_argument("--luma", action="store_true", help="keep only the luma")
    parser.add_argument("--frames", type=within(int, 1, 10**9), metavar="N", help="stop after N frames")
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.video import Blur, Compose, Downsample, Luma, Noise
    from pkf_torch.video.files.info import Span
    from pkf_torch.video.files.reader import VideoReader
    from pkf_torch.video.files.writer import open_writer
    from pkf_torch.video.jobs.masks import with_masks
    from pkf_torch.video.pipeline import Pipeline

    stages = [Downsample(options.scale), Blur(options.blur), *[Luma()] * options.luma]
    stages.append(Noise(options.sigma / 255, shot=options.shot))
    encoding = encoding_from(options)
    with VideoReader(options.input, folder_rate=options.rate, deinterlace="field") as reader:
        info = reader.info.resized(-(-reader.info.height // options.scale), -(-reader.info.width // options.scale))
        # Subsampled chroma would average the noise away, and that is a loss.
        info = info.in_rgb() if options.lossless else info
        span = Span(stop=options.frames and options.frames / info.rate)
        numbered = enumerate(itertools.islice(with_masks(reader, options.mask, reader, span, info), options.frames))
        # Without its origin, a frame's chroma is averaged down as a camera's would be.
        kept = (frame.without_origin() for index, frame in numbered if not any(index in span for span in options.drop))
        with open_writer(options.out, info, encoding, source=reader, overwrite=options.overwrite) as write:
            Pipeline([Compose(*stages)], seed=options.seed).run(
                kept,
                lambda frame, colours: write(
                    frame.with_colours(colours if frame.hidden is None else colours * ~frame.hidden)
                ),
                "degrading",
                count=reader.count,
                most=options.frames,
            )
    say(f"wrote {options.out}.")

"""Options that several commands share."""

import argparse
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from pkf_torch.cli.values import box, frame_rate, seconds, within
from pkf_torch.errors import InputError


class StoreAndRecord(argparse.Action):
    """Stores an option that applies only at times, and notes that it was given."""

    def __call__(self, _: argparse.ArgumentParser, options: argparse.Namespace, value: Any, flag: Any = None) -> None:
        setattr(options, self.dest, value)
        options.given = [*options.given, flag]


def refuse_given(options: argparse.Namespace, flags: Sequence[str], case: str) -> None:
    if unused := [flag for flag in options.given if flag in flags]:
        raise InputError(f"{unused[0]} does not apply to {case}: leave it out.")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=within(int, 0, 2**32 - 1), default=0, help="seed of all randomness (default: 0)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace output that already exists")


def add_sigma(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sigma", type=within(float, 0, 255), metavar="S", help="level of white noise, 0-255 (default: estimated)"
    )


def add_mask(parser: "argparse._ActionsContainer", verb: str) -> None:
    def parse(text: str) -> str | tuple[int, ...]:
        return box(text) if re.fullmatch(r"[\d,-]*,[\d,-]*", text) else text

    parser.add_argument(
        "--mask",
        type=parse,
        action="append",
        default=[],
        help=f"{verb} a box, X,Y,WIDTH,HEIGHT, or where this picture, video or folder of pictures is white",
    )


def add_video_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--out", required=True, help="a video file, a GIF, a picture, a folder for frames, or - for a pipe"
    )
    parser.add_argument(
        "--codec",
        help="h264, hevc, vp9, av1, prores, ffv1, png, tiff, dpx, or any of FFmpeg's encoders, such as h264_nvenc "
        "(default: by file type and source)",
    )
    parser.add_argument("--crf", type=float, help="quality; lower is better (default: 14 for h264)")
    parser.add_argument("--lossless", action="store_true", help="encode without loss")
    parser.add_argument(
        "--strip-metadata", action="store_true", help="leave out tags, the place, the timecode, telemetry and cover art"
    )
    parser.add_argument("--rate", type=frame_rate, metavar="FPS", help="frame rate of a folder of frames (default: 30)")
    add_overwrite(parser)


def add_span(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--start", type=seconds, default=Fraction(0), metavar="T", help="begin at this time: 90, or 1:30"
    )
    parser.add_argument("--duration", type=seconds, metavar="T", help="stop after this long")


def add_texture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        action=StoreAndRecord,
        type=within(int, 16, 2048),
        default=512,
        help="side of a texture's frames (default: 512)",
    )
    parser.add_argument(
        "--latents",
        action=StoreAndRecord,
        type=within(int, 1, 512),
        default=128,
        help="size of a texture's state (default: 128)",
    )
    parser.add_argument(
        "--fit-frames",
        action=StoreAndRecord,
        type=within(int, 8, 10_000),
        default=400,
        metavar="N",
        help="frames to learn from (default: 400)",
    )

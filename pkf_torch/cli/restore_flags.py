"""The options of `pkf restore`."""

import argparse
import functools
import re

from pkf_torch.cli.devices import add_device
from pkf_torch.cli.jobs import add_file_options
from pkf_torch.cli.options import StoreAndRecord, add_mask, add_seed, add_sigma
from pkf_torch.cli.values import box, frame_ranges, frame_rate, frame_size, within
from pkf_torch.cli.varying import variation

ENHANCER_REALISM = 0.8
# These say what a preview shows or where it goes, so its panels cannot differ in them.
_UNVARIED = (
    *("help", "out", "overwrite", "quiet", "resume", "keep_names", "strip_metadata", "rate", "start", "duration"),
    *("preview", "vary", "zoom", "centre", "removed"),
)


def _point(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d{1,9},\d{1,9}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a point: pass X,Y in pixels")
    return tuple(map(int, text.split(",")))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="a video file, a GIF, a picture, a folder of frames or of videos, or - for a pipe"
    )
    add_file_options(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        metavar="R",
        help="0 gives the least error, 1 the detail and motion of clean footage "
        f"(best preset: 0.7; balanced: 1; fast: 0; with an enhancer: {ENHANCER_REALISM})",
    )
    add_sigma(parser)
    parser.add_argument(
        "--strength",
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="scales what is taken for damage; 0 leaves the picture alone (default: 1)",
    )
    parser.add_argument(
        "--chroma-strength",
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="scales the strength again, for the colours alone (default: 1)",
    )
    parser.add_argument(
        "--lookahead",
        type=within(int, 0, 32),
        default=0,
        metavar="N",
        help="also use the next N frames: slower, and better; try 8 (default: 0)",
    )
    parser.add_argument(
        "--preset",
        choices=["best", "balanced", "fast", "default"],
        help="best restores most, and is slow without a GPU; default means balanced "
        "(left out: best on CUDA, and balanced elsewhere)",
    )
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        help="a restorer or a scene from `pkf fit`; give one of each to use both",
    )
    parser.add_argument(
        "--enhancer", metavar="FILE", help="take realism's detail from this image model: .safetensors or .pth"
    )
    film = parser.add_argument_group("film and tape")
    film.add_argument("--dust", action="store_true", help="take out specks, hairs, dropouts and hot pixels; rain too")
    film.add_argument(
        "--dust-strength",
        action=StoreAndRecord,
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="how readily --dust takes a speck: 2 takes those of half the contrast (default: 1)",
    )
    film.add_argument("--scratches", action="store_true", help="fill thin vertical scratches that last")
    film.add_argument(
        "--deflicker", action="store_true", help="even out brightness and colour that jump between frames"
    )
    film.add_argument("--tape", action="store_true", help="put back lines that wander, and colour that is smeared")
    film.add_argument(
        "--stabilise", "--stabilize", action="store_true", help="take out camera shake and gate weave, and keep pans"
    )
    film.add_argument(
        "--cadence",
        choices=["auto", "keep"],
        help="judge pulldown, interlacing and field order from the pictures, or trust the file's flags "
        "(default: auto, but keep with --field-order, --keep-names or --strength 0 --lossless)",
    )
    film.add_argument(
        "--deinterlace",
        choices=["field", "frame", "off"],
        help="after restoring the fields, give a picture for each field or each frame, or keep them (default: field)",
    )
    film.add_argument(
        "--field-order",
        choices=["auto", "tff", "bff", "progressive"],
        default="auto",
        help="top or bottom field first, whatever the file's flags and pictures say (default: auto)",
    )
    preview = parser.add_argument_group("trying settings")
    preview.add_argument("--preview", action="store_true", help="write only 3 seconds, or --duration, beside the input")
    # argparse has no public list of its options.
    vary = functools.partial(variation, vars(parser)["_option_string_actions"], _UNVARIED)
    preview.add_argument(
        "--vary",
        action=StoreAndRecord,
        type=vary,
        metavar="NAME=A,B",
        help="show up to six values of any option side by side: preset=fast,best or dust=off,on",
    )
    preview.add_argument(
        "--strengths",
        action=StoreAndRecord,
        type=lambda text: vary(f"strength={text}"),
        dest="vary",
        metavar="S,S",
        help="short for --vary strength=S,S",
    )
    preview.add_argument(
        "--zoom", action=StoreAndRecord, type=within(int, 1, 16), default=1, metavar="N", help="magnify N times"
    )
    preview.add_argument(
        "--centre", action=StoreAndRecord, type=_point, metavar="X,Y", help="where to magnify (default: the middle)"
    )
    preview.add_argument("--removed", action="store_true", help="also show what was removed")
    sizes = parser.add_argument_group("size")
    sizes.add_argument(
        "--scale",
        type=within(float, 0.25, 8),
        metavar="F",
        help="make it this many times as large, from 0.25 to 8 (default: the enhancer's, or 1)",
    )
    sizes.add_argument(
        "--size", type=frame_size, help="a height such as 1080p, or WIDTHxHEIGHT: in square pixels, and the right shape"
    )
    sizes.add_argument(
        "--crop",
        type=lambda text: text if text == "auto" else box(text),
        metavar="BOX",
        help="keep only X,Y,WIDTH,HEIGHT; auto takes off black bars and a tape's torn edge",
    )
    missing = parser.add_argument_group("what is missing")
    missing.add_argument(
        "--blur", type=within(float, 0, 64), default=0.0, metavar="B", help="undo a Gaussian blur of B pixels"
    )
    add_mask(missing, "fill")
    missing.add_argument("--fill-missing", action="store_true", help="invent the frames that timestamps or names skip")
    missing.add_argument("--fill-frozen", action="store_true", help="invent frames in place of repeats")
    missing.add_argument(
        "--fill",
        type=frame_ranges,
        action="extend",
        default=[],
        metavar="FRAMES",
        help="invent these frames, from 0: 10-19,45",
    )
    missing.add_argument(
        "--extend", type=within(int, 0, 100_000), default=0, metavar="N", help="carry on N frames past the end"
    )
    missing.add_argument(
        "--fps", type=frame_rate, metavar="R", help="change the frame rate, making new frames along the motion: 60"
    )
    add_device(parser)
    add_seed(parser)

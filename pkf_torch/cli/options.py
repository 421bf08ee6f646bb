"""Options and messages that several commands share."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

from pkf_torch.errors import InputError
from pkf_torch.progress import is_quiet

if TYPE_CHECKING:
    import torch

Number = TypeVar("Number", int, float)


def say(message: str) -> None:
    """With --quiet, only warnings and errors are said."""
    if not is_quiet() or message.startswith(("warning", "error", "interrupted")):
        tqdm.write(f"pkf: {message}", file=sys.stderr)


def is_mistake(error: Exception) -> bool:
    """Whether an error comes from the input or the machine, and not from a fault in the program."""
    return isinstance(error, InputError | OSError) or _is_lack_of_memory(error) or _is_ffmpegs(error)


def _is_lack_of_memory(error: Exception) -> bool:
    """torch reports it as a RuntimeError."""
    in_words = re.search("can't allocate memory|out of memory|not enough memory|bad_alloc", str(error), re.IGNORECASE)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and in_words is not None)


def _is_ffmpegs(error: Exception) -> bool:
    return type(error).__module__ == "av.error"


def one_line(error: Exception) -> str:
    if _is_lack_of_memory(error):
        return "there is not enough memory: scale the video down, or lower --scale or --lookahead."
    if isinstance(error, BrokenPipeError):
        return "the program that was reading the output has stopped."
    if _is_ffmpegs(error) and not isinstance(error, OSError):
        cause = getattr(error, "strerror", "no cause given")
        return f"the video could not be read or written ({cause}): write .mkv, or pipe it through ffmpeg."
    return " ".join(str(error).splitlines())


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """The first column is text, and the others are numbers."""
    lines = [[cell.encode(errors="replace").decode() for cell in row] for row in (header, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        print("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))


def within(kind: type[Number], low: float, high: float) -> Callable[[str], Number]:
    """An argument type for a number in a range."""

    def parse(text: str) -> Number:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number from {low} to {high}")

    return parse


class Noted(argparse.Action):
    """Stores an option that applies only at times, and notes that it was given."""

    def __call__(self, _: argparse.ArgumentParser, options: argparse.Namespace, value: Any, flag: Any = None) -> None:
        setattr(options, self.dest, value)
        options.given = [*options.given, flag]


def refuse_given(options: argparse.Namespace, flags: Sequence[str], case: str) -> None:
    if unused := [flag for flag in options.given if flag in flags]:
        raise InputError(f"{unused[0]} does not apply to {case}: leave it out.")


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: CUDA when present)")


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
        if re.fullmatch(r"[\d,-]*,[\d,-]*", text) and not re.fullmatch(r"\d+(,\d+){3}", text):
            raise argparse.ArgumentTypeError(f"{text!r} is not a box: pass X,Y,WIDTH,HEIGHT, each 0 or more")
        return tuple(map(int, text.split(","))) if re.fullmatch(r"\d+(,\d+){3}", text) else text

    parser.add_argument(
        "--mask",
        type=parse,
        action="append",
        default=[],
        help=f"{verb} a box, X,Y,WIDTH,HEIGHT, or where this picture is white",
    )


def frame_ranges(text: str) -> list[range]:
    """An argument type for frames and runs of frames, such as 10-19,45."""
    matches = [re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part) for part in text.split(",")]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of frames, such as 10-19,45")
    return ranges


def add_video_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--out", required=True, help="a video file, a GIF, a picture, a folder for frames, or - for a pipe"
    )
    parser.add_argument(
        "--codec", help="h264, hevc, vp9, av1, prores, ffv1, png, tiff or dpx (default: by file type and source)"
    )
    parser.add_argument("--crf", type=float, help="quality; lower is better (default: 14 for h264)")
    parser.add_argument("--lossless", action="store_true", help="encode without loss")
    parser.add_argument("--rate", type=_rate, metavar="FPS", help="frame rate of a folder of frames (default: 30)")
    add_overwrite(parser)


def seconds(text: str) -> Fraction:
    """An argument type for a time, such as 90, 1:30 or 0:01:30.5."""
    if not re.fullmatch(r"(\d{1,6}:){0,2}(\d{1,9}(\.\d{0,9})?|\.\d{1,9})", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time, such as 90, 1:30 or 0:01:30.5")
    return sum((Fraction(part) * 60**power for power, part in enumerate(reversed(text.split(":")))), Fraction(0))


def add_span(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--start", type=seconds, default=Fraction(0), metavar="T", help="begin at this time: 90, or 1:30"
    )
    parser.add_argument("--duration", type=seconds, metavar="T", help="stop after this long")


def _rate(text: str) -> Fraction:
    try:
        if 0.01 <= (rate := Fraction(text)) <= 1000:
            return rate.limit_denominator(1001)
    except (ValueError, ZeroDivisionError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a frame rate from 0.01 to 1000, such as 25 or 30000/1001")


def add_texture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        action=Noted,
        type=within(int, 16, 2048),
        default=512,
        help="side of a texture's frames (default: 512)",
    )
    parser.add_argument(
        "--latents",
        action=Noted,
        type=within(int, 1, 512),
        default=128,
        help="size of a texture's state (default: 128)",
    )
    parser.add_argument(
        "--fit-frames",
        action=Noted,
        type=within(int, 8, 10_000),
        default=400,
        metavar="N",
        help="frames to learn from (default: 400)",
    )


def choose_device(name: str | None, *, needs_double: bool = True) -> "torch.device":
    import torch

    from pkf_torch.workers import own_device

    if name is None or (name == "cuda" and torch.cuda.is_available()):
        return own_device()
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if torch.backends.mps.is_available():
        if name == "mps" and needs_double:
            raise InputError("this needs float64, which mps lacks: pass --device cpu.")
        present.append("mps")
    if name not in present:
        raise InputError(f"there is no device {name!r} here: choose among {', '.join(present)}.")
    return torch.device(name)

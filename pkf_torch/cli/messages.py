"""What the commands print: progress, errors and tables."""

import re
import sys
from collections.abc import Sequence

from tqdm import tqdm

from pkf_torch.errors import InputError
from pkf_torch.runtime.progress import is_quiet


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

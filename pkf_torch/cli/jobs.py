"""The options that every command which filters one file into another has."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from pkf_torch.cli.options import add_span, add_video_output

if TYPE_CHECKING:
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.files.target import Target
    from pkf_torch.video.jobs.job import FileOptions

# These change nothing in the frames that are written.
_INCIDENTAL = ("run", "given", "input", "out", "overwrite", "quiet", "device", "resume")


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add_video_output(parser)
    add_span(parser)
    parser.add_argument(
        "--resume", action="store_true", help="keep what is done if the run is killed; the same command then carries on"
    )
    parser.add_argument("--keep-names", action="store_true", help="give a folder's frames the names that they had")


def encoding_from(options: argparse.Namespace) -> "Encoding":
    from pkf_torch.video.files.encoding import Encoding

    return Encoding(options.codec, options.crf, options.lossless, strip_metadata=options.strip_metadata)


def files_from(
    options: argparse.Namespace, source: Path, out: str, others: Sequence[str], speed: str, *, is_shared: bool
) -> "FileOptions":
    from pkf_torch.video.files.info import Span
    from pkf_torch.video.jobs.job import FileOptions

    settings = {
        f"--{name.replace('_', '-')}": value for name, value in vars(options).items() if name not in _INCIDENTAL
    }
    return FileOptions(
        source=source,
        out=out,
        encoding=replace(encoding_from(options), speed=speed),
        overwrite=options.overwrite,
        folder_rate=options.rate,
        keep_names=options.keep_names,
        span=Span(options.start, None if options.duration is None else options.start + options.duration),
        others=tuple(others),
        resume=settings if options.resume or is_shared else None,
        is_shared=is_shared,
    )


def described(target: "Target") -> str:
    name = "the pipe" if str(target.path) == "-" else target.path
    return f"{name} ({target.encoder.name}, {target.encoder.pixels})"
